//! Lists the tables that have state, without reading the bulk of it.

use super::{Address, Kind, tables};
use crate::pg::data::value::Value;
use hashbrown::HashMap;
use pgrx::pg_sys::Oid;

pub struct Surveyed {
    pub address: Address,
    pub own_bytes: usize,
    /// With its share of the domains.
    pub bytes: i64,
    pub built_at: Value,
    pub is_home: bool,
}

/// Every table's blob, by build and table.
pub fn all() -> Vec<Surveyed> {
    // A domain counts toward the table that it was made for, or another if that one has left it.
    let rows = tables::query(
        "WITH sizes AS (
             SELECT coalesce(l.stamp, s.build) AS build, coalesce(l.object, s.root) AS root, sum(s.bytes) AS total
             FROM tkhist_internal.state s LEFT JOIN (
                 SELECT DISTINCT ON (d.build) d.build, l.stamp, l.object
                 FROM tkhist_internal.state d JOIN tkhist_internal.state l ON l.build = d.build AND l.kind = 8
                 WHERE d.kind = 6 ORDER BY d.build, l.object <> d.root, l.object) l ON l.build = s.build
             WHERE s.kind IN (1, 2, 6) GROUP BY 1, 2)
         SELECT s.build, s.object, s.stamp, z.total, s.built_at, coalesce(m.is_home, false), s.bytes
         FROM tkhist_internal.state s JOIN sizes z ON (z.build, z.root) = (s.build, s.object)
         LEFT JOIN tkhist_internal.members m ON (m.relation, m.build) = (s.object, s.build)
         WHERE s.kind = 1 ORDER BY s.build, s.object",
        &[],
    );
    let surveyed = |row: &Vec<Value>| {
        let address =
            Address { build: row[0].int()?, kind: Kind::Table, object: row[1].oid()?.to_u32(), stamp: row[2].int()? };
        Some(Surveyed {
            address,
            own_bytes: row[6].int()? as usize,
            bytes: row[3].int()?,
            built_at: row[4].clone(),
            is_home: row[5].bool(),
        })
    };
    rows.iter().filter_map(surveyed).collect()
}

/// The tables and partitions that a table's blob serves, and whether the table is of the build's schema.
pub fn family(build: i64, root: Oid) -> (Vec<Oid>, bool) {
    let sql = "SELECT relation, is_home FROM tkhist_internal.members WHERE build = $1 AND root = $2";
    let rows = tables::query(sql, &[build.into(), root.into()]);
    (rows.iter().filter_map(|row| row[0].oid()).collect(), rows.iter().any(|row| row[1].bool()))
}

/// The stamp and the size of each domain's blob, by its address without a stamp.
pub fn domain_versions() -> HashMap<Address, (i64, usize)> {
    let sql = "SELECT build, kind = 6, object, stamp, bytes FROM tkhist_internal.state WHERE kind IN (2, 6)";
    let version = |row: &Vec<Value>| {
        let kind = if row[1].bool() { Kind::Domain } else { Kind::DomainOfFormat1 };
        Some((
            Address { build: row[0].int()?, kind, object: row[2].int()? as u32, stamp: 0 },
            (row[3].int()?, row[4].int()? as usize),
        ))
    };
    tables::query(sql, &[]).iter().filter_map(version).collect()
}
