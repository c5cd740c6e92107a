//! How far a table has moved from its state.

use crate::settings;
use crate::store::origin::{Activity, Part};

/// ANALYZE's count of an unchanged table is off by up to about this share.
const COUNTING_NOISE: f64 = 0.03;

/// All in rows. The figures of several parts add up.
#[derive(Clone, Copy, Debug, Default)]
pub struct Freshness {
    pub built: f64,
    pub now: f64,
    /// Rows that took the place of others, or whose indexed columns may have changed.
    pub replaced: f64,
    /// Rows that were updated in place, which leaves their indexed columns alone.
    pub touched: f64,
}

impl Freshness {
    /// `planner_size` is the pages and rows that the planner assumes now.
    pub fn of(part: &Part, now: &Activity, planner_size: (u32, f64)) -> Self {
        let (then, (pages, planner_rows)) = (&part.activity, planner_size);
        // Counters start again from zero after a crash, and do not run on a standby.
        let since = |now: i64, then: i64| (if now >= then { now - then } else { now }) as f64;
        let (inserted, deleted) = (since(now.inserted, then.inserted), since(now.deleted, then.deleted));
        let touched = since(now.updated_in_place, then.updated_in_place);
        let moved = (since(now.updated, then.updated) - touched).max(0.0);

        let (is_foreign, is_rewritten) = (now.file == 0, now.file != then.file);
        let is_counted_since = now.reltuples != then.reltuples;
        let is_same_size = pages == part.planner_size.0
            && deleted == 0.0
            && (planner_rows - part.rows).abs() <= COUNTING_NOISE * part.rows;
        let rows = match (is_foreign, is_counted_since) {
            (true, false) => part.rows,
            (true, true) => f64::from(now.reltuples).max(0.0),
            _ if is_same_size && part.rows > 30_000.0 => part.rows,
            (false, false) if part.planner_size.1 > 0.0 && part.rows > 0.0 => {
                part.rows * planner_rows / part.planner_size.1
            }
            (false, false) if pages == part.planner_size.0 => part.rows,
            (false, _) => planner_rows,
        };
        let is_truncated = is_rewritten && now.reltuples < 0.0;
        // After a rewrite, TRUNCATE cannot be told from VACUUM FULL but by the rows put in since.
        let removed = if is_rewritten { part.rows } else { deleted };
        let replaced = if is_truncated { part.rows } else { inserted.min(removed) + moved };
        Self { built: part.rows, now: rows, replaced: replaced.min(rows.min(part.rows)), touched }
    }

    /// A part that the state does not know.
    pub fn of_new(rows: f64) -> Self {
        Self { now: rows, ..Self::default() }
    }

    pub fn changed_rows(&self) -> f64 {
        (self.now - self.built).abs() + self.replaced + self.touched
    }

    pub fn changed_share(&self) -> f64 {
        (self.changed_rows() / self.size()).min(1.0)
    }

    pub fn is_too_stale(&self) -> bool {
        (self.changed_rows() - self.touched) / self.size() > settings::STALE_LIMIT.get()
    }

    fn size(&self) -> f64 {
        self.now.max(self.built).max(1.0)
    }
}

impl std::iter::Sum for Freshness {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |all, part| Self {
            built: all.built + part.built,
            now: all.now + part.now,
            replaced: all.replaced + part.replaced,
            touched: all.touched + part.touched,
        })
    }
}
