//! The record of each build: which schema, by whom, and with which options.
//!
//! It names schema and role in words, so that pg_dump and pg_upgrade carry it over.

use super::{random_id, tables, write};
use crate::pg::catalog::Schema;
use crate::pg::value::Value;
use pgrx::pg_sys::{self, Oid};

/// Saves a role's options for a schema, in the order of `tkhist_build`, and returns the build's id.
pub fn save(schema: &Schema, role: Oid, options: Vec<Value>) -> i64 {
    let parameters = [vec![random_id().into(), schema.name.as_str().into(), role.into()], options].concat();
    let rows = tables::query(
        "INSERT INTO tkhist_internal.builds VALUES ($1, $2, pg_get_userbyid($3), $4, $5, $6, $7, $8, $9, $10)
         ON CONFLICT (schema_name, built_by) DO UPDATE
         SET (method, bins, top_k, sample_rows, categorical_threshold, epsilon, scan_percent) = ($4, $5, $6, $7, $8, $9, $10)
         RETURNING id",
        &parameters,
    );
    rows[0][0].int().expect("the id is not null")
}

/// The builds of a schema: those under its name, and those whose tables it holds now.
pub fn of_schema(schema: &Schema) -> Vec<i64> {
    let rows = tables::query(
        "SELECT id FROM tkhist_internal.builds WHERE schema_name = $1
         UNION SELECT build FROM tkhist_internal.members m JOIN pg_class c ON c.oid = m.root
         WHERE m.is_home AND c.relnamespace = $2",
        &[schema.name.as_str().into(), schema.id.into()],
    );
    rows.iter().filter_map(|row| row[0].int()).collect()
}

/// The tables of the schemas that these builds were made for, dropped ones included.
pub fn home_tables(builds: &[i64]) -> Vec<Oid> {
    let sql = "SELECT DISTINCT root FROM tkhist_internal.members WHERE build = ANY ($1) AND is_home ORDER BY root";
    tables::query(sql, &[builds.iter().copied().collect()]).iter().filter_map(|row| row[0].oid()).collect()
}

/// Deletes those of the builds that cover no table of their own schema any more.
pub fn delete_emptied(builds: &[i64]) {
    let emptied = tables::query(
        "DELETE FROM tkhist_internal.builds b WHERE id = ANY ($1)
         AND NOT EXISTS (SELECT FROM tkhist_internal.members m WHERE m.build = b.id AND m.is_home) RETURNING id",
        &[builds.iter().copied().collect()],
    );
    emptied.iter().filter_map(|row| row[0].int()).for_each(write::clear_build);
}

/// Waits until no other transaction is changing the schema's state. Held until this one ends.
pub fn lock(schema: &Schema) {
    // SAFETY: takes a lock on a tag that only tkhist uses.
    unsafe { pg_sys::LockDatabaseObject(tables::state_table(), schema.id, 0, pg_sys::ExclusiveLock as i32) };
}
