//! Lists the tables that have state, without reading the bulk of it.

use super::origin::Described;
use super::{Address, Kind, tables};
use crate::pg::data::value::Value;
use tkhist_core::format::{self, Damage};

pub struct Surveyed {
    pub address: Address,
    /// With its share of the domains.
    pub bytes: i64,
    pub built_at: Value,
    pub is_home: bool,
}

/// Every table's blob, by build and table.
pub fn all() -> Vec<Surveyed> {
    let rows = tables::query(
        "SELECT s.build, s.object, s.stamp, s.total, s.built_at, coalesce(m.is_home, false)
         FROM (SELECT build, kind, object, stamp, built_at, sum(bytes) OVER (PARTITION BY build, root) AS total
               FROM tkhist_internal.state WHERE kind IN (1, 2)) s
         LEFT JOIN tkhist_internal.members m ON (m.relation, m.build) = (s.object, s.build)
         WHERE s.kind = 1 ORDER BY s.build, s.object",
        &[],
    );
    let surveyed = |row: &Vec<Value>| {
        let address =
            Address { build: row[0].int()?, kind: Kind::Table, object: row[1].oid()?.to_u32(), stamp: row[2].int()? };
        Some(Surveyed { address, bytes: row[3].int()?, built_at: row[4].clone(), is_home: row[5].bool() })
    };
    rows.iter().filter_map(surveyed).collect()
}

/// Reads only the two ends of a table's blob, so its checksum is not verified.
pub fn describe(address: Address) -> Result<Described, Damage> {
    describe_kind(address, Kind::Table as i16)
}

/// As [`describe`], for a version of the table's blob that is kept under another kind.
pub(super) fn describe_kind(address: Address, kind: i16) -> Result<Described, Damage> {
    let slice = |start: i64, length: usize| {
        let sql =
            "SELECT substring(data, CASE WHEN $3::int > 0 THEN $3 ELSE greatest(length(data) + $3 + 1, 1) END, $4::int)
                   FROM tkhist_internal.state WHERE (build, kind, object) = ($1::int8, $5::int2, $2::oid)";
        let rows = tables::query(
            sql,
            &[address.build.into(), i64::from(address.object).into(), start.into(), length.into(), kind.into()],
        );
        rows.first().and_then(|row| row[0].bytes()).unwrap_or_default().to_vec()
    };
    let mut header = slice(1, format::HEADER_BYTES);
    loop {
        let length = format::description_bytes(&header)?;
        let end = slice(-(length as i64), length);
        // A rebuild that commits between the two reads changes the header's checksum.
        let earlier = std::mem::replace(&mut header, slice(1, format::HEADER_BYTES));
        if earlier == header {
            return Described::new(format::describe(&[header, end].concat())?);
        }
    }
}
