//! What a transaction does with its tracked changes as it ends.

use super::fold::{self, Patience};
use super::signals;
use crate::pg::entry::error::Report;
use crate::pg::process::{events, server};
use crate::pg::schema::role;
use crate::pg::xact::subtransaction;
use crate::pg::xact::transaction::{self, Snapshot};
use crate::store::buffer::{self, Entry};
use crate::store::{builds, tables};
use hashbrown::HashMap;
use parking_lot::Mutex;
use pgrx::pg_sys::{Oid, SubXactEvent, XactEvent};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// A fold is asked for each time that about this share of a table has changed.
const WAKING_SHARE: f64 = 0.01;
/// That share is at least this many rows.
const LEAST_ROWS: f64 = 1000.0;
/// Each second that a session folds earns this many of rest, which it may owe up to a limit.
const REST_PER_WORK: u32 = 10;
const MOST_REST_OWED: Duration = Duration::from_secs(120);

static WAKES_WORKER: AtomicBool = AtomicBool::new(false);

/// Makes this session's transactions end through this module.
pub fn listen() {
    static IS_LISTENING: AtomicBool = AtomicBool::new(false);
    if !IS_LISTENING.swap(true, Relaxed) {
        events::on_transaction(on_transaction);
        events::on_savepoint(on_savepoint);
    }
}

pub fn wake_worker_afterwards() {
    listen();
    WAKES_WORKER.store(true, Relaxed);
}

fn on_transaction(event: XactEvent::Type) {
    match event {
        XactEvent::XACT_EVENT_PRE_COMMIT => before_commit(),
        XactEvent::XACT_EVENT_PRE_PREPARE => buffer::flush(),
        XactEvent::XACT_EVENT_COMMIT | XactEvent::XACT_EVENT_PREPARE | XactEvent::XACT_EVENT_ABORT => {
            buffer::clear();
            if WAKES_WORKER.swap(false, Relaxed) && event != XactEvent::XACT_EVENT_ABORT {
                signals::ask_for_visit();
            }
        }
        _ => {}
    }
}

fn on_savepoint(event: SubXactEvent::Type) {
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
    buffer::write(entries);
    let mut to_fold = Vec::new();
    for ((build, root), (changed, rows)) in by_table {
        // A lot drawn for each commit needs no counter that sessions share.
        if server::draw() * (WAKING_SHARE * rows).max(LEAST_ROWS) < changed {
            WAKES_WORKER.store(true, Relaxed);
            to_fold.push((build, root));
        }
    }
    if !signals::has_worker() && transaction::is_read_committed() {
        to_fold.sort_unstable_by_key(|&(build, _)| build);
        for tables in to_fold.chunk_by(|a, b| a.0 == b.0) {
            fold_if_free(tables[0].0, &tables.iter().map(|&(_, root)| root).collect::<Vec<_>>());
        }
    }
}

/// Stands in for the worker where the library is not preloaded. If this does not work out, the
/// changes stay in the log for a later fold.
fn fold_if_free(build: i64, roots: &[Oid]) {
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
            if tables::try_lock_all() && builds::lock(build, false) {
                fold::run(build, roots, Patience::None);
            }
        });
    });
    *RESTED_AT.lock() = Some(rested_at + started.elapsed() * REST_PER_WORK);
    if let Err(message) = outcome {
        Report::warning(format!("tkhist put off folding this transaction's changes: {message}")).log();
    }
}
