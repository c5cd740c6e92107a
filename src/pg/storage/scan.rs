//! Reads the rows of one table under the active snapshot: straight from its pages, or through SQL.

use crate::pg::data::cells::Typed;
use crate::pg::data::text;
use crate::pg::process::memory::Scratch;
use crate::pg::schema::catalog;
use crate::pg::schema::relation::Relation;
use pgrx::pg_sys::{self, Oid};
use std::ops::Range;

/// Rows between two checks for a cancel, and two resets of the memory that values expand into.
const BATCH_ROWS: usize = 256;
/// The system is told of a sample's pages this many runs ahead, since it cannot guess them.
const PREFETCHED_RUNS: usize = 16;

/// One row. Its columns are counted as the caller listed them.
pub struct Tuple<'s> {
    pub(super) values: *const pg_sys::Datum,
    pub(super) nulls: *const bool,
    /// The attribute number in those arrays and the type of each column. Number 0 reads as NULL.
    pub(super) columns: &'s [(i16, Oid)],
}

impl<'s> Tuple<'s> {
    /// # Safety
    /// The slot holds a row that has these attributes, which were extracted.
    #[inline]
    unsafe fn of_slot(slot: *mut pg_sys::TupleTableSlot, columns: &'s [(i16, Oid)]) -> Self {
        // SAFETY: the caller's promise.
        unsafe { Self { values: (*slot).tts_values, nulls: (*slot).tts_isnull, columns } }
    }

    /// `None` for NULL.
    #[inline]
    pub fn get(&self, column: usize) -> Option<Typed<'_>> {
        let (number, type_id) = self.columns[column];
        let index = (number as usize).checked_sub(1)?;
        // SAFETY: the row has this attribute, of this type.
        unsafe { (!*self.nulls.add(index)).then(|| Typed::new(*self.values.add(index), type_id)) }
    }
}

/// The columns, with number 0 for each that the table does not have with that type.
fn present(table: &Relation, columns: &[(i16, Oid)]) -> Vec<(i16, Oid)> {
    let forms = table.attributes();
    let has = |number: i16, type_id: Oid| {
        forms.get((number as usize).wrapping_sub(1)).is_some_and(|form| !form.attisdropped && form.atttypid == type_id)
    };
    columns.iter().map(|&(number, type_id)| (if has(number, type_id) { number } else { 0 }, type_id)).collect()
}

