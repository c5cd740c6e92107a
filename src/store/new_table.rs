//! Stores a table's blob, with its links to domains and its rows in `members`.

use super::origin::Origin;
use super::write::NewRow;
use super::{Address, Kind, domains, read, tables};
use crate::pg::process::server;
use crate::pg::schema::catalog;
use crate::pg::storage::heap::Equal;
use pgrx::pg_sys::Oid;

/// A table's new blob.
pub struct NewTable<'t> {
    pub build: i64,
    pub table: Oid,
    pub is_home: bool,
    /// The table and all that inherit from it.
    pub family: &'t [Oid],
    pub origin: &'t Origin,
    pub blob: &'t [u8],
    pub built_at: i64,
}

impl NewTable<'_> {
    /// Links the table to its domains. Links to any others stay until [`domains::unlink`].
    pub fn put(&self) {
        let Self { build, table, .. } = *self;
        let address = Address { build, kind: Kind::Table, object: table.to_u32(), stamp: server::random_id() };
        NewRow { built_at: self.built_at, ..NewRow::new(address, table, self.blob) }.put();
        self.origin.domains.iter().for_each(|key| domains::link(key.layout, build, table));

        let writer = tables::writer(tables::MEMBERS);
        for &relation in self.family {
            read::scan_patiently(
                tables::MEMBERS,
                read::MEMBERS_INDEX,
                &[Equal::Oid(relation), Equal::Int8(build)],
                |row| {
                    writer.delete(row.place(), true);
                },
            );
            writer.insert(&[relation.into(), build.into(), table.into(), address.stamp.into(), self.is_home.into()]);
            catalog::invalidate(relation);
        }
        writer.finish();
    }
}
