//! The record of each build: which schema, by whom, and with which options.
//!
//! It names schema and role in words, so that pg_dump and pg_upgrade carry it over.

use super::{clear, tables};
use crate::pg::data::value::Value;
use crate::pg::process::{locks, server};
use crate::pg::schema::catalog::Schema;
use crate::pg::version;
use pgrx::pg_sys::{self, Oid};

/// The columns of a build's options, in the order of `tkhist_build`.
pub const OPTIONS: &str = "method, bins, top_k, sample_rows, categorical_threshold, epsilon, scan_percent";

/// Saves a role's options for a schema, and returns the build's id, whose lock it takes.
pub fn save(schema: &Schema, role: Oid, options: &[Value]) -> i64 {
    give_up_name(schema, role);
    let sql = "SELECT (SELECT id FROM tkhist_internal.stored_builds WHERE (schema_name, built_by) = ($1, pg_get_userbyid($2))),
                      pg_get_userbyid($2)";
    let found = tables::query(sql, &[schema.name.as_str().into(), role.into()]).remove(0);
    let id = found[0].int().unwrap_or_else(server::random_id);
    lock(id, true);
    if !found[0].is_null() {
        delete(id);
    }
    tables::insert(tables::BUILDS, &[&[id.into(), schema.name.as_str().into(), found[1].clone()], options].concat());
    id
}

/// Deletes only the record.
pub fn delete(build: i64) {
    tables::delete(
        tables::BUILDS,
        "SELECT ctid FROM tkhist_internal.stored_builds WHERE id = $1",
        &[build.into()],
        true,
    );
}

/// `None` if the build is gone.
pub fn options(build: i64) -> Option<Vec<Value>> {
    tables::query(&format!("SELECT {OPTIONS} FROM tkhist_internal.stored_builds WHERE id = $1"), &[build.into()]).pop()
}

/// Files a build under another name, unless its role has a build of that name.
pub fn rename(build: i64, name: &str) -> bool {
    let sql = format!(
        "SELECT ctid, id, $2::name, built_by, {OPTIONS} FROM tkhist_internal.stored_builds b WHERE id = $1
         AND NOT EXISTS (SELECT FROM tkhist_internal.stored_builds WHERE (schema_name, built_by) = ($2, b.built_by))"
    );
    tables::update(tables::BUILDS, &sql, &[build.into(), name.into()], true)
}

/// After a schema was renamed, a new one can take its name. The role's build of the first must not
/// pass for a build of the second, so it takes the name of where its tables are, or else its id.
fn give_up_name(schema: &Schema, role: Oid) {
    let moved = tables::query(
        "SELECT m.build, mode() WITHIN GROUP (ORDER BY n.nspname)
         FROM tkhist_internal.stored_builds b JOIN tkhist_internal.members m ON m.build = b.id
         JOIN pg_class c ON c.oid = m.root JOIN pg_namespace n ON n.oid = c.relnamespace
         WHERE b.schema_name = $1 AND b.built_by = pg_get_userbyid($2) AND m.is_home
         GROUP BY m.build HAVING bool_and(n.nspname <> $1)",
        &[schema.name.as_str().into(), role.into()],
    );
    for (build, name) in moved.iter().filter_map(|row| row[0].int().zip(row[1].text())) {
        _ = rename(build, name) || rename(build, &build.to_string());
    }
}

/// Those of the builds that the role may replace. A restored build has no state yet, and keeps its
/// options for the role that made it.
pub fn replaceable(builds: &[i64], role: Oid) -> Vec<i64> {
    let rows = tables::query(
        "SELECT id FROM tkhist_internal.stored_builds b LEFT JOIN pg_roles r ON r.rolname = b.built_by
         WHERE id = ANY ($1) AND ($3::bool OR coalesce(pg_has_role($2::oid, r.oid, 'USAGE'), true)
                                  OR EXISTS (SELECT FROM tkhist_internal.members m WHERE m.build = b.id))",
        &[builds.iter().copied().collect(), role.into(), version::owns_database(role).into()],
    );
    rows.iter().filter_map(|row| row[0].int()).collect()
}

/// The builds of a schema: those under its name, and those whose tables it holds now.
pub fn of_schema(schema: &Schema) -> Vec<i64> {
    let rows = tables::query(
        "SELECT id FROM tkhist_internal.stored_builds WHERE schema_name = $1
         UNION SELECT build FROM tkhist_internal.members
         WHERE is_home AND relation = root AND relation = ANY (ARRAY(SELECT oid FROM pg_class WHERE relnamespace = $2))",
        &[schema.name.as_str().into(), schema.id.into()],
    );
    rows.iter().filter_map(|row| row[0].int()).collect()
}

/// The tables of the schemas that these builds were made for, dropped ones included.
pub fn home_tables(builds: &[i64]) -> Vec<Oid> {
    let sql = "SELECT DISTINCT root FROM tkhist_internal.members WHERE build = ANY ($1) AND is_home ORDER BY root";
    tables::query(sql, &[builds.iter().copied().collect()]).iter().filter_map(|row| row[0].oid()).collect()
}

/// The tables that a build has state of.
pub fn tables(build: i64) -> Vec<Oid> {
    super::read::rows(build, super::Kind::Table, None, |row| row.root())
}

/// Deletes those of the builds that cover no table of their own schema any more.
pub fn delete_emptied(builds: &[i64]) {
    let emptied = tables::delete(
        tables::BUILDS,
        "SELECT ctid, id FROM tkhist_internal.stored_builds b WHERE id = ANY ($1)
         AND NOT EXISTS (SELECT FROM tkhist_internal.members m WHERE m.build = b.id AND m.is_home)",
        &[builds.iter().copied().collect()],
        true,
    );
    emptied.iter().filter_map(|row| row[0].int()).for_each(clear::build);
}

/// Waits until no other transaction is building or dropping the schema's state.
pub fn lock_schema(schema: &Schema) {
    lock_one(schema.id.to_u32(), 0, true);
}

/// The right to change a build's state, until the transaction ends. Without `wait`, false if
/// another transaction has it.
pub fn lock(build: i64, wait: bool) -> bool {
    lock_one(build as u32, 1, wait)
}

/// The right to change all state of the database, in one lock. It makes the others needless.
pub fn lock_all(wait: bool) -> bool {
    locks::object(tables::require(tables::STATE), 0, 0, pg_sys::ExclusiveLock, wait)
}

fn lock_one(object: u32, part: u16, wait: bool) -> bool {
    let class = tables::require(tables::STATE);
    locks::holds_object(class, 0, 0, pg_sys::ExclusiveLock)
        || locks::object(class, 0, 0, pg_sys::RowExclusiveLock, wait)
            && locks::object(class, object, part, pg_sys::ExclusiveLock, wait)
}
