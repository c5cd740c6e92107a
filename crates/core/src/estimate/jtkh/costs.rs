//! What the cost model needs to know of a join beside its rows.

use super::Jtkh;
use crate::estimate::overlap::overlap;
use crate::estimate::vector::Vector;
use crate::estimate::{JoinKey, RelationSet, kernels};
use crate::synopsis::Domain;
use crate::synopsis::NULL_SLOT;

/// The keys of a table that has grown by more than this may lie anywhere.
const MOST_GROWTH: f64 = 1.1;

impl Jtkh<'_> {
    /// The class that index look-ups from `outer` into a table go by, unless the key is unique.
    fn repeating_class(&self, outer: RelationSet, relation: usize) -> Option<usize> {
        self.relations[relation].table?;
        let &(_, class) =
            self.graph.join_keys[relation].iter().find(|&&(_, class)| self.graph.members[class] & outer != 0)?;
        (!self.top_k_in(relation, class).is_unique && self.classes[class].fixed_by.is_none()).then_some(class)
    }

    /// What such a look-up fetches for an average key, before the table's filter.
    pub fn average_matches(&self, outer: RelationSet, relation: usize) -> Option<f64> {
        let class = self.repeating_class(outer, relation)?;
        let top_k = self.top_k_in(relation, class);
        let keyed = top_k.rows - f64::from(top_k.counts[NULL_SLOT]);
        Some(self.relations[relation].growth * keyed / self.keys_held(relation, class))
    }

    /// What all of them fetch together.
    pub fn unfiltered_matches(&mut self, outer: RelationSet, relation: usize) -> Option<f64> {
        let (class, forest) = (self.repeating_class(outer, relation)?, self.graph.forest(outer | 1 << relation));
        let counts = Vector::stored(self.top_k_in(relation, class).counts, self.relations[relation].growth);
        forest.cut.is_empty().then(|| Some(self.walk(&forest).fan_out(class, relation)?.dot(&counts)))?
    }

    /// The share of a relation's rows, before its filter, that its most frequent key has.
    pub fn largest_key_share(&self, domain: Domain<'_>, key: JoinKey) -> f64 {
        let top_k = self.top_k(key);
        f64::from(kernels::peak(&top_k.counts[domain.dominant_slots()])) / top_k.rows
    }

    /// The keys of one member over those of another that has more.
    pub fn key_coverage(&self, class: usize, relations: [usize; 2]) -> f64 {
        let [a, b] = relations.map(|relation| self.keys_held(relation, class));
        a.min(b) / a.max(b)
    }

    pub(super) fn keys_held(&self, relation: usize, class: usize) -> f64 {
        let (key, mut known) = (self.graph.key_in(relation, class), self.keys_held.borrow_mut());
        *known.entry((relation, key)).or_insert_with(|| kernels::sum(self.top_k_in(relation, class).distinct).max(1.0))
    }

    /// Where a merge join of two of the class's members starts and stops in each, as shares of its
    /// rows. `None` unless both have stored keys, and have not grown.
    pub fn overlap(&self, class: usize, relations: [usize; 2]) -> Option<[std::ops::Range<f64>; 2]> {
        let [a, b] = relations.map(|relation| {
            let (JoinKey { key, .. }, selection) = (self.key_in(class, relation)?, &self.relations[relation]);
            Some((selection.table.filter(|table| key < table.keys.len() && selection.growth < MOST_GROWTH)?, key))
        });
        Some(overlap(self.classes[class].domain, [a?, b?]))
    }
}
