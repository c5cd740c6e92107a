//! The record of each build: which schema, by whom, and with which options.
//!
//! It names schema and role in words, so that pg_dump and pg_upgrade carry it over.

use super::{random_id, tables, write};
use crate::pg::data::value::Value;
use crate::pg::schema::catalog::Schema;
use crate::pg::version;
use pgrx::pg_sys::{self, Oid};

/// Saves a role's options for a schema, in the order of `tkhist_build`, and returns the build's id.
pub fn save(schema: &Schema, role: Oid, options: Vec<Value>) -> i64 {
    give_up_name(schema, role);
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

/// After a schema was renamed, a new one can take its name. The role's build of the first must not
/// pass for a build of the second, so it takes the name of where its tables are, or else its id.
fn give_up_name(schema: &Schema, role: Oid) {
    tables::query(
        "UPDATE tkhist_internal.builds b
         SET schema_name = CASE WHEN EXISTS (SELECT FROM tkhist_internal.builds o
                                             WHERE (o.schema_name, o.built_by) = (moved.name, b.built_by))
                                THEN b.id::text ELSE moved.name END
         FROM (SELECT m.build, mode() WITHIN GROUP (ORDER BY n.nspname) AS name
               FROM tkhist_internal.builds own JOIN tkhist_internal.members m ON m.build = own.id
               JOIN pg_class c ON c.oid = m.root JOIN pg_namespace n ON n.oid = c.relnamespace
               WHERE own.schema_name = $1 AND own.built_by = pg_get_userbyid($2) AND m.is_home
               GROUP BY m.build HAVING bool_and(n.nspname <> $1)) moved
         WHERE b.id = moved.build",
        &[schema.name.as_str().into(), role.into()],
    );
}

/// Those of the builds that the role may replace. A restored build has no state yet, and keeps its
/// options for the role that made it.
pub fn replaceable(builds: &[i64], role: Oid) -> Vec<i64> {
    let rows = tables::query(
        "SELECT id FROM tkhist_internal.builds b LEFT JOIN pg_roles r ON r.rolname = b.built_by
         WHERE id = ANY ($1) AND ($3::bool OR coalesce(pg_has_role($2::oid, r.oid, 'USAGE'), true)
                                  OR EXISTS (SELECT FROM tkhist_internal.members m WHERE m.build = b.id))",
        &[builds.iter().copied().collect(), role.into(), version::owns_database(role).into()],
    );
    rows.iter().filter_map(|row| row[0].int()).collect()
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
