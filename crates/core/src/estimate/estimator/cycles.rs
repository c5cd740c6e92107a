//! The joins that close a cycle.

use super::{Estimator, join_rows};
use crate::bits::ones;
use crate::estimate::RelationSet;
use crate::estimate::graph::Forest;

/// Rows that the other joins of a cycle relate are likelier than chance to pass the last one too,
/// so its selectivity is taken to this power.
const CYCLE_DAMPING: f64 = 0.8;

impl Estimator<'_> {
    /// Whether the set has a cycle that nothing stored tells of.
    pub fn guesses_at_cycle(&self, set: RelationSet) -> bool {
        let forest = self.graph.forest(set);
        forest.cut.iter().any(|&(relation, class)| self.known_share(&forest, relation, class).is_none())
    }

    /// The share of rows that pass an equality that the spanning tree left out.
    pub(super) fn share_closing_cycle(&self, forest: &Forest, relation: usize, class: usize) -> f64 {
        let guess = || self.share_by_chance(forest, relation, class).powf(CYCLE_DAMPING);
        self.known_share(forest, relation, class).unwrap_or_else(guess).min(1.0)
    }

    fn share_by_chance(&self, forest: &Forest, relation: usize, class: usize) -> f64 {
        let pair = [relation, forest.kept[class].trailing_zeros() as usize];
        pair.iter().fold(self.unfiltered_rows(pair, class), |share, &own| share / self.relations[own].table.rows)
    }

    fn unfiltered_rows(&self, pair: [usize; 2], class: usize) -> f64 {
        let [own, others] = pair.map(|own| self.relations[own].table.counts(self.graph.key_in(own, class)));
        join_rows(own, others, self.classes[class].domain).max(1.0)
    }

    /// If the other joins imply the equality, or two tables are joined on both keys and have sketches.
    fn known_share(&self, forest: &Forest, relation: usize, class: usize) -> Option<f64> {
        let table = |relation: usize| self.relations[relation].table;
        let exits = || forest.exits(&self.graph, relation, class).map(|(_, exit)| exit);
        let joined = exits().filter(|&exit| forest.kept[exit].count_ones() > 1);
        let column_bits = self.classes[class].column_bits;
        if column_bits != 0 && joined.fold(column_bits, |open, exit| open & !self.classes[exit].column_bits) == 0 {
            return Some(1.0);
        }
        let on_both_keys = |other: usize, shared: usize| {
            let sketch = |relation: usize, classes: [usize; 2]| {
                let keys = classes.map(|class| self.graph.key_in(relation, class) as u8);
                table(relation).description.pair_sketches.iter().find(move |sketch| sketch.keys == keys)
            };
            let (own, others) = [[class, shared], [shared, class]]
                .into_iter()
                .find_map(|order| sketch(relation, order).zip(sketch(other, order)))?;
            let on_one_key = self.unfiltered_rows([relation, other], shared);
            let seen = own.join_rows(table(relation).arrays, others, table(other).arrays);
            // Sketches without a pair in common give only a bound, and no sign of more than chance.
            let by_chance = || (on_one_key * self.share_by_chance(forest, relation, class)).min(seen.high / 8.0);
            Some(if seen.best > 0.0 { seen.best } else { by_chance() } / on_one_key)
        };
        let shared = |other: usize| exits().filter(move |&exit| forest.kept[exit] & 1 << other != 0);
        let sketched =
            ones(forest.kept[class]).flat_map(|other| shared(other).filter_map(move |exit| on_both_keys(other, exit)));
        sketched.reduce(f64::min)
    }
}
