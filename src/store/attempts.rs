//! The last automatic rebuild of each build, which tells when the next may start.

use super::tables;
use crate::pg::data::value::Value;
use std::time::Duration;

#[derive(Clone, Copy, Default)]
pub struct Attempt {
    pub is_resting: bool,
    /// Attempts in a row that did not succeed.
    pub failures: i64,
    /// How many foreign keys the schema had at the last success.
    pub foreign_keys: Option<i64>,
}

/// An attempt that a user's own build has overtaken counts for nothing.
pub fn last(build: i64) -> Attempt {
    tables::query(
        "DELETE FROM tkhist_internal.attempts a WHERE build = $1 AND failures > 0
         AND started_at < (SELECT min(built_at) FROM tkhist_internal.state WHERE build = $1)",
        &[build.into()],
    );
    let sql = "SELECT not_before > now(), failures, foreign_keys FROM tkhist_internal.attempts WHERE build = $1";
    tables::query(sql, &[build.into()]).first().map_or_else(Attempt::default, |row| Attempt {
        is_resting: row[0].bool(),
        failures: row[1].int().unwrap_or(0),
        foreign_keys: row[2].int(),
    })
}

/// Notes an attempt that began `took` ago, and that the next must wait for `rest`.
pub fn record(build: i64, attempt: Attempt, took: Duration, rest: Duration) {
    let seconds = |time: Duration| Value::Float(time.as_secs_f64());
    tables::query(
        "INSERT INTO tkhist_internal.attempts
         VALUES ($1, clock_timestamp() - make_interval(secs => $2), clock_timestamp() + make_interval(secs => $3), $4, $5)
         ON CONFLICT (build) DO UPDATE
         SET started_at = excluded.started_at, not_before = excluded.not_before, failures = $4, foreign_keys = $5",
        &[build.into(), seconds(took), seconds(rest), attempt.failures.into(), attempt.foreign_keys.into()],
    );
}

pub fn discard_orphans() {
    tables::query(
        "DELETE FROM tkhist_internal.attempts WHERE build NOT IN (SELECT id FROM tkhist_internal.builds)",
        &[],
    );
}
