//! What the host's cost model needs to know of a join beside its rows.

use super::Estimator;
use crate::estimate::overlap::overlap;
use crate::estimate::vector::Vector;
use crate::estimate::{RelationSet, Selection, kernels};
use crate::synopsis::NULL_SLOT;

impl Estimator<'_> {
    /// The key and the class that index probes from `outer` into a relation go by, unless the key is unique.
    fn repeating_key(&self, outer: RelationSet, relation: usize) -> Option<(usize, usize)> {
        let joining = self.graph.join_keys[relation].iter().find(|&&(_, class)| self.graph.members[class] & outer != 0);
        let keys = &self.relations[relation].table.keys;
        joining.copied().filter(|&(key, class)| !keys[key].is_unique && self.classes[class].fixed_by.is_none())
    }

    /// What such a probe fetches for an average key, before the relation's filter.
    pub fn average_matches(&self, outer: RelationSet, relation: usize) -> Option<f64> {
        let (Selection { table, growth, .. }, (key, class)) =
            (&self.relations[relation], self.repeating_key(outer, relation)?);
        Some(growth * (table.rows - f64::from(table.counts(key)[NULL_SLOT])) / self.keys_held(relation, class))
    }

    /// What all of them fetch together.
    pub fn unfiltered_matches(&mut self, outer: RelationSet, relation: usize) -> Option<f64> {
        let (Selection { table, growth, .. }, (key, class)) =
            (&self.relations[relation], self.repeating_key(outer, relation)?);
        let (counts, forest) = (Vector::stored(table.counts(key), *growth), self.graph.forest(outer | 1 << relation));
        forest.cut.is_empty().then(|| Some(self.walk(&forest).fan_out(class, relation)?.dot(&counts)))?
    }

    /// The share of a member's rows, before its filter, that its most frequent key has.
    pub fn largest_key_share(&self, class: usize, relation: usize) -> f64 {
        let table = self.relations[relation].table;
        let counts = &table.counts(self.graph.key_in(relation, class))[self.classes[class].domain.dominant_slots()];
        f64::from(kernels::peak(counts)) / table.rows
    }

    /// The share of a member's rows, before its filter, whose key is not NULL.
    pub fn keyed_share(&self, class: usize, relation: usize) -> f64 {
        let table = self.relations[relation].table;
        1.0 - f64::from(table.counts(self.graph.key_in(relation, class))[NULL_SLOT]) / table.rows
    }

    /// The keys of one member over those of another that has more.
    pub fn key_coverage(&self, class: usize, relations: [usize; 2]) -> f64 {
        let [a, b] = relations.map(|relation| self.keys_held(relation, class));
        a.min(b) / a.max(b)
    }

    pub(super) fn keys_held(&self, relation: usize, class: usize) -> f64 {
        let (key, mut known) = (self.graph.key_in(relation, class), self.keys_held.borrow_mut());
        *known
            .entry((relation, key))
            .or_insert_with(|| kernels::sum(self.relations[relation].table.distinct(key)).max(1.0))
    }

    /// Where a merge join of two of the class's members starts and stops in each, as shares of its
    /// rows. `None` if a table has grown, since its new keys lie anywhere.
    pub fn overlap(&self, class: usize, relations: [usize; 2]) -> Option<[std::ops::Range<f64>; 2]> {
        let is_known =
            |relation: usize| self.graph.members[class] & 1 << relation != 0 && self.relations[relation].growth < 1.1;
        let column = |relation: usize| (self.relations[relation].table, self.graph.key_in(relation, class));
        relations.into_iter().all(is_known).then(|| overlap(self.classes[class].domain, relations.map(column)))
    }
}
