//! What a transaction does with its tracked changes as it ends.

use super::buffer::{self, Entry};
use super::fold::{self, Patience};
use super::record::{self, Record};
use super::signals;
use crate::pg::entry::error::Report;
use crate::pg::schema::role;
use crate::pg::xact::subtransaction;
use crate::pg::xact::transaction::{self, Snapshot};
use crate::store::log::Appender;
use hashbrown::HashMap;
use parking_lot::Mutex;
use pgrx::pg_guard;
use pgrx::pg_sys::{self, SubXactEvent, XactEvent};
use std::ffi::c_void;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tkhist_core::key;
use tkhist_core::update::Changes;

/// A fold is asked for each time that about this share of a table has changed.
const WAKING_SHARE: f64 = 0.01;
/// A transaction that changes this share of a table folds by itself.
const BULK_SHARE: f64 = 0.1;
/// Both shares are at least this many rows.
const LEAST_ROWS: f64 = 1000.0;
/// Each second that a session folds earns this many of rest, which it may owe up to a limit.
const REST_PER_WORK: u32 = 10;
const MOST_REST_OWED: Duration = Duration::from_secs(120);
/// Past this many waiting rows, each further tenth of them halves the share of commits that log.
const LONG_BACKLOG: i64 = 500_000;
const WRITES_BETWEEN_LOOKS: u64 = 256;

static WAKES_WORKER: AtomicBool = AtomicBool::new(false);

/// Makes this session's transactions end through this module.
pub fn listen() {
    static IS_LISTENING: AtomicBool = AtomicBool::new(false);
    if !IS_LISTENING.swap(true, Relaxed) {
        // SAFETY: registers callbacks that live as long as the process.
        unsafe {
            pg_sys::RegisterXactCallback(Some(on_transaction), std::ptr::null_mut());
            pg_sys::RegisterSubXactCallback(Some(on_savepoint), std::ptr::null_mut());
        }
    }
}

pub fn wake_worker_afterwards() {
    listen();
    WAKES_WORKER.store(true, Relaxed);
}

/// Logs this transaction's changes so far, for a fold or a build within it.
pub fn write_own_changes() {
    write(buffer::take());
}

#[pg_guard]
unsafe extern "C-unwind" fn on_transaction(event: XactEvent::Type, _argument: *mut c_void) {
    match event {
        XactEvent::XACT_EVENT_PRE_COMMIT => before_commit(),
        XactEvent::XACT_EVENT_PRE_PREPARE => write_own_changes(),
        XactEvent::XACT_EVENT_COMMIT | XactEvent::XACT_EVENT_PREPARE | XactEvent::XACT_EVENT_ABORT => {
            buffer::clear();
            if WAKES_WORKER.swap(false, Relaxed) && event != XactEvent::XACT_EVENT_ABORT {
                signals::ask_for_visit();
            }
        }
        _ => {}
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn on_savepoint(
    event: SubXactEvent::Type,
    _own: pg_sys::SubTransactionId,
    _parent: pg_sys::SubTransactionId,
    _argument: *mut c_void,
) {
    if let SubXactEvent::SUBXACT_EVENT_COMMIT_SUB | SubXactEvent::SUBXACT_EVENT_ABORT_SUB = event {
        buffer::end_savepoint(transaction::depth(), event == SubXactEvent::SUBXACT_EVENT_COMMIT_SUB);
    }
}

fn changed_rows((target, changes): &Entry) -> f64 {
    changes.inserted + changes.deleted + (1.0 - changes.kept_share) * target.part_rows
}

fn before_commit() {
    let entries = buffer::take();
    let mut by_table = HashMap::new();
    for entry @ (target, _) in &entries {
        by_table.entry((target.source.build, target.source.root)).or_insert((0.0, target.table_rows)).0 +=
            changed_rows(entry);
    }
    write(entries);
    let mut to_fold = Vec::new();
    for ((build, _), (changed, rows)) in by_table {
        // A lot drawn for each commit needs no counter that sessions share.
        let is_due = draw() * (WAKING_SHARE * rows).max(LEAST_ROWS) < changed;
        WAKES_WORKER.fetch_or(is_due, Relaxed);
        if changed >= (BULK_SHARE * rows).max(LEAST_ROWS) || is_due && !signals::has_worker() {
            to_fold.push(build);
        }
    }
    to_fold.sort_unstable();
    to_fold.dedup();
    if transaction::is_read_committed() {
        to_fold.into_iter().for_each(fold_if_free);
    }
}

fn write(mut entries: Vec<Entry>) {
    entries.retain(|(_, changes)| !changes.is_empty());
    let Some(log) = (!entries.is_empty()).then(Appender::open).flatten() else { return };
    // Truncations go first: that of one partition must not thin the new rows of another.
    for (target, changes) in entries.iter_mut().filter(|(_, changes)| changes.kept_share == 0.0) {
        let mut truncation = Changes::new(target.keys);
        truncation.truncate(0.0);
        log.append(target.source, &truncation, target.part_rows);
        changes.kept_share = 1.0;
    }
    let chance = chance_to_log(&log);
    for (target, mut changes) in entries.into_iter().filter(|(_, changes)| !changes.is_empty()) {
        if chance < 1.0 {
            if draw() >= chance {
                continue;
            }
            changes.scale(1.0 / chance);
        }
        log.append(target.source, &changes, changes.inserted + changes.deleted);
    }
}

/// Below 1 only when nothing folds, which makes the log grow ever more slowly.
fn chance_to_log(log: &Appender) -> f64 {
    static WRITES: AtomicU64 = AtomicU64::new(0);
    static HALVINGS: AtomicU64 = AtomicU64::new(0);
    if WRITES.fetch_add(1, Relaxed).is_multiple_of(WRITES_BETWEEN_LOOKS) {
        HALVINGS.store(((log.backlog() - LONG_BACKLOG) / (LONG_BACKLOG / 10)).clamp(0, 20) as u64, Relaxed);
    }
    0.5f64.powi(HALVINGS.load(Relaxed) as i32)
}

/// A number from 0 up to 1, which leaves the user's seeded `random()` alone.
fn draw() -> f64 {
    static STATE: AtomicU64 = AtomicU64::new(0);
    if STATE.load(Relaxed) == 0 {
        STATE.store(crate::store::random_id() as u64, Relaxed);
    }
    (key::mix(STATE.fetch_add(1, Relaxed)) >> 11) as f64 / (1u64 << 53) as f64
}

/// If this does not work out, the changes stay in the log for a later fold.
fn fold_if_free(build: i64) {
    static RESTED_AT: Mutex<Option<Instant>> = Mutex::new(None);
    let started = Instant::now();
    let rested_at = RESTED_AT.lock().unwrap_or(started).max(started);
    if rested_at > started + MOST_REST_OWED {
        return;
    }
    let outcome = subtransaction::attempt(|| {
        let _snapshot = Snapshot::push();
        role::run_as(role::current(), || {
            // The user's limit must not turn a moment's wait, as for a table to be extended, into an error.
            role::set_inside_run_as(c"lock_timeout", c"0");
            if record::try_lock_store() && Record::find(build).is_some_and(|record| record.try_lock()) {
                fold::run(build, Patience::None);
            }
        });
    });
    *RESTED_AT.lock() = Some(rested_at + started.elapsed() * REST_PER_WORK);
    if let Err(message) = outcome {
        Report::warning(format!("tkhist put off folding this transaction's changes: {message}")).log();
    }
}
