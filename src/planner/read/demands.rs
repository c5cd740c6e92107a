//! The ways to read each relation of a level, from which the core tells what the level has at stake.

use crate::pg::optimizer::expression::Expression;
use crate::pg::optimizer::index::Index;
use crate::pg::optimizer::query::{Rel, Root};
use std::cell::{Cell, OnceCell, RefCell};
use tkhist_core::estimate::stake::{self, Demand};

/// A LIMIT may end the work at any time, so no more than this is counted on.
const MOST_UNDER_LIMIT: f64 = 50_000.0;

/// Reads nothing until it is asked, since most levels never are.
pub struct Stake {
    root: Root,
    demands: OnceCell<RefCell<Vec<(Rel, Demand)>>>,
    runs: Cell<f64>,
}

impl Stake {
    pub fn new(root: Root) -> Self {
        Self { root, demands: OnceCell::new(), runs: Cell::new(1.0) }
    }

    fn demands(&self) -> &RefCell<Vec<(Rel, Demand)>> {
        let read =
            || self.root.base_rels().filter(|rel| !rel.is_empty()).map(|rel| (rel, demand(self.root, rel))).collect();
        self.demands.get_or_init(|| RefCell::new(read()))
    }

    /// Notes that the relation may have this many rows.
    pub fn allow(&self, rel: Rel, rows: f64) {
        let base = rel.base_indexes().next();
        for (_, demand) in self.demands().borrow_mut().iter_mut().filter(|(known, _)| Some(known.index()) == base) {
            demand.rows = demand.rows.max(rows.min(demand.tuples));
        }
    }

    /// Notes that the level runs this many times.
    pub fn repeat(&self, runs: f64) {
        self.runs.set(runs);
    }

    pub fn work(&self) -> f64 {
        let demands: Vec<Demand> = self.demands().borrow().iter().map(|&(_, demand)| demand).collect();
        let work = stake::at_stake(&demands) * self.runs.get();
        if self.root.info().tuple_fraction >= 1.0 && !self.root.is_grouped() {
            work.min(MOST_UNDER_LIMIT)
        } else {
            work
        }
    }
}

fn demand(root: Root, rel: Rel) -> Demand {
    let leaves = root.leaves(rel);
    let tuples = leaves.iter().map(|leaf| leaf.info().tuples.max(leaf.rows())).sum::<f64>();
    // Partitions are alike, so the largest speaks for all.
    let leaf = leaves.into_iter().max_by_key(|leaf| leaf.info().pages).unwrap_or(rel);
    let conditions = leaf.filters();
    let by_filter = |index: Index| {
        let bounds: Vec<Expression> =
            index.bounds(&conditions, |_, _| true).into_iter().map(|(i, _)| conditions[i]).collect();
        (!bounds.is_empty()).then(|| tuples * root.filter_selectivity(&bounds))
    };
    let by_join = |index: Index| {
        let is_joined = root.is_joined_on(leaf, index.expression(0));
        let is_unique = index.is_unique() && index.columns() == 1;
        is_joined.then(|| if is_unique { 1.0 } else { tuples * root.statistics(index.expression(0)).largest_share })
    };
    Demand {
        tuples,
        rows: rel.rows(),
        filter: conditions.iter().map(|condition| condition.operations(root)).sum::<f64>() * stake::OPERATION,
        by_filter: leaf.indexes().filter_map(by_filter).reduce(f64::min),
        by_join: leaf.indexes().filter_map(by_join).reduce(f64::min),
    }
}