/// Visits the rows on these `pages` of a heap, or else all rows, in the table's order. `columns`
/// are attribute numbers with their types. `choose` gets each row's page, and must not panic. A row
/// for which it returns nothing is skipped at little cost.
pub fn from_pages<T: Copy>(
    table: &Relation,
    columns: &[(i16, Oid)],
    pages: Option<&[Range<u32>]>,
    mut choose: impl FnMut(u32) -> Option<T>,
    visit: &mut impl FnMut(Tuple<'_>, T),
) {
    unsafe extern "C-unwind" {
        // Declared again without pgrx's guard, so that one guard covers both calls for a row.
        fn slot_getsomeattrs_int(slot: *mut pg_sys::TupleTableSlot, attnum: i32);
    }
    // Each run starts the scan again, which the statistics would count as one more sequential scan.
    let kind = match pages {
        Some([_, _, ..]) => pg_sys::ScanOptions::SO_TYPE_TIDRANGESCAN,
        _ => pg_sys::ScanOptions::SO_TYPE_SEQSCAN,
    };
    // Without SO_ALLOW_SYNC, the scan starts at the first page.
    let flags = kind | pg_sys::ScanOptions::SO_ALLOW_STRAT | pg_sys::ScanOptions::SO_ALLOW_PAGEMODE;
    let columns = &present(table, columns)[..];
    let (scratch, last) = (Scratch::new(), columns.iter().map(|column| column.0).max().unwrap_or(0));
    // A scan that is told to go past the last page starts again at the first.
    let runs: Vec<Option<Range<u32>>> = match pages.zip(table.heap_pages()) {
        Some((runs, end)) => {
            runs.iter().map(|run| run.start..run.end.min(end)).filter(|run| !run.is_empty()).map(Some).collect()
        }
        None => vec![None],
    };
    // SAFETY: the table access method's own sequence of calls, on an open table, each under a
    // guard. Only a heap gets limits. After an error, the abort releases the scan's buffers.
    unsafe {
        let (relation, null) = (table.pointer(), std::ptr::null_mut());
        let Some(method) = (*relation).rd_tableam.as_ref() else { return };
        let (Some(begin), Some(again), Some(next), Some(end)) =
            (method.scan_begin, method.scan_rescan, method.scan_getnextslot, method.scan_end)
        else {
            return;
        };
        let (snapshot, slot) = (pg_sys::GetActiveSnapshot(), pg_sys::table_slot_create(relation, std::ptr::null_mut()));
        let scan =
            pg_sys::ffi::pg_guard_ffi_boundary(|| begin(relation, snapshot, 0, null, std::ptr::null_mut(), flags));
        let mut advance = || {
            while next(scan, pg_sys::ScanDirection::ForwardScanDirection, slot) {
                let block = (*slot).tts_tid.ip_blkid;
                let Some(chosen) = choose(u32::from(block.bi_hi) << 16 | u32::from(block.bi_lo)) else { continue };
                if (*slot).tts_nvalid < last {
                    slot_getsomeattrs_int(slot, last.into());
                }
                return Some(chosen);
            }
            None
        };
        let mut count = 0;
        for (i, run) in runs.iter().enumerate() {
            if let Some(Some(ahead)) = runs.get(i + PREFETCHED_RUNS) {
                pg_sys::PrefetchBuffer(relation, pg_sys::ForkNumber::MAIN_FORKNUM, ahead.start);
            }
            if let Some(run) = run {
                pg_sys::ffi::pg_guard_ffi_boundary(|| again(scan, null, false, false, false, false));
                pg_sys::heap_setscanlimits(scan, run.start, run.end - run.start);
            }
            while let Some(chosen) = pg_sys::ffi::pg_guard_ffi_boundary(&mut advance) {
                scratch.run(|| visit(Tuple::of_slot(slot, columns), chosen));
                count += 1;
                if count % BATCH_ROWS == 0 {
                    scratch.reset();
                    pg_sys::check_for_interrupts!();
                }
            }
        }
        pg_sys::ExecDropSingleTupleTableSlot(slot);
        pg_sys::ffi::pg_guard_ffi_boundary(|| end(scan));
    }
}

/// For a foreign table, or `share` of the blocks of a table that is not a heap.
pub fn through_sql(part: &Relation, wanted: &[(i16, Oid)], share: f64, visit: &mut dyn FnMut(Tuple<'_>)) {
    let wanted = present(part, wanted);
    let name = |&(number, _): &(i16, Oid)| {
        catalog::column_name(part.id(), number).map_or_else(|| "NULL".to_owned(), |name| text::quote(&name))
    };
    let columns: Vec<String> = wanted.iter().map(name).collect();
    // Each table has a seed of its own, or tables in the same order would show the same keys.
    let seed = tkhist_core::key::from_bytes(catalog::table_name(part.id()).as_bytes()) as u16;
    let sample = if share < 1.0 {
        format!(" TABLESAMPLE SYSTEM ({}) REPEATABLE ({seed})", share * 100.0)
    } else {
        String::new()
    };
    let sql =
        text::to_c(&format!("SELECT {} FROM ONLY {}{sample}", columns.join(", "), catalog::qualified_name(part.id())));
    let positions: Vec<(i16, Oid)> = (1..).zip(wanted.iter().map(|column| column.1)).collect();
    let scratch = Scratch::new();
    // SAFETY: SPI's own sequence of calls. Each batch is visited before it is freed.
    unsafe {
        let null = std::ptr::null_mut();
        pg_sys::SPI_connect();
        let options = pg_sys::CURSOR_OPT_NO_SCROLL as i32;
        let cursor = pg_sys::SPI_cursor_open_with_args(
            std::ptr::null(),
            sql.as_ptr(),
            0,
            null,
            null.cast(),
            std::ptr::null(),
            true,
            options,
        );
        let slot = pg_sys::MakeSingleTupleTableSlot(
            pg_sys::CreateTupleDescCopy((*cursor).tupDesc),
            &raw const pg_sys::TTSOpsHeapTuple,
        );
        loop {
            pg_sys::SPI_cursor_fetch(cursor, true, BATCH_ROWS as _);
            let (batch, count) = (pg_sys::SPI_tuptable, pg_sys::SPI_processed as usize);
            for i in 0..count {
                pg_sys::ExecStoreHeapTuple(*(*batch).vals.add(i), slot, false);
                if let Some(&(last, _)) = positions.last() {
                    pg_sys::slot_getsomeattrs_int(slot, last.into());
                }
                scratch.run(|| visit(Tuple::of_slot(slot, &positions)));
            }
            scratch.reset();
            pg_sys::SPI_freetuptable(batch);
            if count == 0 {
                break;
            }
        }
        pg_sys::SPI_cursor_close(cursor);
        pg_sys::SPI_finish();
    }
}
