//! The addresses of the rows that an index has for some keys.

use super::heap::{Heap, Tid};
use super::{Limits, gin, gist};
use crate::pg::optimizer::expression::{Constant, Parameter};
use crate::pg::optimizer::index::{Index, IndexKey, ScanEntry};
use crate::pg::process::memory::Context;
use crate::pg::process::out_of_memory;
use crate::pg::version;
use crate::pg::xact::reading::Reading;
use pgrx::PgRelation;
use pgrx::pg_sys::{self, Datum, Oid};

pub struct IndexScan<'r> {
    index: PgRelation,
    /// The scan points to it.
    _table: PgRelation,
    memory: Context<'r>,
    scan: pg_sys::IndexScanDesc,
    keys: Vec<pg_sys::ScanKeyData>,
    operands: Vec<Parameter>,
    method: pg_sys::Oid,
    /// Whether some row that was found may fail the keys.
    pub needs_recheck: bool,
}

impl<'r> IndexScan<'r> {
    /// `keys` are this index's own, in the order of its columns, and `heap` is its table.
    pub fn open<'p: 'r>(heap: &Heap<'r, 'p>, index: Index<'p>, keys: &[IndexKey]) -> Self {
        // SAFETY: the planner has locked the index.
        let index = unsafe { PgRelation::with_lock(index.id(), pg_sys::NoLock as i32) };
        Self::begin(heap.table.clone(), index, keys, heap.memory)
    }

    /// Likewise for the index of a finished plan, which it locks as the executor is about to.
    pub fn of_plan(_: &'r Reading, index: Oid, keys: &[IndexKey], memory: Context<'r>) -> Self {
        // SAFETY: the plan's tables are locked.
        unsafe {
            let index = PgRelation::with_lock(index, pg_sys::AccessShareLock as i32);
            Self::begin(PgRelation::with_lock((*index.rd_index).indrelid, pg_sys::NoLock as i32), index, keys, memory)
        }
    }

    fn begin(table: PgRelation, index: PgRelation, keys: &[IndexKey], memory: Context<'r>) -> Self {
        assert!(keys.iter().all(|key| key.entry.index == index.oid()), "the keys are this index's");
        let operands = keys.iter().map(|key| Parameter::new(key.entry.subtype)).collect();
        // SAFETY: both are open. `search` gives each key its value.
        memory.run(|| unsafe {
            let scan_key = |&IndexKey { entry, .. }: &IndexKey| {
                let ScanEntry { column, flags, strategy, subtype, collation, function, .. } = entry;
                let (mut key, value) = (pg_sys::ScanKeyData::default(), Datum::null());
                pg_sys::ScanKeyEntryInitialize(
                    &mut key,
                    flags as i32,
                    column,
                    strategy,
                    subtype,
                    collation,
                    function,
                    value,
                );
                key
            };
            let keys: Vec<_> = keys.iter().map(scan_key).collect();
            let (method, snapshot) = ((*index.rd_rel).relam, &raw mut pg_sys::SnapshotSelfData);
            let scan = match method == pg_sys::GIN_AM_OID {
                true => version::begin_bitmap_scan(index.as_ptr(), snapshot, keys.len()),
                false => version::begin_index_scan(table.as_ptr(), index.as_ptr(), snapshot, keys.len()),
            };
            // Entries that are known to be dead would be skipped within one call, however many.
            (*scan).ignore_killed_tuples = false;
            Self { index, _table: table, memory, scan, keys, operands, method, needs_recheck: false }
        })
    }

    /// Adds the addresses for a value of each key's operand, dead rows' too. Returns whether that was all
    /// of them. B-tree, GIN and GiST keep to the pages. Another kind may read itself whole to find a row.
    pub fn search(&mut self, values: &[Constant], limits: Limits, tids: &mut Vec<Tid>) -> bool {
        assert_eq!(values.len(), self.keys.len(), "each key has a value");
        for ((key, operand), value) in self.keys.iter_mut().zip(&self.operands).zip(values) {
            let Some(datum) = value.datum() else { return true };
            let has_flag = |flag: u32| key.sk_flags as u32 & flag != 0;
            // SAFETY: a catalog lookup.
            let element = || unsafe { pg_sys::get_base_element_type(value.type_id()) };
            let type_id = if has_flag(pg_sys::SK_SEARCHARRAY) { element() } else { value.type_id() };
            assert!(has_flag(pg_sys::SK_ISNULL) || operand.takes(type_id), "the value has the operand's type");
            key.sk_argument = datum;
        }
        let _uncounted = Uncounted::new(&self.index);
        // SAFETY: the keys are copied, and each has a value of its operand's type until the search ends.
        self.memory.run(|| unsafe {
            pg_sys::index_rescan(self.scan, self.keys.as_mut_ptr(), self.keys.len() as i32, std::ptr::null_mut(), 0);
            match self.method {
                pg_sys::GIN_AM_OID => {
                    gin::is_bounded(self.scan, &self.keys, limits)
                        && gin::read(self.scan, limits.entries, tids, &mut self.needs_recheck)
                }
                pg_sys::GIST_AM_OID => gist::read(self.scan, limits, tids, &mut self.needs_recheck),
                _ => self.read_in_turn(limits, tids),
            }
        })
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

impl Drop for IndexScan<'_> {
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
    fn new(index: &PgRelation) -> Self {
        let index = index.as_ptr();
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
