//! The table `changes`: the keys of tracked rows, from their commit until a fold takes them.
//!
//! Writers only append, so none waits for another, and a row counts exactly if its transaction does.

use super::tables;
use crate::pg::data::value::Value;
use crate::pg::process::{locks, server};
use crate::pg::schema::activity;
use crate::pg::schema::catalog;
use crate::pg::schema::relation::Relation;
use crate::pg::storage::heap::Writer;
use crate::pg::xact::transaction;
use pgrx::pg_sys::{self, Oid};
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

pub struct Appender(Oid, Writer);

impl Appender {
    /// Never waits. `None` if the extension is gone, or DDL on the log is in the way.
    pub fn open() -> Option<Self> {
        let table = tables::find(tables::CHANGES).filter(|&table| locks::try_table(table, pg_sys::RowExclusiveLock))?;
        // Taking the lock may have brought the news that the table was dropped.
        catalog::class(table)?;
        Some(Self(table, tables::is_genuine(table).then(|| Writer::open(table))??))
    }

    /// About how many rows wait in the log.
    pub fn backlog(&self) -> i64 {
        let [inserted, _, _, deleted] = activity::change_counters(self.0);
        inserted - deleted
    }

    pub fn append(&self, source: Source, changes: &Changes, mut row_count: f64) {
        for piece in changes.encode_pieces(PIECE_BYTES) {
            self.1.insert(&[
                source.build.into(),
                source.layout.into(),
                // Each insert moves the WAL on, so this orders the rows.
                server::wal_position().into(),
                transaction::full_id().into(),
                std::mem::take(&mut row_count).into(),
                source.root.into(),
                source.part.into(),
                Value::Bytes(piece),
            ]);
        }
    }
}

fn is_empty() -> bool {
    Relation::open(tables::require(tables::CHANGES)).is_none_or(|log| log.heap_pages() == Some(0))
}

/// What waits in the log for one table.
pub struct Pending {
    pub build: i64,
    pub root: Oid,
    pub changed_rows: f64,
    pub log_rows: i64,
}

pub fn pending() -> Vec<Pending> {
    if is_empty() {
        return Vec::new();
    }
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

/// Deletes a build's rows for these tables, and visits them in the order in which they were written.
pub fn take(build: i64, roots: &[Oid], mut visit: impl FnMut(Source, Changes)) {
    loop {
        let rows = tables::delete(
            tables::CHANGES,
            "SELECT ctid, root, part, layout, data::bytea FROM tkhist_internal.changes
             WHERE build = $1 AND root = ANY ($2) ORDER BY position LIMIT $3",
            &[build.into(), roots.iter().copied().collect(), BATCH_ROWS.into()],
            true,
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

/// Deletes a table's rows for the changes that a scan saw, and for no others. `seen` holds each part
/// with the snapshot that it was read under.
pub fn discard_seen(build: i64, root: Oid, seen: &[(Oid, Value)]) {
    if !is_empty() {
        tables::delete(
            tables::CHANGES,
            "SELECT c.ctid FROM tkhist_internal.changes c
             JOIN ROWS FROM (unnest($3::oid[]), unnest($4::text[])) s (part, snapshot) USING (part)
             WHERE build = $1 AND root = $2
               AND (pg_visible_in_snapshot(writer, snapshot::pg_snapshot) OR writer = pg_current_xact_id_if_assigned())",
            &[build.into(), root.into(), seen.iter().map(|part| part.0).collect(), seen.iter().map(|part| part.1.clone()).collect()],
            true,
        );
    }
}

/// Deletes the rows for tables that their build no longer covers: those of `builds`, or else of all.
pub fn discard_orphans(builds: Option<&[i64]>) {
    if !is_empty() {
        tables::delete(
            tables::CHANGES,
            "SELECT ctid FROM tkhist_internal.changes c WHERE coalesce(build = ANY ($1), true)
             AND NOT EXISTS (SELECT FROM tkhist_internal.members m WHERE (m.relation, m.build) = (c.root, c.build))",
            &[builds.map_or(Value::Null, |builds| builds.iter().copied().collect())],
            false,
        );
    }
}
