//! The joins that close a cycle.

use super::{Jtkh, join_rows};
use crate::bits::ones;
use crate::estimate::graph::Forest;
use crate::estimate::{Belief, JoinKey, RelationSet};
use crate::synopsis::Domain;

/// Rows that the other joins of a cycle relate are likelier than chance to pass the last one too,
/// so its selectivity is taken to this power.
const CYCLE_DAMPING: f64 = 0.8;
/// They may also exclude each other, and then pass this many times less often than chance.
const BELOW_CHANCE: f64 = 10.0;

impl<'a> Jtkh<'a> {
    /// Whether the set has a cycle that nothing stored tells of.
    pub fn guesses_at_cycle(&self, set: RelationSet) -> bool {
        let forest = self.graph.forest(set);
        forest.cut.iter().any(|&cut| self.known_share(&forest, cut).is_none())
    }

    /// The share of the join of two whole tables on one pair of keys that agrees on another pair too,
    /// if both tables have a sketch of the two.
    pub fn agreeing_share(&self, domain: Domain<'a>, joined: [JoinKey; 2], other: [usize; 2]) -> Option<Belief> {
        let tables = [self.relations[joined[0].relation].table?, self.relations[joined[1].relation].table?];
        let sketch = |side: usize, is_swapped: bool| {
            let (a, b) = (joined[side].key, other[side]);
            let keys = if is_swapped { [b, a] } else { [a, b] };
            tables[side].description.pair_sketches.iter().find(|sketch| sketch.keys.map(usize::from) == keys)
        };
        let (left, right) =
            [true, false].into_iter().find_map(|is_swapped| sketch(0, is_swapped).zip(sketch(1, is_swapped)))?;
        let [a, b] = joined.map(|key| self.top_k(key).counts);
        Some(
            (left.join_rows(tables[0].arrays, right, tables[1].arrays) * (1.0 / join_rows(a, b, domain).max(1.0)))
                .at_most(1.0),
        )
    }

    /// The share of rows that pass the equality of a relation's key with a class, which the spanning tree left out.
    pub(super) fn share_closing_cycle(&self, forest: &Forest, cut: (usize, usize)) -> Belief {
        self.known_share(forest, cut).unwrap_or_else(|| self.share_by_chance(forest, cut))
    }

    fn share_by_chance(&self, forest: &Forest, (relation, class): (usize, usize)) -> Belief {
        let [a, b] = [relation, forest.kept[class].trailing_zeros() as usize].map(|one| self.top_k_in(one, class));
        let chance = (join_rows(a.counts, b.counts, self.classes[class].domain).max(1.0) / (a.rows * b.rows)).min(1.0);
        Belief::between(chance / BELOW_CHANCE, chance.powf(CYCLE_DAMPING), 1.0)
    }

    /// If the other joins imply the equality, or two tables are joined on both keys and have sketches.
    fn known_share(&self, forest: &Forest, (relation, class): (usize, usize)) -> Option<Belief> {
        let exits = || forest.exits(&self.graph, relation, class).map(|(_, exit)| exit);
        let joined = exits().filter(|&exit| forest.kept[exit].count_ones() > 1);
        let column_bits = self.classes[class].column_bits;
        if column_bits != 0 && joined.fold(column_bits, |open, exit| open & !self.classes[exit].column_bits) == 0 {
            return Some(Belief::ONE);
        }
        let on_both_keys = |other: usize, shared: usize| {
            let joined =
                [relation, other].map(|relation| JoinKey { relation, key: self.graph.key_in(relation, shared) });
            let closing = [relation, other].map(|relation| self.graph.key_in(relation, class));
            let seen = self.agreeing_share(self.classes[shared].domain, joined, closing)?;
            let seen = if seen.saw_none() {
                self.share_by_chance(forest, (relation, class)).at_most(seen.high())
            } else {
                seen
            };
            // The sketches are of whole tables, and the filters may keep just the rows that agree.
            let kept: f64 = [relation, other].iter().filter_map(|&one| self.relations[one].share()).product();
            Some(seen.or_more(seen.high() * (1.0 / kept - 1.0)).at_most(1.0))
        };
        let shared = |other: usize| exits().filter(move |&exit| forest.kept[exit] & 1 << other != 0);
        let sketched =
            ones(forest.kept[class]).flat_map(|other| shared(other).filter_map(move |exit| on_both_keys(other, exit)));
        sketched.min_by(|a, b| a.best.total_cmp(&b.best))
    }
}
