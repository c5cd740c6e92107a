//! Lets other sessions see how far a build has come.

use super::plan::Job;
use crate::pg::data::value::Value;
use crate::pg::process::shared::Integers;
use crate::pg::process::{events, server};
use crate::pg::schema::role;
use pgrx::pg_sys::Oid;
use std::cell::Cell;
use std::sync::Once;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use tkhist_core::build::Pass;

/// More builds than this at once run unseen.
const SLOTS: usize = 64;
const ROWS_BETWEEN_REPORTS: i64 = 4096;
const PHASES: [&str; 4] = ["finding joins", "counting keys", "sampling rows", "filling histograms"];

/// The process, which is 0 while the slot is free, the other columns of `tkhist_progress`, and the
/// role that builds, which is 0 until the others are this build's.
type Slot = [AtomicI64; FIELDS_PER_SLOT];
const FIELDS_PER_SLOT: usize = 9;
const PROCESS: usize = 0;
const DATABASE: usize = 1;
const SCHEMA: usize = 2;
const PHASE: usize = 3;
const TABLE: usize = 4;
const TABLES_DONE: usize = 5;
const TABLES_TOTAL: usize = 6;
const ROWS_READ: usize = 7;
const ROLE: usize = 8;

static FIELDS: Integers<{ SLOTS * FIELDS_PER_SLOT }> = Integers::new(c"tkhist progress");

pub fn request() {
    FIELDS.request();
}

fn slots() -> &'static [Slot] {
    if FIELDS.is_shared() { FIELDS.all().as_chunks().0 } else { &[] }
}

/// A terminated backend drops nothing.
fn free_slots_at_exit() {
    static REGISTERED: Once = Once::new();
    let free_all =
        || slots().iter().filter(|slot| slot[PROCESS].load(SeqCst) == i64::from(server::process_id())).for_each(free);
    REGISTERED.call_once(|| events::on_exit(free_all));
}

fn free(slot: &Slot) {
    slot[ROLE].store(0, SeqCst);
    slot[PROCESS].store(0, SeqCst);
}

pub struct Progress {
    slot: Option<&'static Slot>,
    rows_read: Cell<i64>,
}

impl Progress {
    pub fn start(schema: Oid) -> Self {
        free_slots_at_exit();
        let claim =
            |slot: &&Slot| slot[PROCESS].compare_exchange(0, server::process_id().into(), SeqCst, SeqCst).is_ok();
        let progress = Self { slot: slots().iter().find(claim), rows_read: Cell::new(0) };
        progress.set(DATABASE, server::database_id().to_u32().into());
        progress.set(SCHEMA, schema.to_u32().into());
        (PHASE..=ROWS_READ).for_each(|field| progress.set(field, 0));
        progress.set(ROLE, role::current().to_u32().into());
        progress
    }

    fn set(&self, field: usize, value: i64) {
        self.slot.inspect(|slot| slot[field].store(value, SeqCst));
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
        self.slot.inspect(|slot| _ = slot[TABLES_DONE].fetch_add(1, SeqCst));
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.slot.into_iter().for_each(free);
    }
}

/// As in PostgreSQL's progress views, a role that may not watch the build sees its process and database.
fn shown(slot: &Slot) -> Option<Vec<Value>> {
    let builder = slot[ROLE].load(SeqCst);
    let mut row: Vec<Value> = slot[..ROLE].iter().map(|field| field.load(SeqCst).into()).collect();
    if builder == 0 || builder != slot[ROLE].load(SeqCst) {
        return None;
    }
    row[PHASE] = PHASES.get(row[PHASE].int()? as usize).copied().into();
    if !role::may_watch(Oid::from(builder as u32)) {
        row[SCHEMA..].fill(Value::Null);
    }
    Some(row)
}

crate::pg::entry::call::sql_function! {
    fn tkhist_progress_rows(call) {
        call.returns_rows(slots().iter().filter_map(shown))
    }
}
