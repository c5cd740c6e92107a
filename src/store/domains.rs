//! Key domains. They belong to no build, so the tables of many schemas can share one.
//!
//! A domain has one layout at a time, and a link from each table that counts on it.

use super::attempts::{self, Mark};
use super::layout_id::LayoutId;
use super::write::{self, NewRow};
use super::{Address, Kind, read, tables};
use crate::pg::process::server;
use crate::pg::schema::catalog;
use crate::pg::storage::heap::Equal;
use pgrx::pg_sys::Oid;
use tkhist_core::format::{self, Blob, Damage};
use tkhist_core::synopsis::{Domain, DomainDescription, KeyMap};

impl LayoutId {
    /// The stamp and the size of its blob.
    pub fn version(self) -> Option<(i64, usize)> {
        read::rows(self.domain, Kind::Domain, Some(self.number), |row| (row.stamp(), row.bytes())).pop()
    }

    pub fn exists(self) -> bool {
        self.has(Kind::Domain)
    }

    pub fn has_map(self) -> bool {
        self.has(Kind::KeyMap)
    }

    fn has(self, kind: Kind) -> bool {
        !read::rows(self.domain, kind, Some(self.number), |_| ()).is_empty()
    }
}

/// A layout in private memory.
pub struct Loaded {
    blob: Blob,
    description: DomainDescription,
    pub map: Option<KeyMap>,
    pub root: Oid,
}

impl Loaded {
    pub fn new(id: LayoutId) -> Result<Self, Damage> {
        let stored = |kind| read::rows(id.domain, kind, Some(id.number), |row| (row.blob(), row.root())).pop();
        let (blob, root) = stored(Kind::Domain).ok_or(Damage::Malformed)?;
        let description = format::verify(&blob)?;
        let map =
            stored(Kind::KeyMap).map(|(map, _)| KeyMap::open(&map, Domain::new(&description, &blob))).transpose()?;
        Ok(Self { blob, description, map, root })
    }

    pub fn domain(&self) -> Domain<'_> {
        Domain::new(&self.description, &self.blob)
    }
}

/// Stores the blob and then the key map of a new layout, in place of the domain's earlier ones.
pub fn put(id: LayoutId, kind: Kind, root: Oid, blob: &[u8]) {
    write::delete(id.domain, kind, None, true);
    if kind == Kind::Domain {
        write::delete(id.domain, Kind::KeyMap, None, true);
    }
    NewRow::new(Address { kind, stamp: server::random_id(), ..id.address() }, root, blob).insert();
}

/// Stores a layout's blob again, with more keys. The tables of several builds may want that at once,
/// and then the first has its way.
pub fn grow(id: LayoutId, blob: &[u8]) {
    let Some(root) = read::rows(id.domain, Kind::Domain, Some(id.number), |row| row.root()).pop() else { return };
    if write::delete(id.domain, Kind::Domain, Some(id.number), false) {
        NewRow::new(Address { stamp: server::random_id(), ..id.address() }, root, blob).insert();
        catalog::invalidate(tables::require(tables::STATE));
    }
}

/// The build and the table of each link.
pub fn members(domain: i64) -> Vec<(i64, Oid)> {
    read::rows(domain, Kind::Link, None, |row| (row.stamp(), row.root()))
}

/// The build and the table that a layout was made for.
pub fn referenced(id: LayoutId) -> Option<(i64, Oid)> {
    let root = read::rows(id.domain, Kind::Domain, Some(id.number), |row| row.root()).pop()?;
    read::rows(id.domain, Kind::Link, Some(root.to_u32()), |row| (row.stamp(), root)).pop()
}

/// The domains that a table is linked to, in any build.
pub fn of_table(table: Oid) -> Vec<i64> {
    let mut found = Vec::new();
    if tables::is_updated() {
        read::scan_patiently(tables::STATE, c"state_object", &[Equal::Oid(table)], |row| {
            found.extend(row.field(1).int().filter(|_| row.field(2).int() == Some(Kind::Link as i64)));
        });
        return found;
    }
    // That index comes with the update.
    let rows = tables::query("SELECT build FROM tkhist_internal.state WHERE kind = 8 AND object = $1", &[table.into()]);
    rows.iter().filter_map(|row| row[0].int()).collect()
}

pub(super) fn link(id: LayoutId, build: i64, table: Oid) {
    let known = read::rows(id.domain, Kind::Link, Some(table.to_u32()), |row| (row.stamp(), row.bytes()));
    if known != [(build, id.number as usize)] {
        let address = Address { build: id.domain, kind: Kind::Link, object: table.to_u32(), stamp: build };
        NewRow { bytes: id.number as usize, ..NewRow::new(address, table, &[]) }.put();
    }
}

/// A domain goes with its last link. The other builds that count on it may have relied on this table,
/// so the worker looks at them again.
pub fn unlink(domain: i64, build: i64, table: Oid) {
    if read::rows(domain, Kind::Link, Some(table.to_u32()), |row| row.stamp()) == [build] {
        write::delete(domain, Kind::Link, Some(table.to_u32()), true);
        let others = members(domain);
        others
            .iter()
            .filter(|(other, _)| *other != build)
            .for_each(|&(other, _)| attempts::forget_mark(other, Mark::Structure));
        if others.is_empty() {
            [Kind::Domain, Kind::KeyMap].into_iter().for_each(|kind| _ = write::delete(domain, kind, None, true));
        }
    }
}

/// Deletes the domains whose last two links went at the same time.
pub fn delete_unlinked() {
    let sql = "SELECT ctid FROM tkhist_internal.state
               WHERE kind IN (6, 7) AND build NOT IN (SELECT build FROM tkhist_internal.state WHERE kind = 8)";
    tables::delete(tables::STATE, sql, &[], false);
}
