//! The clauses between two known keys, with what the cost model asks of each.

use crate::pg::data::cells::{KeyFamily, KeyType};
use crate::pg::optimizer::clause::Clause;
use crate::pg::optimizer::merge_range::MergeRange;
use crate::planner::estimate::keys::KeyClass;
use crate::planner::estimate::model::Model;
use crate::planner::read::{Set, covered};
use std::cell::OnceCell;
use std::ops::Range;

/// With fewer of the other side's keys, a merge join may stop early enough to matter.
const LEAST_COVERAGE: f64 = 0.4;

#[derive(Clone)]
pub struct KeyClause<'p> {
    pub clause: Clause<'p>,
    /// The relations of its left and right operand.
    pub sides: [usize; 2],
    /// The share of each one's rows that its most frequent key has.
    pub most_frequent: [f64; 2],
    /// Its selectivity between those two alone, once it was needed.
    selectivity: OnceCell<f64>,
    /// Only if a key has NULLs.
    merge: Option<(MergeRange<'p>, [Merged; 2])>,
}

/// What a merge join reads of a table, and the share of its rows that has a key.
type Merged = (Range<f64>, f64);

impl<'p> KeyClause<'p> {
    /// Also tells the clause what a merge join on it reads.
    pub fn new(model: &Model<'p>, class: &KeyClass, clause: Clause<'p>, sides: [usize; 2]) -> Self {
        let most_frequent = sides.map(|side| model.estimator.largest_key_share(class.number, side));
        // Hashes have no order, so only a side that has most keys is sure to span them.
        let is_ordered = || {
            clause
                .expression()
                .equated()
                .and_then(|[left, _]| KeyType::new(left.type_id(), left.collation()))
                .is_some_and(|key| !matches!(key.family, KeyFamily::Text | KeyFamily::Hashed(..)))
        };
        let is_known = model.estimator.key_coverage(class.number, sides) > LEAST_COVERAGE || is_ordered();
        let keyed = sides.map(|side| model.estimator.keyed_share(class.number, side));
        let merge = model.estimator.overlap(class.number, sides).filter(|_| is_known).and_then(|[left, right]| {
            let cache = MergeRange::new(model.root, clause, [left.clone(), right.clone()])?;
            keyed.iter().any(|&share| share < 1.0).then_some((cache, [(left, keyed[0]), (right, keyed[1])]))
        });
        Self { clause, sides, most_frequent, selectivity: OnceCell::new(), merge }
    }

    pub fn selectivity(&self, model: &Model<'p>, class: &KeyClass) -> f64 {
        let work_out = || {
            let key = |side: usize| model.estimator.key_in(class.number, side);
            let keys = [key(self.sides[0])?, key(self.sides[1])?];
            Some(model.estimator.pair_selectivity(model.domain(keys[0])?, keys))
        };
        *self.selectivity.get_or_init(|| work_out().unwrap_or(1.0).max(f64::MIN_POSITIVE))
    }

    /// A merge join stops at the NULLs of a table, but an input that was joined on the key has none left.
    pub fn set_merge_range(&self, class: &KeyClass, inputs: [Set; 2]) {
        let Some((cache, tables)) = &self.merge else { return };
        cache.set([0, 1].map(|side| {
            let (Range { start, end }, keyed) = tables[side];
            if (class.members & covered(inputs[side])).count_ones() > 1 {
                start..(end / keyed).min(1.0)
            } else {
                start..end
            }
        }));
    }
}

/// The clauses that the planner may join two sets by. Of many, it takes those between the first
/// member on each side; if it takes others, they keep the figures of an earlier pair.
pub fn clauses_for<'p, 'c>(class: &KeyClass, all: &'c [KeyClause<'p>], sets: [Set; 2]) -> &'c [KeyClause<'p>] {
    const FEW: usize = 24;
    let first = |set: Set| class.order.iter().copied().find(|member| set & 1 << member != 0);
    let Some((a, b)) = first(sets[0]).zip(first(sets[1])).filter(|_| all.len() > FEW) else { return all };
    let pair = |[a, b]: [usize; 2]| (a.max(b), a.min(b));
    let from = &all[all.partition_point(|clause| pair(clause.sides) < pair([a, b]))..];
    &from[..from.iter().take_while(|clause| pair(clause.sides) == pair([a, b])).count()]
}
