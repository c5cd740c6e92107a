//! Reads rows under the active snapshot: straight from a table's pages, or from a query.

use super::snapshot;
use crate::pg::data::cells::Typed;
use crate::pg::data::text;
use crate::pg::entry::guard::guard;
use crate::pg::process::memory::Scratch;
use crate::pg::schema::relation::Relation;
use crate::pg::version;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary as boundary;
use pgrx::pg_sys::{self, Oid, ScanOptions};
use std::ops::Range;
use std::panic::{self, AssertUnwindSafe};
use std::ptr::{null, null_mut};

unsafe extern "C-unwind" {
    // Declared again without pgrx's guard, so that one guard covers all rows.
    fn slot_getsomeattrs_int(slot: *mut pg_sys::TupleTableSlot, attnum: i32);
}

/// One row. Its columns are counted as the caller listed them.
#[derive(Clone, Copy)]
pub struct Tuple<'s> {
    values: *const pg_sys::Datum,
    nulls: *const bool,
    /// The attribute number in those arrays and the type of each column. Number 0 reads as NULL.
    columns: &'s [(i16, Oid)],
}

impl<'s> Tuple<'s> {
    /// # Safety
    /// For `'s`, the slot holds a row that has these attributes, which were extracted.
    #[inline]
    unsafe fn of_slot(slot: *mut pg_sys::TupleTableSlot, columns: &'s [(i16, Oid)]) -> Self {
        // SAFETY: the caller's promise.
        unsafe { Self { values: (*slot).tts_values, nulls: (*slot).tts_isnull, columns } }
    }

    /// `None` for NULL.
    #[inline]
    pub fn get(self, column: usize) -> Option<Typed<'s>> {
        let (number, type_id) = self.columns[column];
        let index = (number as usize).checked_sub(1)?;
        // SAFETY: the row has this attribute, of this type.
        unsafe { (!*self.nulls.add(index)).then(|| Typed::new(*self.values.add(index), type_id)) }
    }
}

/// Goes through a table's rows in their order, from the first page.
pub struct TableScan<'s> {
    table: &'s Relation,
    method: &'s pg_sys::TableAmRoutine,
    scan: pg_sys::TableScanDesc,
    slot: *mut pg_sys::TupleTableSlot,
    columns: &'s [(i16, Oid)],
    last_column: i16,
    /// `None` unless the table is a heap.
    pages: Option<u32>,
    memory: &'s Scratch,
}

