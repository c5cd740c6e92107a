//! Finds rows through an index: counts its entries, and fetches some to see which are alive and pass.

use super::meter::Meter;
use super::relation::Relation;
use super::sample::Tests;
use crate::pg::executor::evaluate::Program;
use crate::pg::optimizer::expression::{Constant, Expression, Form};
use crate::pg::optimizer::index::{Index, IndexKey, Test};
use crate::pg::optimizer::query::Rel;
use crate::pg::probe::Limits;
use crate::pg::probe::heap::{Heap, Tid};
use crate::pg::probe::index_scan::IndexScan;
use crate::pg::probe::row::Row;
use crate::settings;
use tkhist_core::estimate::draw;
use tkhist_core::estimate::stake::ENTRY;

/// Each element of an array may cost a descent of the index, within one call.
const MOST_ELEMENTS: usize = 128;

/// A partition, its index, and each key with the position of its condition.
type IndexUse<'p> = (Rel<'p>, Index<'p>, Vec<(usize, IndexKey)>);

/// An index for each partition, and the conditions that it is searched by.
pub struct Plan<'p> {
    conditions: Vec<Expression<'p>>,
    leaves: Vec<IndexUse<'p>>,
    /// PostgreSQL's estimate for one search.
    pub entries: f64,
}

impl<'p> Plan<'p> {
    /// With `joining` conditions, one of them must be a key.
    pub fn new(relation: &Relation<'p>, joining: &[Expression<'p>]) -> Option<Self> {
        let (root, conditions) = (relation.root, [&relation.conditions, joining].concat());
        let is_usable = |position: usize, key: &IndexKey| {
            let Some(operand) = operand(conditions[position], key) else { return true };
            let is_short = || {
                operand
                    .constant()
                    .and_then(|array| array.elements(root.memory()))
                    .is_some_and(|all| all.len() <= MOST_ELEMENTS)
            };
            operand.columns_of(relation.rel.index()).is_empty()
                && (!matches!(key.test, Test::Any(_)) || operand.can_fold() || is_short())
        };
        let best = |leaf: Rel<'p>| {
            let local: Vec<Expression> =
                conditions.iter().map(|&condition| root.in_partition(leaf, condition)).collect();
            // A partial index tells of the columns in its predicate, which the role may not be able to read.
            let indexes = leaf.indexes().filter(|index| {
                index.can_be_probed(settings::PROBE_PAGES.get() as u32) && (relation.tests_all || !index.is_partial())
            });
            // Only in a B-tree do the keys of a policy keep the others from meeting hidden rows.
            let plans = indexes.filter(|index| index.is_btree() || relation.policies == 0).filter_map(|index| {
                let keys = index.bounds(&local, is_usable);
                let has = |position: usize| keys.iter().any(|&(used, _)| used == position);
                let is_joined = joining.is_empty() || (relation.conditions.len()..conditions.len()).any(has);
                if !is_joined || !(0..relation.policies).all(has) || (keys.is_empty() && !index.is_partial()) {
                    return None;
                }
                let used: Vec<Expression> = keys.iter().map(|&(position, _)| local[position]).collect();
                Some(((leaf, index, keys), index.tuples() * root.selectivity_on(leaf, &used)))
            });
            plans.min_by(|a, b| a.1.total_cmp(&b.1))
        };
        let leaves = relation.leaves.iter().filter(|leaf| leaf.pages() > 0);
        let (leaves, entries): (Vec<_>, Vec<f64>) =
            leaves.map(|&leaf| best(leaf)).collect::<Option<Vec<_>>>()?.into_iter().unzip();
        (!leaves.is_empty()).then(|| Self { conditions, leaves, entries: entries.iter().sum() })
    }

    /// The entries of the most frequent key, as far as PostgreSQL's statistics tell.
    pub fn most_entries(&self, relation: &Relation<'p>) -> f64 {
        let of_leaf = |(_, index, keys): &IndexUse| {
            let equal = keys.iter().filter(|(_, key)| key.is_equality);
            let shares = equal.map(|(_, key)| relation.root.statistics(index.expression(key.column)).largest_share);
            shares.reduce(f64::min).map_or(0.0, |share| index.tuples() * share)
        };
        self.leaves.iter().map(of_leaf).sum()
    }
}

/// What a key compares its column with, unless that is part of the key.
fn operand<'p>(condition: Expression<'p>, key: &IndexKey) -> Option<Expression<'p>> {
    match (condition.form(), key.test) {
        (
            Form::Operation(call) | Form::ArrayOperation { operation: call, .. },
            Test::Operand(side) | Test::Any(side),
        ) => Some(call.operands[side]),
        _ => None,
    }
}

enum Operand<'p> {
    Fixed(Constant<'p>),
    Computed(Program),
}

struct Leaf<'r, 'p> {
    scan: IndexScan<'r>,
    heap: Heap<'r, 'p>,
    operands: Vec<Operand<'p>>,
    tests: Tests,
    /// The keys, for an index that finds more than they ask for.
    recheck: Tests,
}

