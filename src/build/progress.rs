//! Lets other sessions see how far a build has come.

use crate::pg::process::shared::Segment;
use pgrx::pg_sys::{self, Oid};
use std::cell::Cell;
use std::sync::Once;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use tkhist_core::build::Pass;

/// More builds than this at once run unseen.
const SLOTS: usize = 64;
const ROWS_BETWEEN_REPORTS: i64 = 4096;
const PHASES: [&str; 4] = ["finding joins", "counting keys", "sampling rows", "filling histograms"];

#[derive(Default)]
#[repr(C)]
struct Slot {
    /// 0 while the slot is free.
    process: AtomicI64,
    database: AtomicI64,
    schema: AtomicI64,
    phase: AtomicI64,
    table: AtomicI64,
    tables_done: AtomicI64,
    tables_total: AtomicI64,
    rows_read: AtomicI64,
}

static SEGMENT: Segment = Segment::new(c"tkhist progress");

pub fn request() {
    SEGMENT.request(size_of::<[Slot; SLOTS]>(), size_of::<[Slot; SLOTS]>());
}

fn slots() -> &'static [Slot] {
    // SAFETY: the segment holds the slots, whose atomics start as zeros.
    SEGMENT.base().map_or(&[], |base| unsafe { &*base.cast::<[Slot; SLOTS]>() })
}

/// A terminated backend drops nothing.
fn free_slots_at_exit() {
    #[pgrx::pg_guard]
    unsafe extern "C-unwind" fn on_exit(_code: i32, _argument: pg_sys::Datum) {
        // SAFETY: set once, when the backend starts.
        let process = unsafe { pg_sys::MyProcPid }.into();
        slots().iter().for_each(|slot| _ = slot.process.compare_exchange(process, 0, Relaxed, Relaxed));
    }
    static REGISTERED: Once = Once::new();
    // SAFETY: registers a callback that lives as long as the process.
    REGISTERED.call_once(|| unsafe { pg_sys::on_shmem_exit(Some(on_exit), pg_sys::Datum::null()) });
}

pub struct Progress {
    slot: Option<&'static Slot>,
    rows_read: Cell<i64>,
}

impl Progress {
    pub fn start(schema: Oid) -> Self {
        // SAFETY: set once, when the backend starts.
        let (process, database) = unsafe { (pg_sys::MyProcPid.into(), pg_sys::MyDatabaseId) };
        free_slots_at_exit();
        let claim = |slot: &&Slot| slot.process.compare_exchange(0, process, Relaxed, Relaxed).is_ok();
        let progress = Self { slot: slots().iter().find(claim), rows_read: Cell::new(0) };
        if let Some(slot) = progress.slot {
            slot.database.store(database.to_u32().into(), Relaxed);
            slot.schema.store(schema.to_u32().into(), Relaxed);
            for field in [&slot.phase, &slot.table, &slot.tables_done, &slot.tables_total, &slot.rows_read] {
                field.store(0, Relaxed);
            }
        }
        progress
    }

    pub fn set_tables(&self, total: usize) {
        self.slot.inspect(|slot| slot.tables_total.store(total as i64, Relaxed));
    }

    pub fn start_scan(&self, table: Oid, pass: Pass) {
        if let Some(slot) = self.slot {
            slot.table.store(table.to_u32().into(), Relaxed);
            slot.phase.store(1 + pass as i64, Relaxed);
        }
    }

    #[inline]
    pub fn count_row(&self) {
        self.rows_read.set(self.rows_read.get() + 1);
        if self.rows_read.get() % ROWS_BETWEEN_REPORTS == 0 {
            self.slot.inspect(|slot| slot.rows_read.store(self.rows_read.get(), Relaxed));
        }
    }

    pub fn finish_table(&self) {
        self.slot.inspect(|slot| _ = slot.tables_done.fetch_add(1, Relaxed));
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.slot.inspect(|slot| slot.process.store(0, Relaxed));
    }
}

crate::pg::entry::call::sql_function! {
    fn tkhist_progress_rows(call) {
        let row = |slot: &Slot| {
            let number = |field: &AtomicI64| field.load(Relaxed).into();
            let phase = PHASES.get(slot.phase.load(Relaxed) as usize).copied().into();
            let Slot { process, database, schema, table, tables_done, tables_total, rows_read, .. } = slot;
            let [process, database, schema, table, done, total, rows] =
                [process, database, schema, table, tables_done, tables_total, rows_read].map(number);
            vec![process, database, schema, phase, table, done, total, rows]
        };
        call.returns_rows(slots().iter().filter(|slot| slot.process.load(Relaxed) != 0).map(row))
    }
}
