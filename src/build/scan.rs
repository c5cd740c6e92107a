//! Reads the rows of one part of a table: straight from its pages where possible, and through SQL
//! for a foreign table or a block sample.

use crate::pg::data::text;
use crate::pg::process::memory::Scratch;
use crate::pg::schema::catalog;
use crate::pg::schema::relation::Relation;
use pgrx::pg_sys::{self, Datum};

/// Rows between two checks for a cancel, and two resets of the memory that values expand into.
const BATCH_ROWS: usize = 256;

/// One row. Its columns are counted as the caller of [`rows`] listed them.
pub struct Tuple<'s> {
    slot: *mut pg_sys::TupleTableSlot,
    /// The attribute number in the slot of each column.
    numbers: &'s [i16],
}

impl Tuple<'_> {
    /// `None` for NULL. The datum lives until the next row.
    #[inline]
    pub fn get(&self, column: usize) -> Option<Datum> {
        let number = self.numbers[column];
        // SAFETY: the slot holds a row that has this attribute, which was extracted.
        unsafe {
            let index = number as usize - 1;
            (!*(*self.slot).tts_isnull.add(index)).then(|| *(*self.slot).tts_values.add(index))
        }
    }
}

/// Visits `share` of the part's rows under the active snapshot, in the same order every time.
/// `numbers` are the part's own attribute numbers.
pub fn rows(part: &Relation, numbers: &[i16], share: f64, visit: &mut dyn FnMut(Tuple<'_>)) {
    if part.kind() == pg_sys::RELKIND_FOREIGN_TABLE || share < 1.0 {
        through_sql(part, numbers, share, visit);
    } else {
        from_pages(part, numbers, visit);
    }
}

fn from_pages(part: &Relation, numbers: &[i16], visit: &mut dyn FnMut(Tuple<'_>)) {
    unsafe extern "C-unwind" {
        // Declared again without pgrx's guard, so that one guard covers both calls for a row.
        fn slot_getsomeattrs_int(slot: *mut pg_sys::TupleTableSlot, attnum: i32);
    }
    // Without SO_ALLOW_SYNC, the scan starts at the first page.
    let flags = pg_sys::ScanOptions::SO_TYPE_SEQSCAN
        | pg_sys::ScanOptions::SO_ALLOW_STRAT
        | pg_sys::ScanOptions::SO_ALLOW_PAGEMODE;
    let (scratch, last) = (Scratch::new(), numbers.iter().copied().max().unwrap_or(0));
    // SAFETY: the table access method's own sequence of calls, on an open table, each under a
    // guard. After an error, the abort releases the scan's buffers.
    unsafe {
        let (relation, null) = (part.pointer(), std::ptr::null_mut());
        let method = &*(*relation).rd_tableam;
        let (Some(begin), Some(next), Some(end)) = (method.scan_begin, method.scan_getnextslot, method.scan_end) else {
            return;
        };
        let (snapshot, slot) = (pg_sys::GetActiveSnapshot(), pg_sys::table_slot_create(relation, std::ptr::null_mut()));
        let scan =
            pg_sys::ffi::pg_guard_ffi_boundary(|| begin(relation, snapshot, 0, null, std::ptr::null_mut(), flags));
        let advance = || {
            let found = next(scan, pg_sys::ScanDirection::ForwardScanDirection, slot);
            if found && (*slot).tts_nvalid < last {
                slot_getsomeattrs_int(slot, last.into());
            }
            found
        };
        let mut count = 0;
        while pg_sys::ffi::pg_guard_ffi_boundary(advance) {
            scratch.run(|| visit(Tuple { slot, numbers }));
            count += 1;
            if count % BATCH_ROWS == 0 {
                scratch.reset();
                pg_sys::check_for_interrupts!();
            }
        }
        pg_sys::ExecDropSingleTupleTableSlot(slot);
        pg_sys::ffi::pg_guard_ffi_boundary(|| end(scan));
    }
}

fn through_sql(part: &Relation, numbers: &[i16], share: f64, visit: &mut dyn FnMut(Tuple<'_>)) {
    let name = |&number: &i16| text::quote(&catalog::column_name(part.id(), number).unwrap_or_default());
    let columns: Vec<String> = numbers.iter().map(name).collect();
    // Each table has a seed of its own, or tables in the same order would show the same keys.
    let seed = tkhist_core::key::from_bytes(catalog::table_name(part.id()).as_bytes()) as u16;
    let sample = if share < 1.0 {
        format!(" TABLESAMPLE SYSTEM ({}) REPEATABLE ({seed})", share * 100.0)
    } else {
        String::new()
    };
    let sql =
        text::to_c(&format!("SELECT {} FROM ONLY {}{sample}", columns.join(", "), catalog::qualified_name(part.id())));
    let positions: Vec<i16> = (1..).take(numbers.len()).collect();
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
                if let Some(&last) = positions.last() {
                    pg_sys::slot_getsomeattrs_int(slot, last.into());
                }
                scratch.run(|| visit(Tuple { slot, numbers: &positions }));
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
