//! Writes rows of `state`. Every session learns of a change when it commits.
//!
//! The caller holds the lock of each build whose rows it changes.

use super::{Address, Kind, read, tables};
use crate::pg::data::value::Value;
use crate::pg::process::server;
use pgrx::pg_sys::Oid;

/// A row of `state` to be written.
pub struct NewRow<'d> {
    pub address: Address,
    /// The table that its bytes count toward in the status.
    pub root: Oid,
    pub bytes: usize,
    pub built_at: i64,
    pub data: &'d [u8],
}

impl<'d> NewRow<'d> {
    pub fn new(address: Address, root: Oid, data: &'d [u8]) -> Self {
        Self { address, root, bytes: data.len(), built_at: server::now(), data }
    }

    /// Takes the place of any earlier version.
    pub fn put(self) {
        delete(self.address.build, self.address.kind, Some(self.address.object), true);
        self.insert();
    }

    pub(super) fn insert(self) {
        let Address { build, kind, object, stamp } = self.address;
        let key = [build.into(), (kind as i16).into(), Oid::from(object).into(), stamp.into()];
        let rest = [self.root.into(), self.bytes.into(), self.built_at.into(), Value::Bytes(self.data.to_vec())];
        tables::insert(tables::STATE, &key.into_iter().chain(rest).collect::<Vec<_>>());
    }
}

/// Deletes the rows of `state` of one kind: all, or that of one object. False if there were none, or
/// if another transaction was first.
pub fn delete(build: i64, kind: Kind, object: Option<u32>, wait: bool) -> bool {
    let places = read::rows(build, kind, object, |row| row.0.place());
    if places.is_empty() {
        return false;
    }
    let writer = tables::writer(tables::STATE);
    let deleted = places.iter().filter(|&&place| writer.delete(place, wait)).count();
    writer.finish();
    deleted == places.len()
}
