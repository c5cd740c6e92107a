//! Lets other sessions see how far a build has come.

use super::plan::Job;
use crate::pg::data::value::Value;
use crate::pg::process::shared::Integers;
use crate::pg::process::{events, server};
use pgrx::pg_sys::Oid;
use std::cell::Cell;
use std::sync::Once;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use tkhist_core::build::Pass;

/// More builds than this at once run unseen.
const SLOTS: usize = 64;
const ROWS_BETWEEN_REPORTS: i64 = 4096;
const PHASES: [&str; 4] = ["finding joins", "counting keys", "sampling rows", "filling histograms"];

/// The process, which is 0 while the slot is free, and then the other columns of `tkhist_progress`.
type Slot = [AtomicI64; 8];
const PROCESS: usize = 0;
const DATABASE: usize = 1;
const SCHEMA: usize = 2;
const PHASE: usize = 3;
const TABLE: usize = 4;
const TABLES_DONE: usize = 5;
const TABLES_TOTAL: usize = 6;
const ROWS_READ: usize = 7;

static FIELDS: Integers<{ SLOTS * 8 }> = Integers::new(c"tkhist progress");

pub fn request() {
    FIELDS.request();
}

fn slots() -> &'static [Slot] {
    if FIELDS.is_shared() { FIELDS.all().as_chunks().0 } else { &[] }
}

/// A terminated backend drops nothing.
fn free_slots_at_exit() {
    static REGISTERED: Once = Once::new();
    let free = || {
        slots()
            .iter()
            .for_each(|slot| _ = slot[PROCESS].compare_exchange(server::process_id().into(), 0, Relaxed, Relaxed))
    };
    REGISTERED.call_once(|| events::on_exit(free));
}

pub struct Progress {
    slot: Option<&'static Slot>,
    rows_read: Cell<i64>,
}

impl Progress {
    pub fn start(schema: Oid) -> Self {
        free_slots_at_exit();
        let claim =
            |slot: &&Slot| slot[PROCESS].compare_exchange(0, server::process_id().into(), Relaxed, Relaxed).is_ok();
        let progress = Self { slot: slots().iter().find(claim), rows_read: Cell::new(0) };
        progress.set(DATABASE, server::database_id().to_u32().into());
        progress.set(SCHEMA, schema.to_u32().into());
        (PHASE..=ROWS_READ).for_each(|field| progress.set(field, 0));
        progress
    }

    fn set(&self, field: usize, value: i64) {
        self.slot.inspect(|slot| slot[field].store(value, Relaxed));
    }

    pub fn set_tables(&self, jobs: &[Job]) {
        self.set(TABLES_TOTAL, jobs.iter().map(|job| job.tables.len() as i64).sum());
    }

    pub fn start_scan(&self, table: Oid, pass: Pass) {
        self.set(TABLE, table.to_u32().into());
        self.set(PHASE, 1 + pass as i64);
    }

    #[inline]
    pub fn count_row(&self) {
        self.rows_read.set(self.rows_read.get() + 1);
        if self.rows_read.get() % ROWS_BETWEEN_REPORTS == 0 {
            self.set(ROWS_READ, self.rows_read.get());
        }
    }

    pub fn finish_table(&self) {
        self.slot.inspect(|slot| _ = slot[TABLES_DONE].fetch_add(1, Relaxed));
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.set(PROCESS, 0);
    }
}

crate::pg::entry::call::sql_function! {
    fn tkhist_progress_rows(call) {
        let row = |slot: &Slot| {
            let mut row: Vec<Value> = slot.iter().map(|field| field.load(Relaxed).into()).collect();
            row[PHASE] = PHASES.get(slot[PHASE].load(Relaxed) as usize).copied().into();
            row
        };
        call.returns_rows(slots().iter().filter(|slot| slot[PROCESS].load(Relaxed) != 0).map(row))
    }
}
