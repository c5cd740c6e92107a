//! The addresses of the rows that an index has for some keys.

use super::heap::{Heap, Tid};
use super::{Limits, gin};
use crate::pg::optimizer::expression::Constant;
use crate::pg::optimizer::index::{Index, IndexKey, Test};
use crate::pg::process::out_of_memory;
use crate::pg::version;
use pgrx::PgRelation;
use pgrx::pg_sys::{self, Datum};

pub struct IndexScan {
    index: PgRelation,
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
            let (info, index) = (index, PgRelation::with_lock(index.id(), pg_sys::NoLock as i32));
            let snapshot = &raw mut pg_sys::SnapshotSelfData;
            let scan = match info.is_gin() {
                true => version::begin_bitmap_scan(index.as_ptr(), snapshot, keys.len()),
                false => version::begin_index_scan(heap.table.as_ptr(), index.as_ptr(), snapshot, keys.len()),
            };
            // Entries that are known to be dead would be skipped within one call, however many.
            (*scan).ignore_killed_tuples = false;
            Self { index, scan, keys, info, needs_recheck: false }
        }
    }

    /// Adds the addresses for a value of each key's operand, dead rows' too. Returns whether that was all
    /// of them. A B-tree and a GIN index keep to the pages. Another kind may read itself whole to find a row.
    pub fn search(&mut self, values: &[Constant], limits: Limits, tids: &mut Vec<Tid>) -> bool {
        assert_eq!(values.len(), self.keys.len(), "each key has a value");
        for (key, value) in self.keys.iter_mut().zip(values) {
            let Some(datum) = value.datum() else { return true };
            key.sk_argument = datum;
        }
        let _uncounted = Uncounted::new(self.index.as_ptr());
        // SAFETY: the keys are copied, and each has a value of its operand's type until the search ends.
        unsafe {
            pg_sys::index_rescan(self.scan, self.keys.as_mut_ptr(), self.keys.len() as i32, std::ptr::null_mut(), 0);
            if self.info.is_gin() {
                return gin::is_bounded(self.scan, &self.keys, limits)
                    && gin::read(self.scan, limits.entries, tids, &mut self.needs_recheck);
            }
        }
        self.read_in_turn(limits, tids)
    }

    fn read_in_turn(&mut self, limits: Limits, tids: &mut Vec<Tid>) -> bool {
        unsafe extern "C-unwind" {
            // Declared again without pgrx's guard, which would cost more than the call.
            fn index_getnext_tid(scan: pg_sys::IndexScanDesc, direction: i32) -> pg_sys::ItemPointer;
        }
        // SAFETY: the scan was started. The loop has nothing to drop, so an error may jump out of it.
        unsafe {
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
                while tids.len() < limits.entries && super::pages_read() < limits.last_page {
                    let Some(tid) = index_getnext_tid(self.scan, 1).as_ref() else { return true };
                    out_of_memory::push(tids, Tid(*tid));
                    self.needs_recheck |= (*self.scan).xs_recheck;
                }
                false
            })
        }
    }
}

impl Drop for IndexScan {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: the scan is this value's. After an error, whoever catches it releases what the scan holds.
            unsafe { pg_sys::index_endscan(self.scan) };
        }
    }
}

/// While this lives, the index's use is not counted. A DBA tells unused indexes by those counts.
struct Uncounted(pg_sys::Relation, (bool, *mut pg_sys::PgStat_TableStatus));

impl Uncounted {
    fn new(index: pg_sys::Relation) -> Self {
        // SAFETY: the index stays open, and is as it would be with `track_counts` off.
        unsafe {
            let counting = ((*index).pgstat_enabled, (*index).pgstat_info);
            ((*index).pgstat_enabled, (*index).pgstat_info) = (false, std::ptr::null_mut());
            Self(index, counting)
        }
    }
}

impl Drop for Uncounted {
    fn drop(&mut self) {
        // SAFETY: puts both fields back.
        unsafe { ((*self.0).pgstat_enabled, (*self.0).pgstat_info) = self.1 };
    }
}