pub struct Search<'r, 'p> {
    leaves: Vec<Leaf<'r, 'p>>,
    tids: Vec<Tid>,
    seed: u64,
}

pub struct Found<'p> {
    /// Those that were fetched, and pass.
    pub rows: Vec<Row<'p>>,
    pub fetched: usize,
    pub entries: usize,
    /// Whether there are more entries than were counted.
    pub is_cut: bool,
}

impl<'p> Found<'p> {
    pub fn weight(&self) -> f64 {
        self.entries as f64 / self.fetched.max(1) as f64
    }
}

impl<'r, 'p: 'r> Search<'r, 'p> {
    pub fn open(relation: &Relation<'p>, plan: Plan<'p>, meter: &Meter<'r>) -> Option<Self> {
        let (root, conditions) = (relation.root, &plan.conditions);
        let open = |(leaf, index, keys): IndexUse<'p>| {
            let value =
                |(position, key): &(usize, IndexKey)| match operand(conditions[*position], key).map(|e| root.fold(e)) {
                    None => Some(Operand::Fixed(Constant::of_bool(matches!(key.test, Test::Is(true))))),
                    Some(operand) => match (operand.constant(), key.test) {
                        (constant, Test::Any(_)) => constant
                            .filter(|c| c.elements(root.memory()).is_some_and(|all| all.len() <= MOST_ELEMENTS))
                            .map(Operand::Fixed),
                        (Some(constant), _) => Some(Operand::Fixed(constant)),
                        (None, _) => Program::new(operand).map(Operand::Computed),
                    },
                };
            let operands = keys.iter().map(value).collect::<Option<_>>()?;
            let others = (0..conditions.len()).filter(|position| keys.iter().all(|(used, _)| used != position));
            let tests = Tests::new(root, others.map(|position| root.fold(conditions[position])))?;
            let lossy = keys.iter().filter(|_| !index.is_btree());
            let recheck = Tests::new(root, lossy.map(|&(position, _)| root.fold(conditions[position])))?;
            let heap = Heap::open(meter.reading, root, relation.rel, leaf)?;
            let scan = IndexScan::open(&heap, index, &keys.iter().map(|&(_, key)| key).collect::<Vec<_>>());
            Some(Leaf { scan, heap, operands, tests, recheck })
        };
        let leaves = plan.leaves.into_iter().map(open).collect::<Option<_>>()?;
        Some(Self { leaves, tids: Vec::new(), seed: (relation.rel.index() as u64) << 32 })
    }

    /// Whether some condition is no key of the index.
    pub fn has_tests(&self) -> bool {
        self.leaves.iter().any(|leaf| !leaf.tests.is_empty() || !leaf.recheck.is_empty())
    }

    /// The matches of one row of a join's other side. Stops once `wanted` have passed or `most` were
    /// fetched. `None` if a value cannot be read, or the meter allows for no row.
    pub fn find(&mut self, outer: &[Row<'p>], wanted: usize, most: usize, meter: &Meter) -> Option<Found<'p>> {
        let (mut ends, mut is_cut) = (Vec::with_capacity(self.leaves.len()), false);
        let most_entries = (meter.left() / 2.0 / ENTRY) as usize;
        self.tids.clear();
        for leaf in &mut self.leaves {
            let values = leaf.operands.iter_mut().map(|operand| match operand {
                Operand::Fixed(constant) => Some(*constant),
                Operand::Computed(program) => meter.evaluate(program, outer),
            });
            let values = values.collect::<Option<Vec<_>>>()?;
            let search =
                |last_page| leaf.scan.search(&values, Limits { entries: most_entries, last_page }, &mut self.tids);
            is_cut |= !meter.counting(search);
            ends.push(self.tids.len());
        }
        let entries = self.tids.len();
        meter.spend(4.0 * self.leaves.len() as f64 + entries as f64 * ENTRY);

        let (mut found, mut joined) = (Found { rows: Vec::new(), fetched: 0, entries, is_cut }, outer.to_vec());
        self.seed += 1;
        // A few rows more are worth it for the exact count.
        let wanted = if entries <= wanted.saturating_mul(2) && wanted > 1 { entries } else { wanted };
        let mut order: Vec<usize> = draw::shuffled(entries, self.seed).take(most.min(meter.left() as usize)).collect();
        if order.len() == entries && wanted >= entries && (entries as f64) < meter.left() / 8.0 {
            // Neighbours share pages.
            order.sort_unstable();
        }
        for entry in order {
            if found.rows.len() >= wanted || meter.is_empty() {
                break;
            }
            let leaf = &mut self.leaves[ends.partition_point(|&end| end <= entry)];
            found.fetched += 1;
            meter.spend(2.0);
            let Some(row) = meter.counting(|_| leaf.heap.fetch(self.tids[entry])) else { continue };
            joined.truncate(outer.len());
            joined.push(row);
            if (!leaf.scan.needs_recheck || leaf.recheck.pass(&joined, meter)?) && leaf.tests.pass(&joined, meter)? {
                found.rows.push(row);
            }
        }
        (found.fetched > 0 || entries == 0 && !is_cut).then_some(found)
    }
}
