//! `tkhist_track`, `tkhist_untrack` and `tkhist_sync`.

use super::fold::{self, Patience};
use super::record::Record;
use super::{commit, signals, triggers};
use crate::build::functions::require_writable;
use crate::build::maintainable;
use crate::build::summary::counted;
use crate::cache::health::Health;
use crate::joins;
use crate::pg::entry::call::sql_function;
use crate::pg::entry::error::Report;
use crate::pg::schema::catalog::{self, Schema};
use crate::pg::schema::role;
use crate::store::{builds, folded, survey};
use pgrx::PgSqlErrorCode::{ERRCODE_INSUFFICIENT_PRIVILEGE, ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE};
use pgrx::pg_sys::Oid;

/// A table whose size moved by more than this share before it was tracked earns a warning.
const TOLERATED_DRIFT: f64 = 0.1;

sql_function! {
    fn tkhist_track(call) {
        require_writable("tkhist_track()");
        let schema = Schema::require(call.required_text(0, "schema"));
        let ids = require_builds(&schema);
        let (tables, others): (Vec<_>, Vec<_>) =
            maintainable(joins::roots(&schema)).into_iter().partition(|&table| triggers::can_track(table));
        let newly_tracked: Vec<Oid> = tables.iter().copied().filter(|&table| !triggers::track(table)).collect();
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
        let headline = format!("Tracking {}.", counted(tables.len(), "table"));
        call.returns([headline].into_iter().chain(others.iter().map(left_out)).collect::<Vec<_>>().join("\n"))
    }
}

sql_function! {
    fn tkhist_untrack(call) {
        require_writable("tkhist_untrack()");
        let schema = Schema::require(call.required_text(0, "schema"));
        let tables = maintainable(joins::roots(&schema)).into_iter().filter(|&table| triggers::untrack(table)).count();
        call.returns(format!("Stopped tracking {}.", counted(tables, "table")))
    }
}

sql_function! {
    fn tkhist_sync(call) {
        require_writable("tkhist_sync()");
        let schema = Schema::require(call.required_text(0, "schema"));
        let mut ids = require_builds(&schema);
        let is_own = |table| catalog::class(table).is_some() && role::may_maintain(role::current(), table);
        ids.retain(|&id| builds::home_tables(&[id]).into_iter().any(is_own));
        if ids.is_empty() && !joins::roots(&schema).into_iter().any(is_own) {
            Report::new(ERRCODE_INSUFFICIENT_PRIVILEGE, format!("must own a table of schema \"{}\"", schema.name))
                .detail("A fold holds up builds of the schema until its transaction ends.")
                .hint("Run this as the owner of the tables or of the database.")
                .raise();
        }
        ids.sort_unstable();
        commit::write_own_changes();
        let locked = ids.into_iter().filter_map(Record::find).filter(Record::lock);
        let rows: f64 = locked.map(|record| fold::run(record.id, Patience::Wait)).sum();
        call.returns(format!("Folded {}.", counted(rows.round() as usize, "changed row")))
    }
}

sql_function! {
    fn tkhist_wake_worker(call) {
        commit::wake_worker_afterwards();
        call.returns(crate::pg::data::value::Value::Null)
    }
}

fn has_drifted(builds: &[i64], table: Oid) -> bool {
    let health = |&build: &i64| Health::of(table, &survey::describe(folded::address(build, table)?).ok()?);
    builds
        .iter()
        .filter_map(health)
        .any(|health| (health.freshness.now - health.freshness.built).abs() > TOLERATED_DRIFT * health.freshness.built)
}

fn require_builds(schema: &Schema) -> Vec<i64> {
    let ids = builds::of_schema(schema);
    if ids.is_empty() {
        Report::new(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, format!("schema \"{}\" has not been built", schema.name))
            .detail("Tracking updates the state that a build makes.")
            .hint("Call tkhist_build first.")
            .raise();
    }
    ids
}
