//! The short-lived worker that looks after one database.

use super::census::Census;
use super::fold::{self, Patience};
use super::step::step;
use super::{cleanup, refresh, signals, triggers};
use crate::joins;
use crate::pg::process::worker::{self, worker_main};
use crate::pg::xact::transaction;
use crate::settings;
use crate::store::attempts::Mark;
use crate::store::log::{self, Pending};
use crate::store::{builds, read, restored, tables};
use pgrx::pg_sys::Oid;

/// A refresh can show that hot keys have shifted. The next round lays their domain out anew, and
/// the last finds nothing to do.
const MOST_ROUNDS: usize = 3;
/// A fold rewrites the state and discards cached plans. It waits for this share of a table to
/// change, or for the log to have this many rows of it.
const FOLDED_SHARE: f64 = 0.001;
const FOLDED_LOG_ROWS: i64 = 10_000;

worker_main!(tkhist_worker_main, visit);

fn visit(database: Oid) {
    worker::connect(Some(database));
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
    if !transaction::run(|| tables::find(tables::STATE).is_some_and(tables::is_genuine)).unwrap_or(true) {
        return signals::report_absent();
    }
    step("checking for restored choices", restored::keep_at_visit);
    let take_census = || step("looking for changes", Census::take);
    let mut census = take_census();
    if let Some(first) = census.take_if(|census| census.database.is_new) {
        follow_ddl(&first);
        census = take_census();
    }
    if let Some((census, hash)) = census.as_ref().and_then(|census| Some((census, census.settled_catalog?))) {
        step("noting a visit", || census.put_mark(Mark::Catalog, hash));
    }
    // Folds come first: they are quick, and a refresh may take long.
    let due = step("looking for tracked changes", tables_to_fold).unwrap_or_default();
    for tables in due.chunk_by(|a, b| a.build == b.build) {
        let (build, roots) = (tables[0].build, tables.iter().map(|pending| pending.root).collect::<Vec<_>>());
        step("folding tracked changes", || {
            builds::lock(build, false).then(|| fold::run(build, &roots, Patience::Wait))
        });
    }
    for _ in 0..MOST_ROUNDS {
        let refreshed = census.iter().flat_map(|census| &census.builds).filter(|count| refresh::if_due(count)).count();
        census = (refreshed > 0 && settings::AUTO_REBUILD.get()).then(take_census).flatten();
    }
}

fn follow_ddl(census: &Census) {
    let mut steps = vec![
        step("checking choices", || {
            joins::reconcile();
            true
        }),
        step("following dropped tables", cleanup::follow_drops),
        step("following renamed schemas", cleanup::follow_renames),
        step("checking tracked tables", triggers::reconcile),
    ];
    let tables = step("looking for tables to track", triggers::out_of_line);
    steps.push(tables.is_some().into());
    steps.extend(
        tables.into_iter().flatten().map(|table| step("changing a table's triggers", || triggers::try_to_align(table))),
    );
    if !census.builds.is_empty() && steps.iter().all(|&is_done| is_done == Some(true)) {
        step("noting a visit", || census.put_mark(Mark::Database, census.database.value));
    }
}

fn tables_to_fold() -> Vec<Pending> {
    let is_due = |pending: &Pending| {
        let rows = read::table(pending.build, pending.root)
            .and_then(|(_, described)| described.ok())
            .map_or(0.0, |described| described.table.rows);
        pending.log_rows >= FOLDED_LOG_ROWS || pending.changed_rows >= FOLDED_SHARE * rows
    };
    log::pending().into_iter().filter(is_due).collect()
}
