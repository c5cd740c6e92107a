//! What the worker remembers from one visit to the next.

use super::write::{self, NewRow};
use super::{Address, Kind, read, tables};
use crate::pg::data::text;
use crate::pg::data::value::Value;
use crate::pg::process::server;
use pgrx::pg_sys::Oid;
use std::time::Duration;

/// Notes work on a build that began `took` ago, and that the next must wait for `rest`. `failures`
/// is the most attempts in a row that did not succeed for one of its tables.
pub fn record(build: i64, failures: i64, took: Duration, rest: Duration) {
    tables::delete(
        tables::ATTEMPTS,
        "SELECT ctid FROM tkhist_internal.attempts WHERE build = $1",
        &[build.into()],
        true,
    );
    let (started_at, not_before) = (server::now() - took.as_micros() as i64, server::now() + rest.as_micros() as i64);
    tables::insert(
        tables::ATTEMPTS,
        &[build.into(), started_at.into(), not_before.into(), failures.into(), Value::Null],
    );
}

/// The failures of a build's last attempt, and whether it is too early for the next.
pub fn last(build: i64) -> (i64, bool) {
    let sql = "SELECT failures, not_before > clock_timestamp() FROM tkhist_internal.attempts WHERE build = $1";
    tables::query(sql, &[build.into()]).first().map_or((0, false), |row| (row[0].int().unwrap_or(0), row[1].bool()))
}

/// Deletes what is remembered about builds that are gone.
pub fn discard_orphans() {
    let orphans = "build NOT IN (SELECT id FROM tkhist_internal.stored_builds)";
    tables::delete(tables::ATTEMPTS, &format!("SELECT ctid FROM tkhist_internal.attempts WHERE {orphans}"), &[], false);
    let sql = format!("SELECT ctid FROM tkhist_internal.state WHERE kind IN (9, 10) AND {orphans}");
    tables::delete(tables::STATE, &sql, &[], false);
}

/// A hash of what the worker saw when it last found nothing to do about it.
#[derive(Clone, Copy)]
pub enum Mark {
    /// The tables, keys and choices of a build's schema.
    Structure = 1,
    /// The files and the counters of changes of a build's tables.
    Activity = 2,
    /// The tables, triggers and choices of the whole database. The build of the least id keeps it.
    Database = 3,
    /// The counters of writes to the catalog, when the marks of the structure last held. Kept likewise.
    Catalog = 4,
}

pub fn forget_mark(build: i64, mark: Mark) {
    write::delete(build, Kind::Mark, Some(mark as u32), false);
}

/// Each mark's build, number and hash.
pub fn marks() -> Vec<(i64, u32, i64)> {
    let rows = tables::query("SELECT build, object, stamp FROM tkhist_internal.state WHERE kind = 9", &[]);
    rows.iter().filter_map(|row| Some((row[0].int()?, row[1].int()? as u32, row[2].int()?))).collect()
}

pub fn put_mark(build: i64, mark: Mark, hash: i64) {
    if read::rows(build, Kind::Mark, Some(mark as u32), |row| row.stamp()) != [hash] {
        NewRow::new(Address { build, kind: Kind::Mark, object: mark as u32, stamp: hash }, Oid::INVALID, &[]).put();
    }
}

/// Why a table that is due has not been refreshed.
pub struct Obstacle {
    pub table: Oid,
    /// Why it is due. Empty for a table that only rests after its last refresh.
    pub reason: String,
    pub message: String,
    /// In a row.
    pub failures: i64,
    pub last_attempt: i64,
    pub not_before: i64,
}

impl Obstacle {
    /// Those that no later build of the table has overtaken.
    pub fn of_build(build: i64) -> Vec<Self> {
        Self::select(build, None)
    }

    pub fn of_table(build: i64, table: Oid) -> Option<Self> {
        Self::select(build, Some(table)).pop()
    }

    fn select(build: i64, table: Option<Oid>) -> Vec<Self> {
        let mut all = read::rows(build, Kind::Obstacle, table.map(Oid::to_u32), |row| {
            let words = text::decode(&row.blob());
            let (reason, message) = words.split_once('\0').unwrap_or_default();
            Self {
                table: row.root(),
                reason: reason.to_owned(),
                message: message.to_owned(),
                failures: row.bytes() as i64,
                last_attempt: row.built_at(),
                not_before: row.stamp(),
            }
        });
        let built_at = |table: Oid| read::rows(build, Kind::Table, Some(table.to_u32()), |row| row.built_at()).pop();
        all.retain(|obstacle| built_at(obstacle.table).is_none_or(|built_at| built_at < obstacle.last_attempt));
        all
    }

    pub fn put(&self, build: i64) {
        let address = Address { build, kind: Kind::Obstacle, object: self.table.to_u32(), stamp: self.not_before };
        let data = text::encode(&format!("{}\0{}", self.reason, self.message));
        NewRow {
            bytes: self.failures as usize,
            built_at: self.last_attempt,
            ..NewRow::new(address, self.table, &data)
        }
        .put();
    }

    pub fn clear(build: i64, table: Option<Oid>) {
        write::delete(build, Kind::Obstacle, table.map(Oid::to_u32), false);
    }
}
