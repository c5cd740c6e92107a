//! Lists the tables that have state, without reading the bulk of it.

use super::{Address, Kind, tables};
use crate::pg::data::value::Value;
use hashbrown::{HashMap, HashSet};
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
    let sql = "SELECT build, kind, object, stamp, root, bytes, built_at FROM tkhist_internal.state WHERE kind IN (1, 2, 6, 8)";
    let rows = tables::query(sql, &[]);
    let of_kind = |kind: Kind| {
        let matching = rows.iter().filter(move |row| row[1].int() == Some(kind as i64));
        matching.map(|row| ([0, 2, 3, 4, 5].map(|column| row[column].int().unwrap_or(0)), &row[6]))
    };
    let mut links: HashMap<i64, Vec<(i64, i64)>> = HashMap::new();
    of_kind(Kind::Link)
        .for_each(|([domain, table, build, ..], _)| links.entry(domain).or_default().push((build, table)));
    // A domain counts toward the table that it was made for, or another if that one has left it.
    let mut shares: HashMap<(i64, i64), i64> = HashMap::new();
    for ([id, _, _, root, bytes], _) in of_kind(Kind::Domain).chain(of_kind(Kind::DomainOfFormat1)) {
        let linked = links.get(&id).and_then(|links| links.iter().min_by_key(|&&(_, table)| (table != root, table)));
        *shares.entry(linked.copied().unwrap_or((id, root))).or_default() += bytes;
    }
    let sql = "SELECT build, root FROM tkhist_internal.members WHERE is_home AND relation = root";
    let homes: HashSet<(i64, i64)> =
        tables::query(sql, &[]).iter().filter_map(|row| row[0].int().zip(row[1].int())).collect();
    let surveyed = |([build, table, stamp, _, bytes], built_at): ([i64; 5], &Value)| Surveyed {
        address: Address { build, kind: Kind::Table, object: table as u32, stamp },
        own_bytes: bytes as usize,
        bytes: bytes + shares.get(&(build, table)).unwrap_or(&0),
        built_at: built_at.clone(),
        is_home: homes.contains(&(build, table)),
    };
    let mut all: Vec<Surveyed> = of_kind(Kind::Table).map(surveyed).collect();
    all.sort_unstable_by_key(|surveyed| (surveyed.address.build, surveyed.address.object));
    all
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
