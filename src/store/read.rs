//! Reads the state without SQL and without privileges. The planner never waits for a lock here.

use super::origin::Described;
use super::{Address, Kind, Membership, tables};
use crate::pg::process::locks;
use crate::pg::schema::relation::Relation;
use crate::pg::storage::heap::{self, Equal, Row};
use pgrx::pg_sys::{self, Oid};
use std::ffi::CStr;
use tkhist_core::format::{self, Blob, Damage};
use tkhist_core::synopsis::Table;

pub(super) const MEMBERS_INDEX: &CStr = c"members_pkey";
const STATE_INDEX: &CStr = c"state_pkey";

/// The state's tables are locked by someone else.
pub struct Busy;

/// As [`memberships`], but waits.
pub fn memberships_patiently(table: Oid) -> Vec<Membership> {
    lock_for_reading(tables::MEMBERS, MEMBERS_INDEX);
    memberships(table).unwrap_or_default()
}

/// Empty where the extension does not exist.
pub fn memberships(table: Oid) -> Result<Vec<Membership>, Busy> {
    let mut found = Vec::new();
    scan(tables::MEMBERS, Some(MEMBERS_INDEX), &[Equal::Oid(table)], |row| {
        if let (Some(build), Some(root), Some(stamp)) = (row.field(2).int(), row.field(3).oid(), row.field(4).int()) {
            let address = Address { build, kind: Kind::Table, object: root.to_u32(), stamp };
            found.push(Membership { address, is_home: row.field(5).bool() });
        }
    })?;
    Ok(found)
}

/// A row of `state`.
pub struct Stored<'r>(pub(super) &'r Row);

impl Stored<'_> {
    const DATA: i32 = 8;

    pub fn object(&self) -> u32 {
        self.0.field(3).int().unwrap_or(0) as u32
    }

    pub fn stamp(&self) -> i64 {
        self.0.field(4).int().unwrap_or(0)
    }

    pub fn root(&self) -> Oid {
        self.0.field(5).oid().unwrap_or_default()
    }

    pub fn bytes(&self) -> usize {
        self.0.field(6).int().unwrap_or(0).max(0) as usize
    }

    pub fn built_at(&self) -> i64 {
        self.0.field(7).int().unwrap_or(0)
    }

    pub fn is_committed(&self) -> bool {
        self.0.is_committed()
    }

    pub fn blob(&self) -> Blob {
        Blob::copy_of(&self.0.slice(Self::DATA, 0, self.0.length(Self::DATA)))
    }

    /// Reads only the two ends of a table's blob, so its checksum is not verified.
    pub fn describe(&self) -> Result<Described, Damage> {
        let header = self.0.slice(Self::DATA, 0, format::HEADER_BYTES);
        let length = format::description_bytes(&header)?;
        let start = self.0.length(Self::DATA).checked_sub(length).ok_or(Damage::Malformed)?;
        Described::new(format::describe(&[header, self.0.slice(Self::DATA, start, length)].concat())?)
    }
}

/// `None` if the blob was replaced or dropped meanwhile.
pub fn stored<T>(address: Address, mut take: impl FnMut(Stored<'_>) -> T) -> Result<Option<T>, Busy> {
    let mut result = None;
    let key = [Equal::Int8(address.build), Equal::Int2(address.kind as i16), Equal::Oid(address.object.into())];
    scan(tables::STATE, Some(STATE_INDEX), &key, |row| {
        if address.stamp == 0 || Stored(row).stamp() == address.stamp {
            result = Some(take(Stored(row)));
        }
    })?;
    Ok(result)
}

/// Maps the rows of `state` of one build or domain and kind: all, or that of one object. Waits.
pub fn rows<T>(build: i64, kind: Kind, object: Option<u32>, mut take: impl FnMut(Stored<'_>) -> T) -> Vec<T> {
    let key = [Equal::Int8(build), Equal::Int2(kind as i16), Equal::Oid(object.unwrap_or(0).into())];
    let mut found = Vec::new();
    let key = &key[..2 + usize::from(object.is_some())];
    scan_patiently(tables::STATE, STATE_INDEX, key, |row| found.push(take(Stored(row))));
    found
}

/// The address and the description of a table's blob in a build. Waits.
pub fn table(build: i64, table: Oid) -> Option<(Address, Result<Described, Damage>)> {
    let object = table.to_u32();
    let take = |row: Stored<'_>| (Address { build, kind: Kind::Table, object, stamp: row.stamp() }, row.describe());
    rows(build, Kind::Table, Some(object), take).pop()
}

pub(super) fn scan_patiently(table: &CStr, index: &CStr, key: &[Equal], visit: impl FnMut(&Row)) {
    lock_for_reading(table, index);
    _ = scan(table, Some(index), key, visit);
}

/// With the locks in hand, nobody can be in the way.
fn lock_for_reading(table: &CStr, index: &CStr) {
    [table, index].into_iter().filter_map(tables::find).for_each(|id| locks::table(id, pg_sys::AccessShareLock));
}

/// Visits the rows of a table: all, or those whose leading columns in `index` are `key`.
pub(super) fn scan(table: &CStr, index: Option<&CStr>, key: &[Equal], visit: impl FnMut(&Row)) -> Result<(), Busy> {
    let Some(table) = tables::find(table) else { return Ok(()) };
    let table = Relation::open_briefly(table).ok_or(Busy)?;
    let index = index.and_then(tables::find).map(|index| Relation::open_briefly(index).ok_or(Busy)).transpose()?;
    if tables::is_genuine(table.id()) && index.is_some() != key.is_empty() {
        heap::scan(&table, index.as_ref(), key, visit);
    }
    Ok(())
}

/// A table's blob in private memory, verified.
pub struct Whole {
    pub blob: Blob,
    pub described: Described,
    pub built_at: i64,
}

impl Whole {
    /// `None` if the build has no state of the table. Waits.
    pub fn read(build: i64, table: Oid) -> Option<Result<Self, Damage>> {
        let (blob, built_at) =
            rows(build, Kind::Table, Some(table.to_u32()), |row| (row.blob(), row.built_at())).pop()?;
        Some(format::verify(&blob).and_then(Described::new).map(|described| Self { blob, described, built_at }))
    }

    pub fn table(&self) -> Table<'_> {
        Table::new(&self.described.table, &self.blob)
    }
}
