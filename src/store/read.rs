//! Reads the state for the planner: no SQL, no privileges, and no waiting for locks.

use super::{Address, Kind, Membership, tables};
use crate::pg::data::value::Value;
use crate::pg::schema::relation::Relation;
use pgrx::pg_sys::{self, Datum, Oid};
use std::ffi::CStr;
use tkhist_core::format::Blob;

/// The state's tables are locked by someone else.
pub struct Busy;

/// Empty where the extension does not exist.
pub fn memberships(table: Oid) -> Result<Vec<Membership>, Busy> {
    let mut found = Vec::new();
    scan(c"members", c"members_pkey", &[(pg_sys::F_OIDEQ, table.into())], |row| {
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
    let key = [
        (pg_sys::F_INT8EQ, address.build.into()),
        (pg_sys::F_INT2EQ, (address.kind as i16).into()),
        (pg_sys::F_OIDEQ, address.object.into()),
    ];
    scan(c"state", c"state_pkey", &key, |row| {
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

struct Row {
    tuple: pg_sys::HeapTuple,
    descriptor: pg_sys::TupleDesc,
}

impl Row {
    fn field(&self, number: i32) -> Value {
        let mut is_null = true;
        // SAFETY: the tuple has this descriptor, and a column that it lacks reads as NULL.
        unsafe {
            let datum = pg_sys::SPI_getbinval(self.tuple, self.descriptor, number, &mut is_null);
            if is_null { Value::Null } else { Value::read(datum, pg_sys::SPI_gettypeid(self.descriptor, number)) }
        }
    }

    fn is_committed(&self) -> bool {
        // SAFETY: a visible row was written by this transaction, or else by a committed one.
        unsafe { !pg_sys::TransactionIdIsCurrentTransactionId((*(*self.tuple).t_data).t_choice.t_heap.t_xmin) }
    }
}

/// Visits the rows whose leading columns equal `key`, given as equality function and value.
fn scan(table: &CStr, index: &CStr, key: &[(u32, Datum)], mut visit: impl FnMut(&Row)) -> Result<(), Busy> {
    let Some((table, index)) = tables::find(table).zip(tables::find(index)) else { return Ok(()) };
    let (table, index) = (Relation::open_briefly(table).ok_or(Busy)?, Relation::open_briefly(index).ok_or(Busy)?);
    if !tables::is_genuine(table.id()) {
        return Ok(());
    }
    let mut keys = vec![pg_sys::ScanKeyData::default(); key.len()];
    // SAFETY: both relations are open and locked throughout, and a tuple is used only until the
    // next is fetched. `SnapshotSelf` sees the latest commits, and takes no predicate locks that
    // could fail a serializable transaction.
    unsafe {
        for ((entry, &(function, value)), column) in keys.iter_mut().zip(key).zip(1..) {
            pg_sys::ScanKeyInit(entry, column, pg_sys::BTEqualStrategyNumber as u16, function.into(), value);
        }
        let snapshot = &raw mut pg_sys::SnapshotSelfData;
        let scan = pg_sys::systable_beginscan(
            table.pointer(),
            index.id(),
            true,
            snapshot,
            keys.len() as i32,
            keys.as_mut_ptr(),
        );
        while let Some(tuple) = pg_sys::systable_getnext(scan).as_mut() {
            visit(&Row { tuple, descriptor: (*table.pointer()).rd_att });
        }
        pg_sys::systable_endscan(scan);
    }
    Ok(())
}
