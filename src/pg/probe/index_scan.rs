//! The addresses of the rows that an index has for some keys.

use super::gin;
use super::heap::{Heap, Tid};
use crate::pg::optimizer::expression::Constant;
use crate::pg::optimizer::index::{Index, IndexKey, Test};
use crate::pg::version;
use crate::pg::xact::deadline;
use pgrx::pg_sys::{self, Datum};
use std::time::Duration;

/// The processor time for one search of an index that is no B-tree.
const SEARCH_TIME: Duration = Duration::from_millis(3);
/// Lets a search that is near its next row stop by itself, and keep what it has found.
const SPARE_PAGES: i64 = 8;

pub struct IndexScan {
    index: pg_sys::Relation,
    scan: pg_sys::IndexScanDesc,
    keys: Vec<pg_sys::ScanKeyData>,
    info: Index,
    /// Whether some row that was found may fail the keys.
    pub needs_recheck: bool,
}

impl IndexScan {
    /// `keys` are this index's own, in the order of its columns, and `heap` is its table.
    pub fn open(heap: &Heap, index: Index, keys: &[IndexKey]) -> Self {
        let entry = |key: &IndexKey| {
            let mut entry = pg_sys::ScanKeyData::default();
            let flags = match key.test {
                Test::IsNull => pg_sys::SK_ISNULL | pg_sys::SK_SEARCHNULL,
                Test::Any(_) => pg_sys::SK_SEARCHARRAY,
                Test::Operand(_) | Test::Is(_) => 0,
            };
            let (column, value) = (key.column as i16 + 1, Datum::null());
            // SAFETY: fills in the entry, whose value `start` supplies.
            unsafe {
                pg_sys::ScanKeyEntryInitialize(
                    &mut entry,
                    flags as i32,
                    column,
                    key.strategy,
                    key.subtype,
                    key.collation,
                    key.function,
                    value,
                );
            }
            entry
        };
        let keys: Vec<_> = keys.iter().map(entry).collect();
        // SAFETY: the planner has locked the index.
        unsafe {
            let (info, index) = (index, pg_sys::index_open(index.id(), pg_sys::NoLock as i32));
            let snapshot = &raw mut pg_sys::SnapshotSelfData;
            let scan = match info.is_gin() {
                true => version::begin_bitmap_scan(index, snapshot, keys.len()),
                false => version::begin_index_scan(heap.table, index, snapshot, keys.len()),
            };
            // Entries that are known to be dead would be skipped within one call, however many.
            (*scan).ignore_killed_tuples = false;
            Self { index, scan, keys, info, needs_recheck: false }
        }
    }

    /// Starts again, with a value for each key's operand. Returns false if NULL rules out any match.
    pub fn start(&mut self, values: &[Constant]) -> bool {
        assert_eq!(values.len(), self.keys.len(), "each key has a value");
        for (key, value) in self.keys.iter_mut().zip(values) {
            let Some(datum) = value.datum() else { return false };
            key.sk_argument = datum;
        }
        // SAFETY: the keys are copied, and each has a value of its operand's type.
        unsafe {
            pg_sys::index_rescan(self.scan, self.keys.as_mut_ptr(), self.keys.len() as i32, std::ptr::null_mut(), 0)
        };
        true
    }

    /// Adds addresses, dead rows' too, until there are `most` or the backend has read `last_page`
    /// pages in all. Returns whether the scan came to its end.
    pub fn read(&mut self, most: usize, last_page: i64, tids: &mut Vec<Tid>) -> bool {
        if self.info.is_btree() {
            return self.read_in_turn(most, last_page, tids);
        }
        // Any other kind may read many pages before it finds a row.
        deadline::watch(last_page + SPARE_PAGES, SEARCH_TIME, || match self.info.is_gin() {
            // SAFETY: the scan was started, as a bitmap scan.
            true => unsafe {
                gin::is_bounded(self.index, &self.keys, last_page - super::pages_read())
                    && gin::read(self.scan, most, tids, &mut self.needs_recheck)
            },
            false => self.read_in_turn(most, last_page, tids),
        })
    }

    fn read_in_turn(&mut self, most: usize, last_page: i64, tids: &mut Vec<Tid>) -> bool {
        unsafe extern "C-unwind" {
            // Declared again without pgrx's guard, which would cost more than the call.
            fn index_getnext_tid(scan: pg_sys::IndexScanDesc, direction: i32) -> pg_sys::ItemPointer;
        }
        // SAFETY: the scan was started. The loop has nothing to drop, so an error may jump out of it.
        unsafe {
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
                while tids.len() < most && super::pages_read() < last_page {
                    let Some(tid) = index_getnext_tid(self.scan, 1).as_ref() else { return true };
                    tids.push(Tid(*tid));
                    self.needs_recheck |= (*self.scan).xs_recheck;
                }
                false
            })
        }
    }
}

impl Drop for IndexScan {
    fn drop(&mut self) {
        // SAFETY: both are this value's own. While an error unwinds, the abort releases them instead.
        unsafe {
            if !std::thread::panicking() {
                pg_sys::index_endscan(self.scan);
                pg_sys::index_close(self.index, pg_sys::NoLock as i32);
            }
        }
    }
}
