//! How a build gets its transactions, snapshots and locks.

use crate::pg::entry::error::Report;
use crate::pg::process::{server, worker};
use crate::pg::schema::catalog;
use crate::pg::schema::relation::Relation;
use crate::pg::xact::transaction::{self, Snapshot};
use crate::settings;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;
use std::time::{Duration, Instant};

/// The worker reads this many pages in one transaction.
const PAGES_PER_STEP: u32 = 512;
/// It asks this often for a table that DDL has locked, and gives up after the second time. It never
/// queues for the lock, so it is never in a deadlock.
const RETRY_INTERVAL: Duration = Duration::from_millis(10);
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    /// Within the caller's transaction, at full speed.
    Caller,
    /// In a short transaction for each step, with pauses as autovacuum makes them. Between the steps
    /// there is no snapshot, no lock and no access to the catalog.
    Worker,
}

impl Pace {
    pub fn pages_per_step(self) -> u32 {
        if self == Self::Worker { PAGES_PER_STEP } else { u32::MAX }
    }

    /// Runs work that reads no user's table.
    pub fn step<T>(self, work: impl FnOnce() -> T) -> T {
        if self == Self::Worker { transaction::within(work) } else { work() }
    }

    /// Locks a table while `work` runs. `None` if it was dropped.
    pub fn with_table<T>(self, table: Oid, work: impl FnOnce(&Relation) -> T) -> Option<T> {
        // To a snapshot from before the lock, a table that was rewritten looks empty.
        let run = |relation: Relation| {
            let _snapshot = Snapshot::push_latest();
            work(&relation)
        };
        if self == Self::Caller {
            return Relation::open_for_now(table).map(run);
        }
        let (started, mut run, mut result) = (Instant::now(), Some(run), None);
        loop {
            let cost = transaction::within(|| match Relation::open_briefly(table) {
                Some(relation) => Some(server::vacuum_cost(|| result = run.take().map(|run| run(relation)))),
                None if catalog::class(table).is_none() => Some(0.0),
                None if started.elapsed() < PATIENCE => None,
                None => give_way(table, "is locked"),
            });
            sleep(|| cost.map_or(RETRY_INTERVAL, pause));
            if cost.is_some() {
                return result;
            }
        }
    }
}

/// Ends the worker's job, to be tried again soon.
pub fn give_way(table: Oid, why: &str) -> ! {
    Report::new(PgSqlErrorCode::ERRCODE_LOCK_NOT_AVAILABLE, format!("table {} {why}", catalog::table_name(table)))
        .raise()
}

fn pause(cost: f64) -> Duration {
    let first_set = |preferred: f64, names: [_; 2], least: f64| {
        [preferred].into_iter().chain(names.map(server::setting)).find(|&value| value >= least).unwrap_or(least)
    };
    let delay = first_set(settings::COST_DELAY_MS.get(), [c"autovacuum_vacuum_cost_delay", c"vacuum_cost_delay"], 0.0);
    let limit =
        first_set(settings::COST_LIMIT.get().into(), [c"autovacuum_vacuum_cost_limit", c"vacuum_cost_limit"], 1.0);
    Duration::from_secs_f64(delay * cost / limit / 1000.0)
}

/// Asks for the `time` again after each signal, so that a reload ends a long pause.
fn sleep(time: impl Fn() -> Duration) {
    let started = Instant::now();
    loop {
        let left = time().saturating_sub(started.elapsed());
        worker::wait(left);
        if left < Duration::from_millis(1) {
            return;
        }
    }
}
