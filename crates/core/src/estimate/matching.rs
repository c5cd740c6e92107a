//! Decides how far a dictionary can be believed about a condition, and where PostgreSQL's statistics know better.

use super::{Belief, Filter, Tally};
use crate::bits::Bits;
use crate::synopsis::{NULL_CODE, Table};
use serde::{Deserialize, Serialize};

/// Rows that must be scaled up by more than this no longer show which keys pass.
const MOST_STRETCH: f64 = 4.0;
/// A value that is not frequent has within this factor of the average one's rows.
const RARE_VALUES_DIFFER: f64 = 4.0;
/// Of hundreds of values, some are the median of no run though they fill this many times more than that suggests.
const BAD_LUCK: f64 = 3.0;
/// The rows that ANALYZE samples by default.
const ANALYZED_ROWS: f64 = 30_000.0;

/// The result of testing a condition on a column's dictionary.
#[derive(Serialize, Deserialize)]
pub struct Match {
    pub column: usize,
    pub passing: Bits,
    /// Runs among these codes may hold values that pass, even if their median does not. Empty if
    /// comparisons contradict each other.
    pub near: std::ops::Range<usize>,
    /// Whether the condition only compares with constants, which PostgreSQL has statistics for.
    /// For any other, its figure may be a mere default.
    pub is_comparison: bool,
}

/// A filter, and the share of the table's rows that it stands for.
pub struct Judged {
    pub filter: Filter,
    pub share: Belief,
    /// Whether the share is PostgreSQL's.
    pub is_stock: bool,
    /// The share over that at the build.
    pub growth: f64,
}

/// What ANALYZE says of a condition, if it ran after the build.
#[derive(Clone, Copy, Debug)]
pub struct Fresher {
    pub share: f64,
    /// A value that it does not list as common may have up to this share, whatever it says.
    pub unlisted: f64,
    /// The share of the table's rows that changed since the build.
    pub changed: f64,
}

impl Fresher {
    /// A difference that is more than the luck of ANALYZE's sample is a change, of at most the rows that changed.
    pub fn correct(self, built: f64) -> f64 {
        let seen = Belief::sampled(self.share * ANALYZED_ROWS, 1.0 / ANALYZED_ROWS);
        let is_luck = built <= seen.high().max(self.unlisted) && built >= seen.low();
        if is_luck { built } else { self.share.clamp(built - self.changed, built + self.changed) }
    }
}

impl Judged {
    pub fn new(filter: Filter, share: Belief) -> Self {
        Self { filter, share, is_stock: false, growth: 1.0 }
    }

    /// A condition of which only PostgreSQL's selectivity is known.
    pub fn opaque(share: Belief) -> Self {
        Self { is_stock: true, ..Self::new(Filter::opaque(share.best), share) }
    }

    pub fn all(conditions: Vec<Self>) -> Self {
        Self {
            share: conditions.iter().map(|one| one.share).product(),
            is_stock: !conditions.is_empty() && conditions.iter().all(|one| one.is_stock),
            growth: conditions.iter().map(|one| one.growth).product(),
            filter: Filter::All(conditions.into_iter().map(|one| one.filter).collect()),
        }
    }

    pub fn any(branches: Vec<Self>) -> Self {
        let share: Belief = branches.iter().map(|one| one.share).sum();
        let built: f64 = branches.iter().map(|one| one.share.best / one.growth).sum();
        Self {
            share: share.at_most(1.0),
            is_stock: branches.iter().all(|one| one.is_stock),
            growth: if built > 0.0 { share.best / built } else { 1.0 },
            filter: Filter::Any(branches.into_iter().map(|one| one.filter).collect()),
        }
    }

    /// A filter that passes `built` of the rows that the build saw, after fresher statistics.
    pub fn since_build(filter: Filter, built: Belief, fresher: Option<Fresher>) -> Self {
        let Some(fresher) = fresher.filter(|_| built.best > 0.0) else { return Self::new(filter, built) };
        let now = fresher.correct(built.best);
        let (share, growth) = (built.doubt() * now, now / built.best);
        let is_stock = share.has_followed(fresher.share, built);
        Self { filter: stretched(filter, built.best, now), share, is_stock, growth }
    }
}

