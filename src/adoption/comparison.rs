//! What the trials of one statement showed, as a verdict and a row.

use super::trial::Setback;
use crate::pg::data::value::Value;
use crate::pg::executor::rehearsal::Explained;
use crate::pg::nodes::query_id::QueryId;
use hashbrown::HashMap;
use std::cmp::Ordering;
use std::collections::VecDeque;

/// Two times differ if they do by both of these. Less is within the noise of a live server.
const LEAST_TIME_RATIO: f64 = 1.2;
const LEAST_TIME_DIFFERENCE_MS: f64 = 1.0;

/// From the worst for tkhist to the best, and then those that say nothing.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Failed,
    Slower,
    Changed,
    Unchanged,
    Faster,
    Skipped,
}

/// Each pair has PostgreSQL's side first.
#[derive(Default)]
pub struct Comparison {
    pub sql: String,
    pub id: QueryId,
    pub is_utility: bool,
    pub fails_only_with_tkhist: bool,
    pub milliseconds: [Option<f64>; 2],
    pub notes: Vec<String>,
    plans: [Option<String>; 2],
    plan_changes: Option<bool>,
    widest_gap: Option<Gap>,
}

/// A scan, a join or the result, and its two estimates.
struct Gap {
    relations: String,
    rows: [f64; 2],
}

impl Gap {
    fn ratio(&self) -> f64 {
        let [stock, ours] = self.rows.map(|rows| rows.max(1.0));
        (stock / ours).max(ours / stock)
    }
}

impl Comparison {
    pub fn of(sql: &str, id: QueryId) -> Self {
        Self { sql: sql.to_owned(), id, ..Self::default() }
    }

    pub fn set_plans(&mut self, stock: Explained, ours: Explained) {
        self.plan_changes = Some(stock.shape != ours.shape);
        self.widest_gap = widest_gap(&stock, &ours);
        self.plans = [Some(stock.plan), Some(ours.plan)];
    }

    /// A run that timed out counts as the time it was allowed.
    pub fn set_times(&mut self, runs: &[Result<f64, Setback>; 2], allowed_ms: f64) {
        self.milliseconds = runs.each_ref().map(|run| match run {
            Ok(milliseconds) => Some(*milliseconds),
            Err(Setback::TimedOut) => Some(allowed_ms),
            Err(_) => None,
        });
        self.fails_only_with_tkhist = matches!(runs, [Ok(_), Err(Setback::Error(_))]);
    }

    pub fn verdict(&self) -> Verdict {
        let exceeds = |long: f64, short: f64| long > (short * LEAST_TIME_RATIO).max(short + LEAST_TIME_DIFFERENCE_MS);
        match (self.milliseconds, self.plan_changes) {
            _ if self.fails_only_with_tkhist => Verdict::Failed,
            (_, None) => Verdict::Skipped,
            ([Some(stock), Some(ours)], _) if exceeds(ours, stock) => Verdict::Slower,
            ([Some(stock), Some(ours)], _) if exceeds(stock, ours) => Verdict::Faster,
            (_, Some(true)) => Verdict::Changed,
            (_, Some(false)) => Verdict::Unchanged,
        }
    }

    /// By verdict, then by the time lost, then by how far the estimates are apart.
    pub fn worst_first(&self, other: &Self) -> Ordering {
        let lost = |comparison: &Self| {
            comparison.milliseconds[0].zip(comparison.milliseconds[1]).map_or(0.0, |(stock, ours)| ours - stock)
        };
        let gap = |comparison: &Self| comparison.widest_gap.as_ref().map_or(1.0, Gap::ratio);
        (self.verdict().cmp(&other.verdict()))
            .then(lost(other).total_cmp(&lost(self)))
            .then(gap(other).total_cmp(&gap(self)))
    }

    pub fn into_row(self) -> Vec<Value> {
        let verdict = match self.verdict() {
            Verdict::Failed => "failed",
            Verdict::Slower => "slower",
            Verdict::Changed => "changed",
            Verdict::Unchanged => "unchanged",
            Verdict::Faster => "faster",
            Verdict::Skipped => "skipped",
        };
        let (gap, [stock_plan, our_plan]) = (self.widest_gap.as_ref(), self.plans);
        vec![
            self.sql.into(),
            Some(self.id).filter(|&id| id != 0).into(),
            verdict.into(),
            self.plan_changes.into(),
            gap.map(|gap| gap.relations.as_str()).into(),
            gap.map(|gap| gap.rows[0]).into(),
            gap.map(|gap| gap.rows[1]).into(),
            self.milliseconds[0].into(),
            self.milliseconds[1].into(),
            Some(self.notes.join("; ")).filter(|note| !note.is_empty()).into(),
            stock_plan.into(),
            our_plan.into(),
        ]
    }
}

/// `None` if all estimates agree.
fn widest_gap(stock: &Explained, ours: &Explained) -> Option<Gap> {
    // Several query levels can have relations of the same names. Both sides plan them in one order.
    let mut stock_rows: HashMap<&[String], VecDeque<f64>> = HashMap::new();
    for estimate in &stock.estimates {
        stock_rows.entry(&estimate.relations).or_default().push_back(estimate.rows);
    }
    let gaps = ours.estimates.iter().filter_map(|estimate| {
        let rows = [stock_rows.get_mut(estimate.relations.as_slice())?.pop_front()?, estimate.rows];
        Some(Gap { relations: estimate.relations.join(", "), rows })
    });
    let result = Gap { relations: "the result".to_owned(), rows: [stock.rows, ours.rows] };
    // Of equal gaps the first is kept: the smaller relation is where the difference begins.
    gaps.chain([result])
        .filter(|gap| gap.ratio() > 1.0)
        .reduce(|widest, gap| if gap.ratio() > widest.ratio() { gap } else { widest })
}
