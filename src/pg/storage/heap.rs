//! Reads and writes the extension's own heaps as PostgreSQL does its catalogs.
//!
//! This works on materialized views too, which SQL cannot change. No privilege is checked.

use crate::pg::data::value::Value;
use crate::pg::schema::relation::Relation;
use pgrx::pg_sys::{self, Datum, Oid};

/// A value for a column of an index.
#[derive(Clone, Copy)]
pub enum Equal {
    Int2(i16),
    Int8(i64),
    Oid(Oid),
}

pub struct Row {
    tuple: pg_sys::HeapTuple,
    descriptor: pg_sys::TupleDesc,
}

impl Row {
    /// Columns count from 1. One that the row lacks reads as NULL.
    pub fn field(&self, number: i32) -> Value {
        // SAFETY: the datum has the type that the descriptor names.
        self.datum(number)
            .map_or(Value::Null, |datum| unsafe { Value::read(datum, pg_sys::SPI_gettypeid(self.descriptor, number)) })
    }

    /// Whether a transaction other than this one wrote the row, which has then committed.
    pub fn is_committed(&self) -> bool {
        // SAFETY: a heap tuple has a header.
        unsafe { !pg_sys::TransactionIdIsCurrentTransactionId((*(*self.tuple).t_data).t_choice.t_heap.t_xmin) }
    }

    fn datum(&self, number: i32) -> Option<Datum> {
        let mut is_null = true;
        // SAFETY: the tuple has this descriptor, and the number is checked.
        let datum = unsafe { pg_sys::SPI_getbinval(self.tuple, self.descriptor, number, &mut is_null) };
        (!is_null).then_some(datum)
    }
}

/// Visits the latest committed rows and this transaction's. With a B-tree `index` of the table, only
/// those whose leading columns in it are `key`. Takes no predicate locks.
pub fn scan(table: &Relation, index: Option<&Relation>, key: &[Equal], mut visit: impl FnMut(&Row)) {
    let mut keys = vec![pg_sys::ScanKeyData::default(); if index.is_some() { key.len() } else { 0 }];
    // SAFETY: both relations are open and locked throughout, each function compares values that are
    // passed by value, and a tuple is used only until the next is fetched.
    unsafe {
        for (position, (entry, &equal)) in keys.iter_mut().zip(key).enumerate() {
            let (function, value): (u32, Datum) = match equal {
                Equal::Int2(value) => (pg_sys::F_INT2EQ, value.into()),
                Equal::Int8(value) => (pg_sys::F_INT8EQ, value.into()),
                Equal::Oid(value) => (pg_sys::F_OIDEQ, value.into()),
            };
            let form = &*(*index.expect("keys need an index").pointer()).rd_index;
            let column = form.indkey.values.as_slice(form.indnatts as usize)[position];
            pg_sys::ScanKeyInit(entry, column, pg_sys::BTEqualStrategyNumber as u16, function.into(), value);
        }
        let scan = pg_sys::systable_beginscan(
            table.pointer(),
            index.map_or(pg_sys::InvalidOid, Relation::id),
            index.is_some(),
            &raw mut pg_sys::SnapshotSelfData,
            keys.len() as i32,
            keys.as_mut_ptr(),
        );
        while let Some(tuple) = pg_sys::systable_getnext(scan).as_mut() {
            visit(&Row { tuple, descriptor: (*table.pointer()).rd_att });
        }
        pg_sys::systable_endscan(scan);
    }
}
