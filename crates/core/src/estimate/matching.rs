//! Decides how far a dictionary can be believed about a condition, and where the host knows better.

use super::{Filter, Fresher, Range, Tally};
use crate::bits::Bits;
use crate::synopsis::Table;

/// Rows that must be scaled up by more than this no longer show which keys pass.
const MOST_STRETCH: f64 = 4.0;

/// The result of testing a condition on a column's dictionary.
pub struct Match {
    pub column: usize,
    pub passing: Bits,
    /// Runs among these codes may hold values that pass, even if their median does not. Empty if
    /// comparisons contradict each other.
    pub near: std::ops::Range<usize>,
    /// Whether the condition only compares with constants, which the host has statistics for.
    /// For any other, the host's figure may be a mere default.
    pub is_comparison: bool,
}

/// A filter, and how far its share of the rows can be trusted.
pub struct Judged {
    pub filter: Filter,
    /// What the share may have to be multiplied by, at least and at most.
    pub room: [f64; 2],
    /// Whether the share is the host's.
    pub is_hosts: bool,
}

impl Judged {
    pub fn certain(filter: Filter) -> Self {
        Self { filter, room: [1.0; 2], is_hosts: false }
    }

    /// A condition of which only the host's selectivity is known.
    pub fn opaque(share: f64) -> Self {
        Self { filter: Filter::opaque(share), room: [0.0, 1.0 / share.max(1e-12)], is_hosts: true }
    }

    pub fn all(conditions: Vec<Self>) -> Self {
        let room = [0, 1].map(|end| conditions.iter().map(|one| one.room[end]).product());
        let is_hosts = !conditions.is_empty() && conditions.iter().all(|one| one.is_hosts);
        Self { filter: Filter::All(conditions.into_iter().map(|one| one.filter).collect()), room, is_hosts }
    }

    /// The branch that is known best may be the one that passes most, so its room stands for all.
    pub fn any(branches: Vec<Self>) -> Self {
        let room =
            branches.iter().map(|one| one.room).reduce(|a, b| [a[0].max(b[0]), a[1].min(b[1])]).unwrap_or([1.0; 2]);
        let is_hosts = branches.iter().all(|one| one.is_hosts);
        Self { filter: Filter::Any(branches.into_iter().map(|one| one.filter).collect()), room, is_hosts }
    }

    /// A filter that passes `built` of the rows that the build saw, after fresher statistics.
    pub fn since_build(filter: Filter, built: f64, fresher: Option<Fresher>) -> Self {
        let now = fresher.map_or(built, |fresher| fresher.correct(built));
        Self { filter: stretched(filter, built, now), room: [1.0; 2], is_hosts: now != built }
    }
}

impl Match {
    /// `host_share` gives the host's selectivity, and is called only when needed.
    pub fn judge(self, table: Table<'_>, fresher: Option<Fresher>, host_share: impl FnOnce() -> f64) -> Judged {
        let column = &table.columns[self.column];
        let share = |codes: &Bits| column.share(table.arrays, codes);
        let codes = |codes: Bits| Filter::Codes { column: self.column, codes };
        let runs = column.runs(table.arrays);
        let mut doubtful = Bits::from_range(column.codes(), self.near.clone());
        doubtful.intersect(&runs);
        let mut passing_runs = self.passing.clone();
        passing_runs.intersect(&runs);

        let (passing, in_doubt) = (share(&self.passing), share(&doubtful));
        let certain = (passing - share(&passing_runs)).max(0.0);
        // Runs that pass side by side pass nearly whole. One that passes alone is a mere sample.
        let is_scattered = 2 * self.passing.ranges().len() > passing_runs.count() && in_doubt > certain / 4.0;
        let is_contradiction = self.near.is_empty() && passing == 0.0;
        if passing > 0.0 && !is_scattered || is_contradiction {
            return Judged::since_build(codes(self.passing), passing, fresher.filter(|_| self.is_comparison));
        }

        let sampled = table.sample().map_or(table.rows, |sample| sample.rows() as f64);
        let unsampled = if sampled < table.rows { Range::sampled(0.0, 1.0 / sampled).high } else { 0.0 };
        let unsampled = unsampled + table.unread_rows() / table.rows.max(1.0);
        let hits: Tally = passing_runs.iter().map(|code| column.share_of_range(table.arrays, code..code + 1)).collect();
        let in_runs = match doubtful.count() {
            0 => Range::exactly(hits.sum),
            // A constant that is a run's median says nothing of how much of the run it is.
            _ if self.is_comparison => Range { low: 0.0, best: 0.0, high: in_doubt },
            runs => hits.range(in_doubt / runs as f64),
        };
        let range = (Range::exactly(certain) + in_runs).or_more(unsampled + fresher.map_or(0.0, |f| f.changed));
        let host = host_share();
        let (target, is_hosts) = match range.weigh(host) {
            // The runs hold the value's rows somewhere, and the host's average is all that is known.
            (_, false) if self.is_comparison && in_doubt > 0.0 => (host.clamp(range.low, range.high), false),
            weighed => weighed,
        };

        let mut shape = self.passing;
        if certain < target / 2.0 && (is_hosts || self.is_comparison || hits.sum == 0.0) {
            shape.unite(&doubtful);
        } else if self.is_comparison {
            shape.intersect(&runs.complement());
        }
        let shape_share = share(&shape);
        // So few rows would be missing from the sample, as the filter that finds none says.
        let is_unseen = shape_share == 0.0 && target <= 1.0 / sampled;
        let filter = if is_unseen { codes(shape) } else { stretched(codes(shape), shape_share, target) };
        let room = if is_unseen { [1.0; 2] } else { [range.low / target, range.high.min(1.0) / target] };
        Judged { filter, room: room.map(|factor| if factor.is_finite() { factor } else { 1.0 }), is_hosts }
    }
}

/// A filter that passes `target` of the rows, from one that passes `share`.
fn stretched(filter: Filter, share: f64, target: f64) -> Filter {
    if share == target {
        filter
    } else if share * MOST_STRETCH > target {
        Filter::Share(target / share, Box::new(filter))
    } else {
        Filter::opaque(target)
    }
}
