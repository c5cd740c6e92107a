//! The joins that close a cycle.

use super::{Estimator, join_rows};
use crate::bits::ones;
use crate::estimate::graph::Forest;

/// Rows that the other joins of a cycle relate are likelier than chance to pass the last one too,
/// so its selectivity is taken to this power.
const CYCLE_DAMPING: f64 = 0.8;

impl Estimator<'_> {
    /// The share of rows that pass an equality that the spanning tree left out. Where two tables
    /// are joined on both keys, their sketches tell; otherwise its own selectivity does.
    pub(super) fn share_closing_cycle(&self, forest: &Forest, relation: usize, class: usize) -> f64 {
        let table = |relation: usize| self.relations[relation].table;
        let joined = forest.exits(&self.graph, relation, class).filter(|&(_, kept)| forest.kept[kept].count_ones() > 1);
        let column_bits = self.classes[class].column_bits;
        if column_bits != 0 && joined.fold(column_bits, |open, (_, kept)| open & !self.classes[kept].column_bits) == 0 {
            return 1.0;
        }
        let pair_rows = |other: usize, class: usize| {
            let [own, others] =
                [relation, other].map(|relation| table(relation).counts(self.graph.key_in(relation, class)));
            join_rows(own, others, self.classes[class].domain).max(1.0)
        };
        let on_both_keys = |other: usize, shared: usize| {
            let sketch = |relation: usize, classes: [usize; 2]| {
                let keys = classes.map(|class| self.graph.key_in(relation, class) as u8);
                table(relation).description.pair_sketches.iter().find(move |sketch| sketch.keys == keys)
            };
            let (own, others) = [[class, shared], [shared, class]]
                .into_iter()
                .find_map(|order| sketch(relation, order).zip(sketch(other, order)))?;
            Some(own.join_rows(table(relation).arrays, others, table(other).arrays) / pair_rows(other, shared))
        };
        let sketched = ones(forest.kept[class]).flat_map(|other| {
            let shared = forest
                .exits(&self.graph, relation, class)
                .filter(move |&(_, shared)| forest.kept[shared] & 1 << other != 0);
            shared.filter_map(move |(_, shared)| on_both_keys(other, shared))
        });
        let independent = || {
            let other = forest.kept[class].trailing_zeros() as usize;
            (pair_rows(other, class) / (table(relation).rows * table(other).rows)).powf(CYCLE_DAMPING)
        };
        sketched.reduce(f64::min).unwrap_or_else(independent).min(1.0)
    }
}
