//! What a fold keeps in `state` beside the blobs that are served: the blobs as they were built,
//! and each table's changes since. All rows of a connected component have one stamp.

use super::origin::Described;
use super::{Address, Kind, survey, tables, write};
use crate::pg::data::value::Value;
use pgrx::pg_sys::Oid;
use tkhist_core::format::{Blob, Damage};

/// Added to a blob's kind for its version as built.
const AS_BUILT: i16 = 2;
const CHANGES: i16 = 5;

/// The served blob of a table of a build.
pub fn address(build: i64, table: Oid) -> Option<Address> {
    let rows = tables::query(
        "SELECT stamp FROM tkhist_internal.state WHERE (build, kind, object) = ($1::int8, 1::int2, $2::oid)",
        &[build.into(), table.into()],
    );
    Some(Address { build, kind: Kind::Table, object: table.to_u32(), stamp: rows.first()?[0].int()? })
}

/// The served blobs of a build's tables.
pub fn tables(build: i64) -> Vec<Address> {
    let sql = "SELECT object, stamp FROM tkhist_internal.state WHERE build = $1 AND kind = 1 ORDER BY object";
    let address = |row: &Vec<Value>| {
        Some(Address { build, kind: Kind::Table, object: row[0].oid()?.to_u32(), stamp: row[1].int()? })
    };
    tables::query(sql, &[build.into()]).iter().filter_map(address).collect()
}

/// The description of a table as it was built, without its checksum verified.
pub fn describe_as_built(address: Address) -> Result<Described, Damage> {
    survey::describe_kind(address, Kind::Table as i16 + AS_BUILT).or_else(|_| survey::describe(address))
}

/// The tables and domains that share their slots.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Component {
    pub build: i64,
    pub stamp: i64,
}

impl Component {
    pub fn address(self, kind: Kind, object: u32) -> Address {
        Address { build: self.build, kind, object, stamp: self.stamp }
    }

    /// The blobs of one kind as they were built, by object. The first call sets them aside.
    pub fn as_built(self, kind: Kind) -> Vec<(u32, Blob)> {
        let parameters = [self.build.into(), self.stamp.into(), (kind as i16).into(), (kind as i16 + AS_BUILT).into()];
        tables::query(
            "INSERT INTO tkhist_internal.state
             SELECT build, $4::int2, object, stamp, root, bytes, built_at, data FROM tkhist_internal.state s
             WHERE build = $1 AND stamp = $2 AND kind = $3
               AND NOT EXISTS (SELECT FROM tkhist_internal.state b WHERE (b.build, b.kind, b.object) = (s.build, $4, s.object))",
            &parameters,
        );
        let rows = tables::query(
            "SELECT object, data FROM tkhist_internal.state WHERE build = $1 AND stamp = $2 AND kind = $3 ORDER BY object",
            &[self.build.into(), self.stamp.into(), parameters[3].clone()],
        );
        rows.into_iter().filter_map(|row| Some((row[0].oid()?.to_u32(), Blob::copy_of(row[1].bytes()?)))).collect()
    }

    /// Gives all of the component a new stamp, and tells every session.
    pub fn restamp(self) -> Self {
        let stamp = super::random_id();
        let parameters = [self.build.into(), self.stamp.into(), stamp.into()];
        tables::query("UPDATE tkhist_internal.state SET stamp = $3 WHERE build = $1 AND stamp = $2", &parameters);
        let sql = "UPDATE tkhist_internal.members SET stamp = $3 WHERE build = $1 AND stamp = $2 RETURNING relation";
        tables::query(sql, &parameters).iter().filter_map(|row| row[0].oid()).for_each(write::invalidate);
        Self { stamp, ..self }
    }

    /// Replaces a blob that is served. Call [`Self::restamp`] first.
    pub fn serve(self, kind: Kind, object: u32, blob: &[u8]) {
        tables::query(
            "UPDATE tkhist_internal.state SET bytes = $4, data = $5 WHERE build = $1 AND kind = $2 AND object = $3",
            &[
                self.build.into(),
                (kind as i16).into(),
                Oid::from(object).into(),
                blob.len().into(),
                Value::Bytes(blob.to_vec()),
            ],
        );
    }

    /// A table's encoded changes since the build, if any were folded.
    pub fn changes(self, table: Oid) -> Option<Vec<u8>> {
        let sql = "SELECT data FROM tkhist_internal.state WHERE build = $1 AND kind = $2 AND object = $3";
        match tables::query(sql, &[self.build.into(), CHANGES.into(), table.into()]).pop()?.pop()? {
            Value::Bytes(bytes) => Some(bytes),
            _ => None,
        }
    }

    pub fn put_changes(self, table: Oid, changes: Vec<u8>) {
        tables::query(
            "INSERT INTO tkhist_internal.state VALUES ($1, $2, $3, $4, $3, $5, clock_timestamp(), $6)
             ON CONFLICT (build, kind, object) DO UPDATE SET bytes = $5, data = $6",
            &[
                self.build.into(),
                CHANGES.into(),
                table.into(),
                self.stamp.into(),
                changes.len().into(),
                Value::Bytes(changes),
            ],
        );
    }
}