impl Match {
    /// The runs that may hold both values that pass and values that fail.
    fn doubtful(&self, table: Table<'_>) -> Bits {
        let column = &table.columns[self.column];
        let mut doubtful = Bits::from_range(column.codes(), self.near.clone());
        doubtful.intersect(&column.runs(table.arrays));
        doubtful
    }

    pub fn passes_only_null(&self) -> bool {
        self.near.is_empty() && self.passing.iter().eq([NULL_CODE])
    }

    /// The codes of all rows that may pass.
    pub fn possible(&self, table: Table<'_>) -> Bits {
        let mut possible = self.doubtful(table);
        possible.unite(&self.passing);
        possible
    }

    /// `stock_share` gives PostgreSQL's selectivity, and is called only when needed.
    pub fn judge(self, table: Table<'_>, fresher: Option<Fresher>, stock_share: impl FnOnce() -> f64) -> Judged {
        let column = &table.columns[self.column];
        let share = |codes: &Bits| column.share(table.arrays, codes);
        let codes = |codes: Bits| Filter::Codes { column: self.column, codes };
        let (runs, doubtful) = (column.runs(table.arrays), self.doubtful(table));
        let mut passing_runs = self.passing.clone();
        passing_runs.intersect(&runs);

        let (passing, in_doubt) = (share(&self.passing), share(&doubtful));
        let certain = (passing - share(&passing_runs)).max(0.0);
        let (stretches, each_run) = (self.passing.ranges().len(), in_doubt / doubtful.count().max(1) as f64);
        // Runs that pass side by side pass nearly whole. One that passes alone is a mere sample.
        let is_scattered = 2 * stretches > passing_runs.count() && in_doubt > certain / 4.0;
        let is_contradiction = self.near.is_empty() && passing == 0.0;
        if passing > 0.0 && !is_scattered || is_contradiction {
            let at_ends = (each_run * (stretches as f64).sqrt() / 2.0).min(passing / 2.0);
            let built = Belief::between(passing - at_ends, passing, passing + at_ends);
            return Judged::since_build(codes(self.passing), built, fresher.filter(|_| self.is_comparison));
        }

        let sampled = table.sample().map_or(table.rows, |sample| sample.rows() as f64);
        let unsampled = if sampled < table.rows { Belief::sampled(0.0, 1.0 / sampled).high() } else { 0.0 };
        let unseen = unsampled + table.unread_rows() / table.rows.max(1.0) + fresher.map_or(0.0, |f| f.changed);
        let hits: Tally = passing_runs.iter().map(|code| column.share_of_range(table.arrays, code..code + 1)).collect();
        let stock = stock_share();
        let in_runs = match doubtful.count() {
            0 => Belief::exactly(hits.sum),
            // A constant that is a run's median says nothing of how much of the run it is.
            _ if self.is_comparison => {
                let average = (stock - certain).clamp(in_doubt.min(1.0 / table.rows), in_doubt);
                Belief::between(average / RARE_VALUES_DIFFER, average, in_doubt.min(average * RARE_VALUES_DIFFER))
            }
            _ => hits.belief(each_run),
        };
        let seen = if in_runs.saw_none() {
            Belief::exactly(certain).or_more(in_runs.high() * if certain == 0.0 { BAD_LUCK } else { 1.0 })
        } else {
            Belief::exactly(certain) + in_runs
        };
        let seen = seen.or_more(unseen).at_most(1.0);
        let believed = seen.toward(stock);
        let is_stock = believed.has_followed(stock, seen) || self.is_comparison && certain == 0.0 && in_doubt > 0.0;

        let mut shape = self.passing;
        if certain < believed.best / 2.0 && (is_stock || self.is_comparison || hits.sum == 0.0) {
            shape.unite(&doubtful);
        } else if self.is_comparison {
            shape.intersect(&runs.complement());
        }
        let shape_share = share(&shape);
        if shape_share == 0.0 && believed.best <= 1.0 / sampled {
            // So few rows would be missing from the sample, as the filter that finds none says.
            return Judged::new(codes(shape), Belief::exactly(believed.best));
        }
        let growth = if fresher.is_some() { (believed.best / (certain + in_doubt + unsampled)).max(1.0) } else { 1.0 };
        Judged { filter: stretched(codes(shape), shape_share, believed.best), share: believed, is_stock, growth }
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
