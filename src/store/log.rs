//! The table `changes`: the keys of tracked rows, from their commit until a fold takes them.
//!
//! Writers only append, so none waits for another, and a row counts exactly if its transaction does.

use super::tables;
use crate::pg::data::value::Value;
use crate::pg::process::locks;
use crate::pg::schema::relation;
use crate::pg::xact::transaction;
use pgrx::IntoDatum;
use pgrx::pg_sys::{self, Datum, Oid};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use tkhist_core::update::Changes;

/// A row of the log holds at most this many bytes of changes, which is too few to be toasted.
const PIECE_BYTES: usize = 1920;
/// A fold reads this many rows at a time.
const BATCH_ROWS: usize = 20_000;

/// Whose changes a row of the log holds.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Source {
    pub build: i64,
    pub root: Oid,
    /// The table that holds the rows: the root, a partition or a child.
    pub part: Oid,
    /// Stands for the columns and types that the keys were made from.
    pub layout: i64,
}

pub struct Appender(Oid);

impl Appender {
    /// Never waits. `None` if the extension is gone, or DDL on the log is in the way.
    pub fn open() -> Option<Self> {
        static LAST_GENUINE: AtomicU32 = AtomicU32::new(0);
        let table = tables::find(c"changes").filter(|&table| locks::try_table(table, pg_sys::RowExclusiveLock))?;
        // Taking the lock may have brought the news that the table was dropped.
        crate::pg::schema::catalog::class(table)?;
        (LAST_GENUINE.load(Relaxed) == table.to_u32() || tables::is_genuine(table)).then(|| {
            LAST_GENUINE.store(table.to_u32(), Relaxed);
            Self(table)
        })
    }

    /// About how many rows wait in the log.
    pub fn backlog(&self) -> i64 {
        let [inserted, _, _, deleted] = relation::change_counters(self.0);
        inserted - deleted
    }

    pub fn append(&self, source: Source, changes: &Changes, row_count: f64) {
        let mut row_count = row_count;
        // SAFETY: the table is locked and is the extension's own, whose columns these values match.
        // It has no index, trigger or constraint to maintain.
        unsafe {
            let table = pg_sys::table_open(self.0, pg_sys::NoLock as i32);
            for piece in changes.encode_pieces(PIECE_BYTES) {
                let data = piece.as_slice().into_datum().expect("bytes are not null");
                let mut values: [Datum; 8] = [
                    source.build.into(),
                    source.layout.into(),
                    // Each insert moves the WAL on, so this orders the rows.
                    pg_sys::GetXLogInsertRecPtr().into(),
                    pg_sys::GetTopFullTransactionId().value.into(),
                    std::mem::take(&mut row_count).to_bits().into(),
                    source.root.into(),
                    source.part.into(),
                    data,
                ];
                assert_eq!((*(*table).rd_att).natts as usize, values.len(), "the log has its own columns");
                let tuple = pg_sys::heap_form_tuple((*table).rd_att, values.as_mut_ptr(), [false; 8].as_mut_ptr());
                let slot = pg_sys::MakeSingleTupleTableSlot((*table).rd_att, &raw const pg_sys::TTSOpsHeapTuple);
                pg_sys::simple_table_tuple_insert(table, pg_sys::ExecStoreHeapTuple(tuple, slot, true));
                pg_sys::ExecDropSingleTupleTableSlot(slot);
                pg_sys::pfree(data.cast_mut_ptr());
            }
            pg_sys::table_close(table, pg_sys::NoLock as i32);
        }
    }
}

/// What waits in the log for one table.
pub struct Pending {
    pub build: i64,
    pub root: Oid,
    pub changed_rows: f64,
    pub log_rows: i64,
}

pub fn pending() -> Vec<Pending> {
    let sql = "SELECT build, root, sum(row_count), count(*) FROM tkhist_internal.changes GROUP BY 1, 2 ORDER BY 1, 2";
    let pending = |row: &Vec<Value>| {
        Some(Pending {
            build: row[0].int()?,
            root: row[1].oid()?,
            changed_rows: row[2].float()?,
            log_rows: row[3].int()?,
        })
    };
    tables::query(sql, &[]).iter().filter_map(pending).collect()
}

/// Deletes a build's rows, and visits them in the order in which they were written.
pub fn take(build: i64, mut visit: impl FnMut(Source, Changes)) {
    loop {
        let rows = tables::query(
            "WITH taken AS (
                 DELETE FROM tkhist_internal.changes WHERE ctid = ANY (ARRAY(
                     SELECT ctid FROM tkhist_internal.changes WHERE build = $1 ORDER BY position LIMIT $2))
                 RETURNING root, part, layout, data, position)
             SELECT * FROM taken ORDER BY position",
            &[build.into(), BATCH_ROWS.into()],
        );
        let read = |row: &Vec<Value>| {
            let source = Source { build, root: row[0].oid()?, part: row[1].oid()?, layout: row[2].int()? };
            Some((source, Changes::decode(row[3].bytes()?).ok()?))
        };
        rows.iter().filter_map(read).for_each(|(source, changes)| visit(source, changes));
        if rows.len() < BATCH_ROWS {
            return;
        }
    }
}

/// Deletes a build's rows for the changes that the active snapshot sees, and for no others.
pub fn discard_visible(build: i64) {
    tables::query(
        "DELETE FROM tkhist_internal.changes WHERE build = $1
         AND (pg_visible_in_snapshot(writer, $2::pg_snapshot) OR writer = pg_current_xact_id_if_assigned())",
        &[build.into(), transaction::active_snapshot()],
    );
}

/// Deletes these builds' rows for tables that they no longer cover.
pub fn discard_orphans(builds: &[i64]) {
    tables::query(
        "DELETE FROM tkhist_internal.changes c WHERE build = ANY ($1)
         AND NOT EXISTS (SELECT FROM tkhist_internal.members m WHERE (m.relation, m.build) = (c.root, c.build))",
        &[builds.iter().copied().collect()],
    );
}
