//! How much of a table a build reads.

use super::options::BuildOptions;
use super::shape::Shape;
use crate::cache::turnover;
use crate::pg::schema::relation::Relation;
use tkhist_core::build::Extent;
use tkhist_core::synopsis::Method;

/// By default, a table with no more rows and pages than these is read whole.
pub const WHOLE_ROWS: f64 = 1_200_000.0;
const WHOLE_PAGES: f64 = 131_072.0;
/// Of a larger one as many rows are read, on at most as many pages as `ANALYZE` reads.
const MOST_SAMPLED_PAGES: f64 = 30_000.0;
/// Narrow rows are taken from more pages than they fill, up to this share of all, since those of
/// one page may be much alike.
const SPREAD_SHARE: f64 = 0.25;
/// Whatever `scan_percent` says, about this many pages of a table are read.
const LEAST_SAMPLED_PAGES: f64 = 300.0;

/// A table's rows are counted on one page in this many, and on at most that many.
const PAGES_PER_GLANCE: u32 = 250;
const MOST_GLANCES: u32 = 32;

/// The pages and rows of a table or partition. The catalog's rows may be old, or a mere default.
pub fn size(part: &Relation) -> (f64, f64) {
    let (guessed_pages, guessed_rows) = part.planner_size();
    let (pages, mut rows) = (part.heap_pages().unwrap_or(guessed_pages), 0.0);
    let glances = (pages / PAGES_PER_GLANCE).min(MOST_GLANCES);
    let stride = (glances >= 4).then(|| turnover::sample_writers(part, glances, |_| rows += 1.0)).flatten();
    (pages.into(), stride.map_or(guessed_rows.max(0.0), |stride| rows * stride))
}

/// `all_pages` are those of the tables that are built with this one.
pub fn of(shape: &Shape, options: &BuildOptions, all_pages: f64) -> Extent {
    let holds_out = shape.is_heap && options.core.method == Method::Default;
    let share = match options.scan_percent {
        _ if !shape.can_sample_blocks => 1.0,
        None if !holds_out || shape.rows <= WHOLE_ROWS && shape.pages <= WHOLE_PAGES => 1.0,
        None => (WHOLE_ROWS / shape.rows).min(MOST_SAMPLED_PAGES / shape.pages),
        // The rows that others refer to matter most, and these cost little beside the others.
        Some(percent) if shape.keys.iter().any(|key| key.is_unique) && shape.pages <= percent / 100.0 * all_pages => {
            1.0
        }
        Some(percent) => (percent / 100.0).max(LEAST_SAMPLED_PAGES / shape.pages),
    };
    if share >= 1.0 {
        return Extent::whole(shape.rows);
    }
    let spread = if options.scan_percent.is_none() { SPREAD_SHARE.min(MOST_SAMPLED_PAGES / shape.pages) } else { 0.0 };
    Extent {
        rows: shape.rows,
        share,
        block_share: share.max(spread),
        counted_share: if holds_out { share / 2.0 } else { share },
    }
}
