//! Reads and writes the extension's own heaps as PostgreSQL does its catalogs.
//!
//! This works on materialized views too, which SQL cannot change. No privilege is checked.

use crate::pg::data::value::Value;
use crate::pg::schema::relation::Relation;
use crate::pg::{nodes::list, version};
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

    /// Part of a column of bytes that are stored uncompressed. The rest is not read.
    pub fn slice(&self, number: i32, start: usize, length: usize) -> Vec<u8> {
        // SAFETY: the datum is a varlena, and the slice is a plain one that is copied and then freed.
        self.varlena(number).map_or_else(Vec::new, |datum| unsafe {
            let slice = pg_sys::pg_detoast_datum_slice(datum.cast_mut_ptr(), start as i32, length as i32);
            let bytes = pgrx::varlena::varlena_to_byte_slice(slice).to_vec();
            pg_sys::pfree(slice.cast());
            bytes
        })
    }

    /// The bytes in a column of variable length.
    pub fn length(&self, number: i32) -> usize {
        // SAFETY: the datum is a varlena.
        self.varlena(number).map_or(0, |datum| unsafe { pg_sys::toast_raw_datum_size(datum) } - pg_sys::VARHDRSZ)
    }

    pub fn place(&self) -> Place {
        // SAFETY: the tuple is valid during the visit.
        Place(unsafe { (*self.tuple).t_self })
    }

    fn varlena(&self, number: i32) -> Option<Datum> {
        // SAFETY: a column that has a value is in the descriptor.
        self.datum(number)
            .filter(|_| number > 0 && unsafe { version::attribute(self.descriptor, number as usize - 1) }.attlen == -1)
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
    // SAFETY: both relations are open, locked and checked to be what the scan takes them for. Each
    // function compares values that are passed by value, and a tuple is used until the next is fetched.
    unsafe {
        assert!(is_heap(table), "the table is a heap");
        let form = index.and_then(|index| (*index.pointer()).rd_index.as_ref());
        let is_btree = |index: &Relation| index.class().relam == pg_sys::BTREE_AM_OID;
        assert!(
            index.is_none_or(|index| is_btree(index) && form.is_some_and(|form| form.indrelid == table.id())),
            "the index is a B-tree of the table"
        );
        for (position, (entry, &equal)) in keys.iter_mut().zip(key).enumerate() {
            let (function, value): (u32, Datum) = match equal {
                Equal::Int2(value) => (pg_sys::F_INT2EQ, value.into()),
                Equal::Int8(value) => (pg_sys::F_INT8EQ, value.into()),
                Equal::Oid(value) => (pg_sys::F_OIDEQ, value.into()),
            };
            let form = form.expect("keys need an index");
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

fn is_heap(table: &Relation) -> bool {
    // SAFETY: reads an open relation.
    unsafe { (*table.pointer()).rd_tableam == pg_sys::GetHeapamTableAmRoutine() }
}

/// Whether the type reads its input as `bytea` does, so that any bytes are a value of it.
fn takes_any_bytes(type_id: Oid) -> bool {
    let (mut input, mut parameter) = (pg_sys::InvalidOid, pg_sys::InvalidOid);
    // SAFETY: catalog lookups, which fill their arguments.
    unsafe {
        pg_sys::getTypeInputInfo(type_id, &mut input, &mut parameter);
        let [theirs, byteas] = [input, pg_sys::F_BYTEAIN.into()].map(|function| {
            let mut info = pg_sys::FmgrInfo::default();
            pg_sys::fmgr_info(function, &mut info);
            info.fn_addr.map(|address| address as usize)
        });
        theirs == byteas
    }
}

/// Where a row lies. It holds while the table is locked and a snapshot that saw the row is active.
#[derive(Clone, Copy)]
pub struct Place(pg_sys::ItemPointerData);

impl Place {
    /// From a `ctid` that SQL returned.
    pub fn of(ctid: &Value) -> Option<Self> {
        let (block, offset) = ctid.text()?.strip_prefix('(')?.strip_suffix(')')?.split_once(',')?;
        // To read the invalid block would extend the table.
        let block = block.parse().ok().filter(|&block| block != pg_sys::InvalidBlockNumber)?;
        let mut place = pg_sys::ItemPointerData::default();
        pgrx::itemptr::item_pointer_set_all(&mut place, block, offset.parse().ok()?);
        Some(Self(place))
    }
}

/// A heap that is locked for writing. It has no triggers or constraints, and only indexes on columns.
pub struct Writer(Relation);

impl Writer {
    pub fn open(table: Oid) -> Option<Self> {
        crate::pg::process::locks::table(table, pg_sys::RowExclusiveLock);
        Relation::open(table).filter(is_heap).map(Self)
    }

    /// Logical decoding does not get the row, whatever the output plugin. Bytes suit a column whose
    /// type is `bytea` or a copy of it.
    pub fn insert(&self, values: &[Value]) {
        let (table, forms) = (self.0.pointer(), self.0.attributes());
        assert_eq!(forms.len(), values.len(), "the table has its own columns");
        let scratch = crate::pg::process::memory::Scratch::new();
        let datums = scratch.run(|| {
            let datum = |(value, form): (&Value, &pg_sys::FormData_pg_attribute)| {
                value.to_datum(if value.bytes().is_some() && takes_any_bytes(form.atttypid) {
                    pg_sys::BYTEAOID
                } else {
                    form.atttypid
                })
            };
            values.iter().zip(&forms).map(datum).collect::<Vec<_>>()
        });
        let mut nulls: Vec<bool> = datums.iter().map(Option::is_none).collect();
        let mut datums: Vec<Datum> = datums.iter().map(|datum| datum.unwrap_or(Datum::null())).collect();
        // SAFETY: each datum was made for its column, and an index gets those of its own columns.
        scratch.run(|| unsafe {
            let tuple = pg_sys::heap_form_tuple((*table).rd_att, datums.as_mut_ptr(), nulls.as_mut_ptr());
            let (command, options) = (pg_sys::GetCurrentCommandId(true), pg_sys::TABLE_INSERT_NO_LOGICAL as i32);
            pg_sys::heap_insert(table, tuple, command, options, std::ptr::null_mut());
            for id in list::oids(pg_sys::RelationGetIndexList(table)) {
                let index = pg_sys::index_open(id, pg_sys::RowExclusiveLock as i32);
                let (form, info) = (&*(*index).rd_index, pg_sys::BuildIndexInfo(index));
                let columns =
                    form.indkey.values.as_slice(form.indnatts as usize).iter().map(|&number| number as usize - 1);
                let (mut keys, mut key_nulls): (Vec<Datum>, Vec<bool>) = columns.map(|i| (datums[i], nulls[i])).unzip();
                let check = if form.indisunique {
                    pg_sys::IndexUniqueCheck::UNIQUE_CHECK_YES
                } else {
                    pg_sys::IndexUniqueCheck::UNIQUE_CHECK_NO
                };
                if form.indisready {
                    let (keys, key_nulls) = (keys.as_mut_ptr(), key_nulls.as_mut_ptr());
                    pg_sys::index_insert(index, keys, key_nulls, &raw mut (*tuple).t_self, table, check, false, info);
                }
                pg_sys::index_close(index, pg_sys::NoLock as i32);
            }
        });
    }

    /// False if there is no such row, if another transaction has deleted it, or without `wait` is
    /// deleting it.
    pub fn delete(&self, Place(mut place): Place, wait: bool) -> bool {
        let mut failure = pg_sys::TM_FailureData::default();
        let (mut tuple, mut buffer) = (pg_sys::HeapTupleData { t_self: place, ..Default::default() }, 0);
        // SAFETY: the fetch proves that a row lies there, and its pin keeps the row from being pruned.
        unsafe {
            let (table, none) = (self.0.pointer(), std::ptr::null_mut());
            if !pg_sys::heap_fetch(table, &raw mut pg_sys::SnapshotAnyData, &mut tuple, &mut buffer, false) {
                return false;
            }
            let command = pg_sys::GetCurrentCommandId(true);
            let result = pg_sys::heap_delete(table, &raw mut place, command, none, wait, &mut failure, false);
            pg_sys::ReleaseBuffer(buffer);
            result == pg_sys::TM_Result::TM_Ok
        }
    }

    /// Lets the statements that follow see what was written.
    pub fn finish(self) {
        drop(self);
        // SAFETY: ends a command within the transaction.
        unsafe { pg_sys::CommandCounterIncrement() }
    }
}
