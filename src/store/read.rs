//! Reads the state for the planner: no SQL, no privileges, and no waiting for locks.

use super::{Address, Kind, Membership, tables};
use crate::pg::schema::relation::Relation;
use crate::pg::storage::heap::{self, Equal, Row};
use pgrx::pg_sys::Oid;
use std::ffi::CStr;
use tkhist_core::format::Blob;

/// The state's tables are locked by someone else.
pub struct Busy;

/// Empty where the extension does not exist.
pub fn memberships(table: Oid) -> Result<Vec<Membership>, Busy> {
    let mut found = Vec::new();
    scan(c"members", Some(c"members_pkey"), &[Equal::Oid(table)], |row| {
        if let (Some(build), Some(root), Some(stamp)) = (row.field(2).int(), row.field(3).oid(), row.field(4).int()) {
            let address = Address { build, kind: Kind::Table, object: root.to_u32(), stamp };
            found.push(Membership { address, is_home: row.field(5).bool() });
        }
    })?;
    Ok(found)
}

pub struct Stored<'r> {
    row: &'r Row,
    pub bytes: usize,
    pub is_committed: bool,
}

impl Stored<'_> {
    pub fn blob(&self) -> Blob {
        Blob::copy_of(self.row.field(8).bytes().unwrap_or_default())
    }
}

/// `None` if the blob was replaced or dropped meanwhile.
pub fn blob<T>(address: Address, mut take: impl FnMut(Stored<'_>) -> T) -> Result<Option<T>, Busy> {
    let mut result = None;
    let key = [Equal::Int8(address.build), Equal::Int2(address.kind as i16), Equal::Oid(address.object.into())];
    scan(c"state", Some(c"state_pkey"), &key, |row| {
        if row.field(4).int() == Some(address.stamp) {
            result = Some(take(Stored {
                row,
                bytes: row.field(6).int().unwrap_or(0).max(0) as usize,
                is_committed: row.is_committed(),
            }));
        }
    })?;
    Ok(result)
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
