//! The short-lived worker that looks after one database.
//!
//! Each step is a transaction of its own, so that one that fails or yields stops no other.

use super::fold::{self, Patience};
use super::record::{self, Record};
use super::{cleanup, rebuild, signals, triggers};
use crate::joins;
use crate::pg::entry::error::Report;
use crate::pg::process::worker;
use crate::pg::xact::transaction::{self, Failure};
use crate::store::log::{self, Pending};
use crate::store::{folded, survey, tables};
use pgrx::pg_guard;
use pgrx::pg_sys::{Datum, Oid};

/// A fold rewrites the state and discards cached plans. It waits for this share of a table to
/// change, or for the log to have this many rows of it.
const FOLDED_SHARE: f64 = 0.001;
const FOLDED_LOG_ROWS: i64 = 10_000;

#[unsafe(no_mangle)]
#[pg_guard]
pub extern "C-unwind" fn tkhist_worker_main(database: Datum) {
    worker::connect(Some(Oid::from(database.value() as u32)));
    for (name, value) in [
        (c"search_path", c"pg_catalog, pg_temp"),
        (c"default_transaction_isolation", c"read committed"),
        (c"default_transaction_read_only", c"off"),
        (c"synchronous_commit", c"local"),
        (c"lock_timeout", c"500ms"),
        (c"transaction_timeout", c"0"),
        (c"max_parallel_workers_per_gather", c"0"),
        (c"jit", c"off"),
    ] {
        worker::set(name, value);
    }
    if !transaction::run(|| tables::find(c"state").is_some_and(tables::is_genuine)).unwrap_or(true) {
        return signals::report_absent();
    }
    step("checking join choices", joins::reconcile);
    step("following dropped tables", cleanup::follow_drops);
    step("following renamed schemas", cleanup::follow_renames);
    for record in step("listing builds", Record::all).unwrap_or_default() {
        rebuild::if_due(&record);
    }
    for record in step("looking for tracked changes", builds_to_fold).unwrap_or_default() {
        step(&format!("folding changes of schema \"{}\"", record.schema_name), || {
            record.try_lock().then(|| fold::run(record.id, Patience::Wait))
        });
    }
    for table in step("looking for new partitions", triggers::newcomers).unwrap_or_default() {
        step("tracking a new partition", || triggers::try_track_newcomer(table));
    }
}

/// Runs one transaction, and logs its failure. `Ok(None)` if the extension is locked or gone.
pub fn try_step<T>(activity: &str, body: impl FnOnce() -> T) -> Result<Option<T>, Failure> {
    let outcome = transaction::run(|| {
        worker::report_activity(&format!("tkhist: {activity}"));
        record::try_lock_store().then(body)
    });
    outcome.inspect_err(|Failure { message, has_yielded }| {
        let report =
            |verb| Report::warning(format!("tkhist {verb} {activity}: {message}")).detail("It will try again later.");
        if *has_yielded { report("gave way while").log() } else { report("failed while").warn() }
    })
}

pub fn step<T>(activity: &str, body: impl FnOnce() -> T) -> Option<T> {
    try_step(activity, body).ok().flatten()
}

fn builds_to_fold() -> Vec<Record> {
    let is_due = |pending: &Pending| {
        let described = folded::address(pending.build, pending.root).and_then(|address| survey::describe(address).ok());
        pending.log_rows >= FOLDED_LOG_ROWS
            || pending.changed_rows >= FOLDED_SHARE * described.map_or(0.0, |described| described.table.rows)
    };
    let mut builds: Vec<i64> = log::pending().into_iter().filter(is_due).map(|pending| pending.build).collect();
    builds.dedup();
    builds.into_iter().filter_map(Record::find).collect()
}
