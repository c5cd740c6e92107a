//! The ways to read each relation of a level, from which the core tells what the level has at stake.

use crate::pg::optimizer::expression::Expression;
use crate::pg::optimizer::index::Index;
use crate::pg::optimizer::query::{Rel, Root, SpecialJoin};
use pgrx::pg_sys::JoinType::{JOIN_ANTI, JOIN_LEFT};
use std::cell::{Cell, OnceCell, RefCell};
use tkhist_core::estimate::stake::{self, Demand};

/// A LIMIT may end the work at any time, so no more than this is counted on.
const MOST_UNDER_LIMIT: f64 = 50_000.0;

/// Reads nothing until it is asked, since most levels never are.
pub struct Stake<'p> {
    root: Root<'p>,
    demands: OnceCell<RefCell<Vec<Demand>>>,
    /// Until a demand changes.
    work: Cell<Option<f64>>,
    runs: Cell<f64>,
    /// Relations with their changed rows, until those are in the demands.
    changes: RefCell<Vec<(u64, f64)>>,
}

impl<'p> Stake<'p> {
    pub fn new(root: Root<'p>) -> Self {
        Self {
            root,
            demands: OnceCell::new(),
            work: Cell::new(None),
            runs: Cell::new(1.0),
            changes: RefCell::default(),
        }
    }

    fn demands(&self) -> &RefCell<Vec<Demand>> {
        let read = || self.root.base_rels().filter(|rel| !rel.is_empty()).map(|rel| demand(self.root, rel)).collect();
        self.demands.get_or_init(|| RefCell::new(read()))
    }

    /// Notes that the relation may have this many rows.
    pub fn allow(&self, rel: Rel<'p>, rows: f64) {
        let rel_bits = bits(rel.base_indexes());
        for demand in self.demands().borrow_mut().iter_mut().filter(|demand| demand.bit == rel_bits) {
            demand.rows = demand.rows.max(rows.min(demand.tuples));
        }
        self.work.set(None);
    }

    /// Notes that this many of the relation's rows are new, and so may all have one key.
    pub fn allow_changes(&self, rel: Rel<'p>, rows: f64) {
        if rows > 0.0 {
            self.changes.borrow_mut().push((bits(rel.base_indexes()), rows));
            self.work.set(None);
        }
    }

    /// Notes that the level runs this many times.
    pub fn repeat(&self, runs: f64) {
        self.runs.set(runs);
    }

    pub fn work(&self) -> f64 {
        for (bit, rows) in self.changes.take() {
            let mut demands = self.demands().borrow_mut();
            let indexes = demands.iter_mut().filter(|demand| demand.bit == bit).flat_map(|demand| &mut demand.by_join);
            indexes.filter(|(_, found)| *found > 1.0).for_each(|(_, found)| *found = found.max(rows));
        }
        let once = self.work.get().unwrap_or_else(|| stake::at_stake(&self.demands().borrow()));
        self.work.set(Some(once));
        let work = once * self.runs.get();
        if self.root.tuple_fraction() >= 1.0 && !self.root.is_grouped() { work.min(MOST_UNDER_LIMIT) } else { work }
    }
}

/// Relations that share a bit only blur the stake.
fn bits(indexes: impl IntoIterator<Item = usize>) -> u64 {
    indexes.into_iter().fold(0, |bits, index| bits | 1 << (index % 64))
}

fn demand<'p>(root: Root<'p>, rel: Rel<'p>) -> Demand {
    let leaves = root.leaves(rel);
    let tuples = leaves.iter().map(|leaf| leaf.tuples().max(leaf.rows())).sum::<f64>();
    // Partitions are alike, so the largest speaks for all.
    let leaf = leaves.into_iter().max_by_key(|leaf| leaf.pages()).unwrap_or(rel);
    let conditions = leaf.filters();
    let by_filter = |index: Index| {
        let bounds: Vec<Expression> =
            index.bounds(&conditions, |_, _| true).into_iter().map(|(i, _)| conditions[i]).collect();
        (!bounds.is_empty()).then(|| tuples * root.filter_selectivity(&bounds))
    };
    let by_join = |index: Index| {
        let drivers = bits(root.joined_to(leaf, index.expression(0)));
        let is_unique = index.is_unique() && index.columns() == 1;
        let found =
            || if is_unique { 1.0 } else { (tuples * root.statistics(index.expression(0)).largest_share).max(2.0) };
        (drivers != 0).then(|| (drivers, found()))
    };
    let is_inside = |join: SpecialJoin| join.inner_indexes().any(|index| index == rel.index());
    Demand {
        bit: bits([rel.index()]),
        is_optional: root.special_joins().filter(|join| [JOIN_LEFT, JOIN_ANTI].contains(&join.kind())).any(is_inside),
        tuples,
        rows: rel.rows(),
        filter: conditions.iter().map(|condition| condition.operations(root)).sum::<f64>() * stake::OPERATION,
        by_filter: leaf.indexes().filter_map(by_filter).reduce(f64::min),
        by_join: leaf.indexes().filter_map(by_join).collect(),
    }
}