/// `columns` are attribute numbers with their types; one that the table lacks reads as NULL. Only
/// if it `is_counted` does the scan show in the statistics, once for each start. `None` for a
/// relation without rows of its own.
pub fn of_table<T>(
    table: &Relation,
    columns: &[(i16, Oid)],
    is_counted: bool,
    work: impl FnOnce(&mut TableScan<'_>) -> T,
) -> Option<T> {
    let relation = table.pointer();
    // SAFETY: the table is open, and an access method's functions are static.
    let method = unsafe { (*relation).rd_tableam.as_ref()? };
    let (begin, end) = method.scan_begin.zip(method.scan_end)?;
    let kind = if is_counted { ScanOptions::SO_TYPE_SEQSCAN } else { ScanOptions::SO_TYPE_TIDRANGESCAN };
    // Without SO_ALLOW_SYNC, the scan starts at the first page.
    let flags = kind | ScanOptions::SO_ALLOW_STRAT | ScanOptions::SO_ALLOW_PAGEMODE;
    let (columns, memory, pages) = (&table.present(columns)[..], &Scratch::new(), table.heap_pages());
    let last_column = columns.iter().map(|column| column.0).max().unwrap_or(0);
    // SAFETY: the access method's own sequence of calls. After an error, the abort releases the buffers.
    snapshot::with_active(|snapshot| unsafe {
        let slot = memory.run(|| pg_sys::table_slot_create(relation, null_mut()));
        let scan = memory.run(|| boundary(|| begin(relation, snapshot, 0, null_mut(), null_mut(), flags)));
        let result = work(&mut TableScan { table, method, scan, slot, columns, last_column, pages, memory });
        pg_sys::ExecDropSingleTupleTableSlot(slot);
        boundary(|| end(scan));
        Some(result)
    })
}

impl TableScan<'_> {
    /// Starts again on those of these pages that the heap has. False if it has none of them.
    pub fn restart_on(&mut self, pages: &Range<u32>) -> bool {
        // A scan that is told to go past the last page starts again at the first.
        let end = pages.end.min(self.pages.expect("the table is a heap"));
        if pages.start >= end {
            return false;
        }
        let again = self.method.scan_rescan.expect("a heap can be scanned again");
        // SAFETY: a heap's scan, which gets its limits before its first row.
        self.memory.run(|| unsafe {
            boundary(|| again(self.scan, null_mut(), false, false, false, false));
            pg_sys::heap_setscanlimits(self.scan, pages.start, end - pages.start);
        });
        true
    }

    pub fn prefetch(&self, page: u32) {
        if self.pages.is_some_and(|pages| page < pages) {
            // SAFETY: the heap has this page.
            unsafe { pg_sys::PrefetchBuffer(self.table.pointer(), pg_sys::ForkNumber::MAIN_FORKNUM, page) };
        }
    }

    /// Visits each remaining row for whose page `choose` returns something. The others cost little.
    #[inline]
    pub fn visit<T: Copy>(&mut self, choose: &mut impl FnMut(u32) -> Option<T>, visit: &mut impl FnMut(Tuple<'_>, T)) {
        let Self { scan, slot, columns, last_column, .. } = *self;
        let Some(next) = self.method.scan_getnextslot else { return };
        // SAFETY: the slot is the scan's, and keeps its row until the next call. An error may jump out
        // of the loop, which has nothing to drop. A panic must not, so it is carried over the boundary.
        let outcome = self.memory.run(|| unsafe {
            boundary(|| {
                while next(scan, pg_sys::ScanDirection::ForwardScanDirection, slot) {
                    let block = (*slot).tts_tid.ip_blkid;
                    let page = u32::from(block.bi_hi) << 16 | u32::from(block.bi_lo);
                    let Some(chosen) = panic::catch_unwind(AssertUnwindSafe(|| choose(page)))? else { continue };
                    if (*slot).tts_nvalid < last_column {
                        slot_getsomeattrs_int(slot, last_column.into());
                    }
                    panic::catch_unwind(AssertUnwindSafe(|| visit(Tuple::of_slot(slot, columns), chosen)))?;
                }
                Ok(())
            })
        });
        outcome.unwrap_or_else(|payload| panic::resume_unwind(payload));
    }
}

/// Visits each row of a SELECT as the executor makes it, so that none waits in memory.
pub fn of_query(sql: &str, visit: &mut dyn FnMut(Tuple<'_>)) {
    #[repr(C)]
    struct Receiver<'r> {
        callbacks: pg_sys::DestReceiver,
        columns: &'r [(i16, Oid)],
        visit: &'r mut dyn FnMut(Tuple<'_>),
    }
    unsafe extern "C-unwind" fn receive(slot: *mut pg_sys::TupleTableSlot, to: *mut pg_sys::DestReceiver) -> bool {
        // SAFETY: the executor passes a row of the query and the `Receiver`. This frame has nothing to drop.
        unsafe {
            let Receiver { columns, visit, .. } = &mut *to.cast::<Receiver<'_>>();
            if ((*slot).tts_nvalid as usize) < columns.len() {
                slot_getsomeattrs_int(slot, columns.len() as i32);
            }
            guard(|| visit(Tuple::of_slot(slot, columns)));
        }
        true
    }
    let (sql, options) = (text::to_c(sql), pg_sys::CURSOR_OPT_NO_SCROLL as i32);
    // SAFETY: SPI's own sequence of calls, for a cursor, which has a descriptor and no parallel workers.
    snapshot::with_active(|_| unsafe {
        pg_sys::SPI_connect();
        let cursor =
            pg_sys::SPI_cursor_open_with_args(null(), sql.as_ptr(), 0, null_mut(), null_mut(), null(), true, options);
        let descriptor = (*cursor).tupDesc;
        let types = (0..(*descriptor).natts as usize).map(|i| version::attribute(descriptor, i).atttypid);
        let columns: Vec<(i16, Oid)> = (1..).zip(types).collect();
        let callbacks = pg_sys::DestReceiver { receiveSlot: Some(receive), ..*pg_sys::None_Receiver };
        let mut receiver = Receiver { callbacks, columns: &columns, visit };
        let (forward, all) = (pg_sys::FetchDirection::FETCH_FORWARD, std::ffi::c_long::MAX);
        pg_sys::PortalRunFetch(cursor, forward, all, (&raw mut receiver).cast());
        pg_sys::SPI_cursor_close(cursor);
        pg_sys::SPI_finish();
    });
}
