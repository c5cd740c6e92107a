//! `tkhist_track`, `tkhist_untrack`, `tkhist_sync` and the view `tkhist_waiting`.

use super::fold::{self, Patience};
use super::{commit, signals, triggers};
use crate::build::maintainable;
use crate::build::summary::counted;
use crate::cache::health::Health;
use crate::joins;
use crate::pg::entry::call::sql_function;
use crate::pg::entry::error::Report;
use crate::pg::process::server::require_writable;
use crate::pg::schema::catalog::{self, Schema};
use crate::pg::schema::role;
use crate::store::{attempts::Obstacle, buffer, builds, domains, log, read, restored, tables};
use hashbrown::HashSet;
use pgrx::PgSqlErrorCode::{ERRCODE_INSUFFICIENT_PRIVILEGE, ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE};
use pgrx::pg_sys::Oid;

/// A table whose size moved by more than this share before it was tracked earns a warning.
const TOLERATED_DRIFT: f64 = 0.1;

sql_function! {
    fn tkhist_track(call) {
        require_writable(c"tkhist_track()");
        let schema = Schema::require(call.required_text(0, "schema"));
        let ids = require_builds(&schema);
        let (tables, others): (Vec<_>, Vec<_>) =
            maintainable(joins::roots(&schema)).into_iter().partition(|&table| triggers::can_track(table));
        let newly_tracked: Vec<Oid> = tables.iter().copied().filter(|&table| !triggers::is_tracked(table)).collect();
        let left = triggers::track(&tables);
        if let Some(&table) = newly_tracked.iter().find(|&&table| has_drifted(&ids, table)) {
            Report::warning(format!("table {} has changed since it was built", catalog::table_name(table)))
                .detail("Tracking follows only the changes from now on.")
                .hint("Call tkhist_build again.")
                .warn();
        }
        if !signals::has_worker() {
            Report::warning("tkhist is not preloaded")
                .detail("There is no background worker, so the sessions that write do the folding.")
                .hint("Add tkhist to shared_preload_libraries in postgresql.conf and restart the server.")
                .warn();
        }
        let left_out = |&table: &Oid| format!("Left out {}: it is not a plain table.", catalog::table_name(table));
        let headline = format!("Tracking {}.{}", counted(tables.len(), "table"), left_to_worker(left));
        call.returns([headline].into_iter().chain(others.iter().map(left_out)).collect::<Vec<_>>().join("\n"))
    }
}

sql_function! {
    fn tkhist_untrack(call) {
        require_writable(c"tkhist_untrack()");
        let schema = Schema::require(call.required_text(0, "schema"));
        let tables = maintainable(joins::roots(&schema));
        if !tables.is_empty() {
            restored::keep();
        }
        let tracked = tables.iter().filter(|&&table| triggers::is_tracked(table)).count();
        let left = triggers::untrack(&tables);
        call.returns(format!("Stopped tracking {}.{}", counted(tracked, "table"), left_to_worker(left)))
    }
}

sql_function! {
    fn tkhist_sync(call) {
        require_writable(c"tkhist_sync()");
        let schema = Schema::require(call.required_text(0, "schema"));
        let mut ids = require_builds(&schema);
        let may_maintain = |table| catalog::class(table).is_some() && role::may_maintain(role::current(), table);
        ids.retain(|&id| builds::home_tables(&[id]).into_iter().any(may_maintain));
        if ids.is_empty() && !joins::roots(&schema).into_iter().any(may_maintain) {
            Report::new(ERRCODE_INSUFFICIENT_PRIVILEGE, format!("must own a table of schema \"{}\"", schema.name))
                .detail("A fold holds up builds of the schema until its transaction ends.")
                .hint("Run this as the owner of the tables or of the database.")
                .raise();
        }
        ids.sort_unstable();
        buffer::flush();
        // The state of a table that several schemas refer to is in one of their builds.
        let described = ids.iter().flat_map(|&build| builds::tables(build).into_iter().filter_map(move |table| read::table(build, table)?.1.ok()));
        let layouts: HashSet<_> = described.flat_map(|described| described.origin.domains).map(|key| key.layout).collect();
        let mut wanted: Vec<(i64, Oid)> = layouts.into_iter().filter_map(domains::referenced).collect();
        wanted.retain(|&(build, table)| !ids.contains(&build) && may_maintain(table));
        ids.iter().for_each(|&build| _ = builds::lock(build, true));
        let mut pending = log::pending();
        pending.retain(|waiting| ids.contains(&waiting.build) || wanted.contains(&(waiting.build, waiting.root)) && builds::lock(waiting.build, false));
        let fold = |tables: &[log::Pending]| fold::run(tables[0].build, &tables.iter().map(|table| table.root).collect::<Vec<_>>(), Patience::Wait);
        let rows = pending.chunk_by(|a, b| a.build == b.build).map(fold).fold(0.0, |all, rows| all + rows);
        call.returns(format!("Folded {}.", counted(rows.round() as usize, "changed row")))
    }
}

sql_function! {
    fn tkhist_wake_worker(call) {
        commit::wake_worker_afterwards();
        call.returns(crate::pg::data::value::Value::Null)
    }
}

sql_function! {
    fn tkhist_reconcile(call) {
        joins::reconcile();
        triggers::reconcile();
        call.returns(crate::pg::data::value::Value::Null)
    }
}

sql_function! {
    fn tkhist_waiting_rows(call) {
        let ids = tables::query("SELECT DISTINCT build FROM tkhist_internal.state WHERE kind = 10", &[]);
        let mut all: Vec<Obstacle> = ids.iter().filter_map(|row| row[0].int()).flat_map(Obstacle::of_build).collect();
        all.retain(|obstacle| !obstacle.reason.is_empty() && catalog::class(obstacle.table).is_some());
        call.returns_rows(all.into_iter().map(|obstacle| {
            let is_shown = role::may_maintain(role::current(), obstacle.table) && joins::may_quote(obstacle.table);
            let message = is_shown.then_some(obstacle.message);
            vec![obstacle.table.into(), format!("it {}", obstacle.reason).into(), message.into(), obstacle.failures.into(), obstacle.last_attempt.into()]
        }))
    }
}

fn left_to_worker(tables: usize) -> String {
    let note =
        format!("\nThe lock table has no room for {tables} of the tables and partitions. The worker does those next.");
    if tables == 0 { String::new() } else { note }
}

fn has_drifted(builds: &[i64], table: Oid) -> bool {
    let health = |&build: &i64| Health::of(table, &read::table(build, table)?.1.ok()?);
    builds
        .iter()
        .filter_map(health)
        .any(|health| (health.freshness.now - health.freshness.built).abs() > TOLERATED_DRIFT * health.freshness.built)
}

fn require_builds(schema: &Schema) -> Vec<i64> {
    restored::keep();
    let ids = builds::of_schema(schema);
    if ids.is_empty() {
        Report::new(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, format!("schema \"{}\" has not been built", schema.name))
            .detail("Tracking updates the state that a build makes.")
            .hint("Call tkhist_build first.")
            .raise();
    }
    ids
}
