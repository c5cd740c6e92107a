//! The estimates of one query level.

use crate::host::Host;
use crate::joins::Joins;
use crate::query::Query;
use crate::results::Results;
use crate::scans::Scan;
use crate::{Belief, Reason};
use bumpalo::Bump;
use std::cell::RefCell;
use std::rc::Rc;
use tkhist_core::estimate::Jtkh;

/// The levels around a level ask it about its result.
pub type Shared<'a> = Rc<RefCell<Level<'a>>>;

/// The kind of evidence that decided an estimate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    Statistics,
    Synopsis,
    Probe,
}

impl Source {
    pub fn name(self) -> &'static str {
        match self {
            Self::Statistics => "statistics",
            Self::Synopsis => "synopsis",
            Self::Probe => "probe",
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Estimate {
    /// What the planner is to be told: the belief's best figure, moved toward PostgreSQL's as far as it is in doubt.
    pub rows: f64,
    pub belief: Belief,
    /// `None` if tkhist has nothing to add to PostgreSQL's figure.
    pub source: Option<Source>,
    /// Why the estimate, or a part of it, is PostgreSQL's.
    pub reason: Option<Reason>,
}

impl Estimate {
    /// The whole numbers of rows that the truth lies between, nine times in ten.
    pub fn range(&self) -> [f64; 2] {
        [self.belief.low().round().min(self.rows.round()), self.belief.high().max(self.rows).round()]
    }
}

pub struct Level<'a> {
    pub(crate) host: Rc<dyn Host<'a> + 'a>,
    /// Holds the histograms that are made for this statement.
    pub(crate) arena: &'a Bump,
    pub(crate) query: Rc<Query>,
    /// For each relation.
    pub(crate) scans: Vec<Scan<'a>>,
    pub(crate) jtkh: Jtkh<'a>,
    pub(crate) joins: Joins<'a>,
    pub(crate) results: Results,
}

impl<'a> Level<'a> {
    /// Sizes the scans. All else waits until it is asked for.
    pub fn new(host: Rc<dyn Host<'a> + 'a>, arena: &'a Bump) -> Self {
        let query = Rc::new(host.query());
        let (jtkh, joins, results) = (Jtkh::new(query.djpcd), Joins::default(), Results::default());
        let mut level = Self { host, arena, query, scans: Vec::new(), jtkh, joins, results };
        for relation in 0..level.query.relations.len() {
            let (scan, selection) = level.size_scan(relation);
            level.scans.push(scan);
            level.jtkh.add_relation(selection);
        }
        level
    }

    pub fn query(&self) -> Rc<Query> {
        self.query.clone()
    }
}

/// The rows to hand out for a belief. PostgreSQL's own figure is asked for only if it could matter.
pub(crate) fn decide(belief: Belief, stock: impl FnOnce() -> f64) -> f64 {
    /// Within a narrower range, PostgreSQL's figure would move the result by a few percent.
    const NARROW: f64 = 2.5;
    // PostgreSQL counts less than a row as one, so that is where its figure is met from.
    let rows = if belief.best < 1.0 { belief.at_least(1.0) } else { belief };
    if rows.is_wide() || rows.spans(NARROW) && rows.high() > NARROW {
        rows.toward(stock()).best.max(1.0)
    } else {
        rows.best
    }
}

/// Whether a probe that moved an estimate so far could have changed the plan.
pub fn has_moved(rows: f64, before: f64) -> bool {
    const NOTABLE: f64 = 2.0;
    (rows.max(1.0) / before.max(1.0)).ln().abs() >= NOTABLE.ln()
}
