//! The process that sends a worker to each database in turn, and calls it off when it is in the way.
//!
//! It connects to no database itself, so it keeps none from being dropped or copied.

use super::signals;
use crate::pg::entry::error::Report;
use crate::pg::process::locks::Locks;
use crate::pg::process::worker::{self, Child, Status, worker_main};
use crate::pg::xact::transaction;
use crate::settings;
use hashbrown::HashMap;
use pgrx::pg_sys::Oid;
use std::time::{Duration, Instant};

const RESTART_AFTER: Duration = Duration::from_secs(5);
/// How often a running worker is checked for being in someone's way.
const WATCH_INTERVAL: Duration = Duration::from_millis(50);
/// Most of its transactions end by themselves within this time, and then no work is lost.
const GRACE: Duration = Duration::from_millis(300);
/// A visit that was asked for waits this many times as long as the last one took, and at least
/// the time below.
const REST_PER_WORK: u32 = 25;
const LEAST_REST: Duration = Duration::from_secs(1);
/// CREATE EXTENSION asks for a visit. In case that is lost, a database without the extension is
/// still visited once in this many naps.
const NAPS_WHEN_ABSENT: u32 = 30;

/// Call this during the preload.
pub fn start() {
    signals::request_memory();
    worker::register("tkhist launcher", "tkhist_launcher_main", RESTART_AFTER);
}

pub fn naptime() -> Duration {
    Duration::from_secs(settings::NAPTIME_S.get() as u64)
}

struct Database {
    visited_at: Instant,
    took: Duration,
    is_asking: bool,
    is_absent: bool,
}

impl Database {
    fn due_at(&self) -> Instant {
        self.visited_at
            + match (self.is_asking, self.is_absent) {
                (true, _) => (self.took * REST_PER_WORK).max(LEAST_REST).min(naptime()),
                (false, true) => naptime() * NAPS_WHEN_ABSENT,
                (false, false) => naptime(),
            }
    }
}

worker_main!(tkhist_launcher_main, launch);

fn launch(_no_database: Oid) {
    worker::connect(None);
    worker::set(c"default_transaction_isolation", c"read committed");
    signals::become_launcher();
    let mut databases: HashMap<Oid, Database> = HashMap::new();
    loop {
        // Requests are taken first, so that the list holds every database that made one.
        let asking = signals::take_requests();
        if let Ok(existing) = transaction::run(worker::databases) {
            let unknown =
                || Database { visited_at: Instant::now(), took: Duration::ZERO, is_asking: false, is_absent: false };
            let served = existing.iter().filter(|database| database.accepts_connections && !database.is_template);
            databases =
                served.map(|database| (database.id, databases.remove(&database.id).unwrap_or_else(unknown))).collect();
        }
        databases.iter_mut().for_each(|(id, database)| database.is_asking |= asking.contains(id));
        match databases.iter_mut().min_by_key(|(_, database)| database.due_at()) {
            Some((&id, database)) if database.due_at() <= Instant::now() => {
                let started = Instant::now();
                send_worker(id);
                let is_absent = signals::take_absent();
                *database =
                    Database { visited_at: Instant::now(), took: started.elapsed(), is_asking: false, is_absent };
                // The wait for the worker may have swallowed a request's wake-up, so look again.
                worker::wait(Duration::ZERO);
            }
            Some((_, database)) => worker::wait(
                database.due_at().saturating_duration_since(Instant::now()).min(naptime()) + Duration::from_millis(1),
            ),
            None => worker::wait(naptime()),
        }
    }
}

/// Returns once the worker has ended.
fn send_worker(database: Oid) {
    if Locks::current().is_database_wanted(database) {
        return;
    }
    let Some(child) = Child::start("tkhist worker", "tkhist_worker_main", database) else {
        return Report::warning("tkhist cannot start its background worker")
            .detail("Tracked changes are not folded and stale state is not rebuilt until it can.")
            .hint("Raise max_worker_processes.")
            .log();
    };
    // The transaction that is in someone's way, and since when.
    let mut blocking = None;
    loop {
        worker::wait(WATCH_INTERVAL);
        match child.status() {
            Status::Starting => {}
            Status::Ended => return,
            Status::Running(process) => {
                let locks = Locks::current();
                if locks.is_database_wanted(database) {
                    child.terminate();
                }
                let transaction = locks.transaction_of(process).filter(|_| locks.is_blocking(process));
                blocking =
                    transaction.map(|now| blocking.filter(|&(then, _)| then == now).unwrap_or((now, Instant::now())));
                if blocking.is_some_and(|(_, since)| since.elapsed() >= GRACE) {
                    child.cancel();
                }
            }
        }
    }
}
