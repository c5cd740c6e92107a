//! Changes the stored state. Every session learns of a change when it commits.

use super::{Address, tables};
use crate::pg::data::value::Value;
use pgrx::pg_sys::{self, Oid};

/// Stores a blob in place of its earlier version. Its bytes count toward `table` in the status.
pub fn put_blob(address: Address, table: Oid, blob: &[u8]) {
    tables::query(
        "INSERT INTO tkhist_internal.state VALUES ($1, $2, $3, $4, $5, $6, clock_timestamp(), $7)
         ON CONFLICT (build, kind, object) DO UPDATE SET stamp = $4, bytes = $6, data = $7",
        &[
            address.build.into(),
            (address.kind as i16).into(),
            Oid::from(address.object).into(),
            address.stamp.into(),
            table.into(),
            blob.len().into(),
            Value::Bytes(blob.to_vec()),
        ],
    );
}

/// Points `relations`, a table and all that inherit from it, to the table's blob.
pub fn put_members(address: Address, relations: &[Oid], is_home: bool) {
    tables::query(
        "INSERT INTO tkhist_internal.members SELECT DISTINCT unnest($1::oid[]), $2::int8, $3::oid, $4::int8, $5::bool
         ON CONFLICT (relation, build) DO UPDATE SET root = $3, stamp = $4",
        &[
            relations.iter().copied().collect(),
            address.build.into(),
            Oid::from(address.object).into(),
            address.stamp.into(),
            is_home.into(),
        ],
    );
    relations.iter().copied().for_each(invalidate);
}

/// Deletes all state of a build.
pub fn clear_build(build: i64) {
    tables::query("DELETE FROM tkhist_internal.state WHERE build = $1", &[build.into()]);
    invalidate_rows("DELETE FROM tkhist_internal.members WHERE build = $1 RETURNING relation", &[build.into()]);
}

/// Deletes the state that these builds have of these tables. The domains stay while other tables
/// share them, and then count toward one of those.
pub fn clear_tables(builds: &[i64], roots: &[Oid]) {
    let parameters = [builds.iter().copied().collect(), roots.iter().copied().collect()];
    tables::query(
        "DELETE FROM tkhist_internal.state WHERE build = ANY ($1) AND kind IN (1, 3, 5) AND object = ANY ($2)",
        &parameters,
    );
    invalidate_rows(
        "DELETE FROM tkhist_internal.members WHERE build = ANY ($1) AND root = ANY ($2) RETURNING relation",
        &parameters,
    );
    tables::query(
        "DELETE FROM tkhist_internal.state s WHERE build = ANY ($1)
         AND NOT EXISTS (SELECT FROM tkhist_internal.members m WHERE (m.build, m.stamp) = (s.build, s.stamp))",
        &parameters[..1],
    );
    tables::query(
        "UPDATE tkhist_internal.state s
         SET root = (SELECT min(m.root) FROM tkhist_internal.members m WHERE (m.build, m.stamp) = (s.build, s.stamp))
         WHERE build = ANY ($1) AND root = ANY ($2)",
        &parameters,
    );
}

fn invalidate_rows(sql: &str, parameters: &[Value]) {
    tables::query(sql, parameters).iter().filter_map(|row| row[0].oid()).for_each(invalidate);
}

/// Makes every session, on standbys too, drop its cached plans and lookups for the table.
pub fn invalidate(table: Oid) {
    // SAFETY: the tuple is released after use. A table dropped meanwhile needs no message.
    unsafe {
        let tuple = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::RELOID as i32, table.into());
        if !tuple.is_null() {
            pg_sys::CacheInvalidateRelcacheByTuple(tuple);
            pg_sys::ReleaseSysCache(tuple);
        }
    }
}
