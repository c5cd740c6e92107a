//! Deletes state. The caller holds the lock of each build whose rows go.

use super::{domains, format_1, tables};
use crate::pg::schema::catalog;
use pgrx::pg_sys::Oid;

/// Deletes all state of a build.
pub fn build(build: i64) {
    let sql = "SELECT root FROM tkhist_internal.members WHERE build = $1
               UNION SELECT object FROM tkhist_internal.state WHERE build = $1 AND kind = 1";
    roots(&[build], &tables::query(sql, &[build.into()]).iter().filter_map(|row| row[0].oid()).collect::<Vec<_>>());
    tables::delete(tables::STATE, "SELECT ctid FROM tkhist_internal.state WHERE build = $1", &[build.into()], true);
}

/// Deletes the state that these builds have of these tables, and the domains that only they had.
pub fn roots(builds: &[i64], roots: &[Oid]) {
    if builds.is_empty() || roots.is_empty() {
        return;
    }
    builds.iter().copied().for_each(format_1::convert);
    let parameters = [builds.iter().copied().collect(), roots.iter().copied().collect()];
    let sql = "SELECT ctid FROM tkhist_internal.state WHERE build = ANY ($1) AND kind IN (1, 10) AND object = ANY ($2)";
    tables::delete(tables::STATE, sql, &parameters, true);
    let sql = "SELECT ctid, relation FROM tkhist_internal.members WHERE build = ANY ($1) AND root = ANY ($2)";
    tables::delete(tables::MEMBERS, sql, &parameters, true)
        .iter()
        .filter_map(|row| row[0].oid())
        .for_each(catalog::invalidate);
    let sql = "SELECT build, stamp, object FROM tkhist_internal.state WHERE kind = 8 AND stamp = ANY ($1) AND object = ANY ($2)";
    for row in tables::query(sql, &parameters) {
        if let (Some(domain), Some(build), Some(table)) = (row[0].int(), row[1].int(), row[2].oid()) {
            domains::unlink(domain, build, table);
        }
    }
}

/// Deletes the rows of `members` for partitions that have left their root, or are gone.
pub fn leavers(build: i64, root: Oid, family: &[Oid]) {
    let sql =
        "SELECT ctid, relation FROM tkhist_internal.members WHERE build = $1 AND root = $2 AND relation <> ALL ($3)";
    let left =
        tables::delete(tables::MEMBERS, sql, &[build.into(), root.into(), family.iter().copied().collect()], true);
    left.iter().filter_map(|row| row[0].oid()).for_each(catalog::invalidate);
}

/// Deletes what a build has of tables and partitions that were dropped.
pub fn dropped(build: i64) {
    let sql = "SELECT ctid, relation, root FROM tkhist_internal.members
               WHERE build = $1 AND NOT EXISTS (SELECT FROM pg_class WHERE oid = relation OFFSET 0)";
    let gone = tables::delete(tables::MEMBERS, sql, &[build.into()], true);
    roots(&[build], &gone.iter().filter(|row| row[0] == row[1]).filter_map(|row| row[0].oid()).collect::<Vec<_>>());
}
