//! Decides how far a dictionary can be believed about a condition, and where the host knows better.

use super::Filter;
use crate::bits::Bits;
use crate::synopsis::Table;
use std::ops::Range;

/// Fewer passing runs than this say too little about how many rows pass.
const TELLING_RUNS: usize = 4;
/// From this share of changed rows, the host's fresher statistics correct ours.
const NOTABLE_CHANGE: f64 = 0.01;
/// Rows that must be scaled up by more than this no longer show which keys pass.
const MOST_STRETCH: f64 = 4.0;

/// The result of testing a condition on a column's dictionary.
pub struct Match {
    pub column: usize,
    pub passing: Bits,
    /// Runs among these codes may hold values that pass, even if their median does not. Empty if
    /// comparisons contradict each other.
    pub near: Range<usize>,
    /// Whether the condition only compares with constants, which the host has statistics for.
    /// For any other, the host's figure may be a mere default.
    pub is_comparison: bool,
}

impl Match {
    /// `changed` is the share of the table's rows that the build did not see as they are now.
    /// `host_share` gives the host's selectivity, and is called only when needed.
    pub fn into_filter(self, table: Table<'_>, changed: f64, host_share: impl Fn() -> f64) -> Filter {
        let column = &table.columns[self.column];
        let share = |codes: &Bits| column.share(table.arrays, codes);
        let codes = |codes: Bits| Filter::Codes { column: self.column, codes };
        let runs = column.runs(table.arrays);
        let mut doubtful = Bits::from_range(column.codes(), self.near.clone());
        doubtful.intersect(&runs);
        let mut passing_runs = self.passing.clone();
        passing_runs.intersect(&runs);

        let passing = share(&self.passing);
        let (certain, hits) = ((passing - share(&passing_runs)).max(0.0), passing_runs.count());
        let is_scattered = 2 * self.passing.ranges().len() > hits && share(&doubtful) > certain / 4.0;
        let is_rare = is_scattered && hits < TELLING_RUNS;
        let has_drifted = changed >= NOTABLE_CHANGE;

        if self.near.is_empty() && passing == 0.0 && !has_drifted {
            return codes(self.passing);
        }
        let mut target = passing;
        if is_rare {
            let one_run = share(&doubtful) / doubtful.count() as f64;
            let most = if self.is_comparison && hits == 0 { 1.0 } else { passing + one_run + changed };
            target = host_share().clamp(certain, most.max(certain));
        } else if passing == 0.0 {
            target = if self.is_comparison { host_share() } else { host_share().min(changed) };
            if target <= least_visible_share(table) {
                return codes(self.passing);
            }
        } else if has_drifted && self.is_comparison {
            target = host_share().clamp(passing - changed, passing + changed);
        }

        let mut shape = self.passing;
        if is_scattered && certain < target / 2.0 {
            shape.unite(&doubtful);
        } else if is_rare {
            shape.intersect(&runs.complement());
        }
        match share(&shape) {
            share if share == target => codes(shape),
            share if share * MOST_STRETCH > target => Filter::Share(target / share, Box::new(codes(shape))),
            _ => Filter::opaque(target),
        }
    }
}

/// A value with fewer rows than this can easily be missing from the sample.
fn least_visible_share(table: Table<'_>) -> f64 {
    table.sample().map_or(0.0, |sample| 1.0 / sample.rows().max(1) as f64)
}
