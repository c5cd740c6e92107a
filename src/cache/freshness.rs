//! How far a table has moved from its state.

use super::lookup;
use crate::settings;
use crate::store::origin::{Activity, Part};

/// ANALYZE's count of an unchanged table is off by up to about this share.
const COUNTING_NOISE: f64 = 0.03;
/// Signs that a larger share of the rows changed are checked against the table's pages.
const CHECKED_SHARE: f64 = 0.1;
/// The planner assumes this many pages of a smaller table that was never counted.
const LEAST_UNCOUNTED_PAGES: u32 = 10;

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
        let (then, rows) = (&part.activity, current_rows(part, now, planner_size));
        let kept = rows.min(part.rows);
        let replacing =
            |replaced: f64, touched| Self { built: part.rows, now: rows, replaced: replaced.min(kept), touched };
        let is_rewritten = now.file != then.file;
        let is_truncated = is_rewritten && now.reltuples < 0.0;

        // Counters start again from zero after a crash, and do not run on a standby.
        let since = |now: i64, then: i64| (if now >= then { now - then } else { now }) as f64;
        let touched = since(now.updated_in_place, then.updated_in_place);
        let moved = (since(now.updated, then.updated) - touched).max(0.0);
        // To the counters, a TRUNCATE removes nothing.
        let removed = if is_rewritten { part.rows } else { since(now.deleted, then.deleted) };
        let replaced = since(now.inserted, then.inserted).min(removed) + moved;

        // New versions of rows take room, whether or not the counters have heard of them.
        let room_for_rows = f64::from(part.planner_size.0) * (rows / part.rows).max(1.0);
        let is_bloated = f64::from(planner_size.0) > (1.0 + CHECKED_SHARE) * room_for_rows;
        let is_in_doubt = is_rewritten || is_bloated || replaced + touched > CHECKED_SHARE * kept;
        let turnover = (is_in_doubt && kept > 0.0 && now.file != 0).then(|| lookup::turnover(part, now)).flatten();
        match turnover {
            Some(seen) if is_rewritten && seen.is_altered && seen.older == 0.0 => replacing(replaced, touched),
            Some(seen) if seen.older > 0.0 || !is_truncated => {
                // The pages tell how many rows changed, and the counters in which way.
                let is_all_new = seen.older == 0.0 && seen.newer > 0.0;
                let changed = if is_all_new { kept } else { seen.newer.min(kept - seen.older).max(0.0) };
                let touched = touched * changed / (replaced + touched).max(changed).max(1.0);
                replacing(changed - touched, touched)
            }
            _ => replacing(if is_truncated { kept } else { replaced }, touched),
        }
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

fn current_rows(part: &Part, now: &Activity, (pages, planner_rows): (u32, f64)) -> f64 {
    let (then, built_pages) = (&part.activity, part.planner_size.0);
    // pg_upgrade forgets the counts, and leaves the rows alone.
    let is_counted_since = now.reltuples >= 0.0 && (now.reltuples, now.relpages) != (then.reltuples, then.relpages);
    let is_foreign = now.file == 0;
    if is_foreign {
        return if is_counted_since { now.reltuples.into() } else { part.rows };
    }
    if is_counted_since || now.file != then.file {
        let is_within_noise = pages == built_pages
            && now.deleted == then.deleted
            && part.rows > 30_000.0
            && (planner_rows - part.rows).abs() <= COUNTING_NOISE * part.rows;
        return if is_within_noise { part.rows } else { planner_rows };
    }
    let built_pages = if now.reltuples < 0.0 { built_pages.max(LEAST_UNCOUNTED_PAGES) } else { built_pages };
    if pages == built_pages || pages == part.planner_size.0 {
        part.rows
    } else if built_pages > 0 && part.rows > 0.0 {
        part.rows * f64::from(pages) / f64::from(built_pages)
    } else {
        planner_rows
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
