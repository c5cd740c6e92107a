//! The rows of any join among a query's relations.

mod costs;
mod cycles;

use super::fixed_keys::{self, FixedBy};
use super::graph::{Attachment, Forest, Graph};
use super::groups::Drawn;
use super::key_groups::{KeyGroups, amount_of_keys, shares_of_drawn};
use super::messages::{KeyClass, Messages, Walk};
use super::position::Contributions;
use super::selection::Evidence;
use super::vector::{Buffer, Vector};
use super::{Filter, JoinKey, MAX_RELATIONS, Optional, Range, RelationSet, Selection, kernels};
use crate::bits::ones;
use crate::key::Key;
use crate::synopsis::{Domain, NULL_SLOT};
use hashbrown::HashMap;
use std::cell::RefCell;

/// Below this, a join is as good as empty. It keeps ratios of estimates finite.
const LEAST_ROWS: f64 = 1e-9;

pub struct Estimator<'a> {
    graph: Graph,
    relations: Vec<Selection<'a>>,
    classes: Vec<KeyClass<'a>>,
    messages: Messages<'a>,
    /// By relation and key.
    keys_held: RefCell<HashMap<(usize, usize), f64>>,
}

impl<'a> Estimator<'a> {
    /// Without `djpcd`, filters are taken to be independent of the dominant keys.
    pub fn new(djpcd: bool) -> Self {
        Self {
            graph: Graph::default(),
            relations: Vec::new(),
            classes: Vec::new(),
            messages: Messages::new(djpcd),
            keys_held: RefCell::default(),
        }
    }

    /// Returns the relation's number, or `None` if there are too many.
    pub fn add_relation(&mut self, selection: Selection<'a>) -> Option<usize> {
        (self.relations.len() < MAX_RELATIONS).then(|| {
            self.relations.push(selection);
            self.graph.join_keys.push(Vec::new());
            self.relations.len() - 1
        })
    }

    pub fn selection(&self, relation: usize) -> &Selection<'a> {
        &self.relations[relation]
    }

    /// Declares that inner joins make these keys equal, and returns the class's number. A join key that
    /// has a class already, or whose relation is in this one, is passed over. `column_bits` has a bit for
    /// each column of the key, the same in all classes, which shows when one class implies another.
    pub fn add_class(&mut self, domain: Domain<'a>, join_keys: &[JoinKey], column_bits: u64) -> usize {
        let class = self.classes.len();
        let (mut members, mut referenced, mut least, mut weight) = (RelationSet::MIN, None, f64::INFINITY, 0);
        for &join_key in join_keys {
            if members & 1 << join_key.relation == 0 && self.graph.class_of(join_key).is_none() {
                members |= 1 << join_key.relation;
                self.graph.join_keys[join_key.relation].push((join_key.key, class));
                self.graph.bridges |=
                    RelationSet::from(self.graph.join_keys[join_key.relation].len() > 1) << join_key.relation;
                let selection = &self.relations[join_key.relation];
                let is_unique = selection.table.keys[join_key.key].is_unique;
                (referenced, least) =
                    (if is_unique { Some(selection.growth) } else { referenced }, selection.growth.min(least));
                weight += usize::from(!is_unique || selection.is_filtered());
            }
        }
        // Without the referenced table, the keys may have grown as all members did, or not at all.
        let growth = referenced.unwrap_or(if members.count_ones() > 1 { least.max(1.0).sqrt() } else { 1.0 });
        self.graph.members.push(members);
        self.classes.push(KeyClass {
            domain,
            keys: Vector::stored(domain.distinct(), growth),
            fixed_by: None,
            column_bits,
            weight,
        });
        self.graph.by_precedence.push(class);
        self.rank_classes();
        class
    }

    /// Declares that `filter` fixes a part of the class's composite key on every member. The keys
    /// that fail it leave their slots, or the join would apply it once for each member.
    pub fn fix_keys(&mut self, class: usize, join_key: JoinKey, filter: &Filter) {
        let table = self.relations[join_key.relation].table;
        let own = &mut self.classes[class];
        own.keys = Vector::unscaled(fixed_keys::kept_keys(table, join_key.key, own.domain, filter), own.keys.scale);
        own.fixed_by = Some(if table.keys[join_key.key].is_unique {
            FixedBy::Referenced(join_key.relation)
        } else {
            FixedBy::Partial
        });
        self.rank_classes();
    }

    /// Declares an outer, semi or anti join. It holds for every set that has both of its sides.
    pub fn attach(&mut self, domain: Domain<'a>, outer: JoinKey, inner: JoinKey, optional: Optional) {
        let [outer, inner] = [outer, inner]
            .map(|join_key| self.graph.class_of(join_key).unwrap_or_else(|| self.add_class(domain, &[join_key], 0)));
        if self.classes[outer].fixed_by.is_some() && self.classes[inner].fixed_by.is_none() {
            let (mut keys, fixed_by) = (self.classes[outer].keys.clone(), self.classes[outer].fixed_by);
            keys.scale = self.classes[inner].keys.scale;
            (self.classes[inner].keys, self.classes[inner].fixed_by) = (keys, fixed_by);
        }
        if self.graph.attachments.len() < MAX_RELATIONS {
            self.graph.attachments.push(Attachment { outer, inner, optional });
        }
    }

    /// Answers under joins, each from an outer to an inner key, that are declared just for `ask`.
    pub fn while_attached<T>(
        &mut self,
        joins: &[(Domain<'a>, [JoinKey; 2], Optional)],
        ask: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let declared = self.graph.attachments.len();
        joins.iter().for_each(|&(domain, [outer, inner], optional)| self.attach(domain, outer, inner, optional));
        let answer = ask(self);
        if !joins.is_empty() {
            self.graph.attachments.truncate(declared);
            self.messages.forget();
        }
        answer
    }

    /// The selectivity of the joins within `set` if all keys were alike, as the host takes them to be.
    pub fn uniform_selectivity(&self, set: RelationSet) -> f64 {
        let of_class = |class: usize| {
            let keys = |relation: usize| self.keys_held(relation, class);
            let (fewest, product) = ones(self.graph.members[class] & set)
                .map(keys)
                .fold((f64::INFINITY, 1.0), |(fewest, product), keys| (keys.min(fewest), product * keys));
            (fewest / product).min(1.0)
        };
        (0..self.classes.len()).map(of_class).product()
    }

    /// The relations of each class that joins some.
    pub fn classes(&self) -> impl Iterator<Item = RelationSet> + '_ {
        self.graph.members.iter().copied()
    }

    /// The keys that the class makes equal.
    pub fn join_keys(&self, class: usize) -> impl Iterator<Item = JoinKey> + '_ {
        ones(self.graph.members[class])
            .map(move |relation| JoinKey { relation, key: self.graph.key_in(relation, class) })
    }

    /// The relation's key in the class, if it is a member.
    pub fn key_in(&self, class: usize, relation: usize) -> Option<JoinKey> {
        self.join_keys(class).find(|key| key.relation == relation)
    }

    /// The relations of `set` that are joined to `relation`, directly or not, and itself.
    pub fn connected(&self, set: RelationSet, relation: usize) -> RelationSet {
        self.graph.forest(set).tree_of(relation)
    }

    /// The relations of `set` that are on the inner side of an outer, semi or anti join within it.
    pub fn optional_relations(&self, set: RelationSet) -> RelationSet {
        self.graph.forest(set).optional_relations(&self.graph, set)
    }

    /// Allows passes over this many more sampled rows. Once the allowance is used up, the keys of
    /// a bridging table are taken to be independent, which needs no pass.
    pub fn allow_work(&mut self, rows: usize) {
        self.messages.allowance += rows as isize;
    }

    /// Takes the keys of every bridging table to be independent, for a join that is as good as empty.
    pub fn forgo_passes(&mut self) {
        self.messages.allowance = isize::MIN;
    }

    /// The rows of the join of `set`. Parts that no key connects are multiplied.
    pub fn rows(&mut self, set: RelationSet) -> f64 {
        let [computed, least] = self.rows_and_floor(set);
        computed.max(least)
    }

    /// The two figures that [`Self::rows`] is the larger of: the computed one, and the least that is credible.
    pub fn rows_and_floor(&mut self, set: RelationSet) -> [f64; 2] {
        let forest = self.weighed_forest(set);
        let optional = forest.optional_relations(&self.graph, set);
        let (mut rows, mut remaining) = (1.0, set);
        while let Some(relation) = ones(remaining).next() {
            let tree = forest.tree_of(relation);
            remaining &= !tree;
            let is_root = |&class: &usize| {
                let kept = forest.kept[class];
                kept & tree & !optional != 0
                    && (kept.count_ones() > 1 || forest.attachments(&self.graph, class).next().is_some())
            };
            // With the root at the busiest class, the costly passes start from the quieter sides,
            // which have fewer subsets.
            rows *= match (0..self.classes.len()).filter(is_root).max_by_key(|&class| self.classes[class].weight) {
                Some(root) => self.walk(&forest).total(root).max(LEAST_ROWS),
                None => self.relations[relation].rows(),
            };
        }
        let rows = rows.min(self.most_rows_of_pair(set, &forest).unwrap_or(rows));
        [
            (rows * forest.share_closing_cycles(set & !optional)).clamp(LEAST_ROWS, 1e100),
            self.least_credible_rows(set, &forest),
        ]
    }

    /// A row has at most one match on a unique key, whatever a few sampled rows make of its slots.
    fn most_rows_of_pair(&self, set: RelationSet, forest: &Forest) -> Option<f64> {
        (set.count_ones() == 2).then_some(())?;
        let class = forest.kept.iter().take(self.classes.len()).position(|&kept| kept == set)?;
        let is_unique =
            |&relation: &usize| self.relations[relation].table.keys[self.graph.key_in(relation, class)].is_unique;
        ones(set)
            .filter(is_unique)
            .map(|unique| self.relations[(set ^ 1 << unique).trailing_zeros() as usize].rows())
            .reduce(f64::min)
    }

    /// A join that the samples find empty may well have a few rows, and a false "one row" is what
    /// ruins plans. The floor never exceeds a member's own rows, so a unique lookup stays one row.
    fn least_credible_rows(&self, set: RelationSet, forest: &Forest) -> f64 {
        let members = || ones(set).map(|relation| &self.relations[relation]);
        let coarseness =
            members().map(Selection::coarseness).fold(if forest.cut.is_empty() { 1.0 } else { 4.0 }, f64::max);
        if coarseness > 1.0 { members().map(Selection::rows).fold(coarseness.sqrt(), f64::min) } else { LEAST_ROWS }
    }

    /// The rows of a relation that have each of some keys, added up.
    pub fn rows_of_keys(&self, domain: Domain<'a>, join_key: JoinKey, keys: &[(Key, f64)]) -> Range {
        let selection = &self.relations[join_key.relation];
        let rows = selection.by_slot(join_key.key, domain, true);
        amount_of_keys(domain, &rows, selection.table.distinct(join_key.key), keys).scaled(rows.scale)
    }

    /// The selectivity of an inner join of two relations that no class joins.
    pub fn pair_selectivity(&self, domain: Domain<'a>, join_keys: [JoinKey; 2]) -> f64 {
        self.selectivity_of(domain, &self.relations[join_keys[0].relation], join_keys)
    }

    /// Like [`Self::pair_selectivity`], for other rows of the first relation's table.
    pub fn selectivity_of(&self, domain: Domain<'a>, rows: &Selection<'a>, [own, other]: [JoinKey; 2]) -> f64 {
        let [a, b] = [(rows, own.key), (&self.relations[other.relation], other.key)]
            .map(|(rows, key)| rows.by_slot(key, domain, self.messages.djpcd));
        join_rows(&a, &b, domain) / (kernels::sum(&a) * kernels::sum(&b)).max(f64::MIN_POSITIVE)
    }

    /// How the rows of the join of `set` spread over the slots of one of its classes: the domain,
    /// one of its join keys, and shares that sum to 1.
    pub fn shares_by_slot(&mut self, set: RelationSet, class: usize) -> Option<(Domain<'a>, JoinKey, Vec<f64>)> {
        let forest = self.weighed_forest(set);
        let relation = ones(forest.kept[class] & !forest.optional_relations(&self.graph, set)).next()?;
        (forest.beyond_class(&self.graph, class, 1 << relation) != 0).then(|| {
            let rows = self.walk(&forest).rows_by_slot(class);
            let total = kernels::sum(&rows).max(f64::MIN_POSITIVE);
            let join_key = JoinKey { relation, key: self.graph.key_in(relation, class) };
            (self.classes[class].domain, join_key, rows.iter().map(|&rows| f64::from(rows) / total).collect())
        })
    }

    /// What each sampled row of a relation contributes to the join of `set`, in any one unit.
    /// `None` without a sample, and for the inner side of an outer, semi or anti join.
    pub fn contributions(&mut self, set: RelationSet, relation: usize) -> Option<Contributions> {
        Some(self.draw(set, relation, usize::MAX)?.rows)
    }

    /// Like [`Self::contributions`], but of far more than `enough` rows it takes only some.
    pub fn draw(&mut self, set: RelationSet, relation: usize, enough: usize) -> Option<Drawn> {
        let forest = self.weighed_forest(set);
        (forest.optional_relations(&self.graph, set) & 1 << relation == 0).then_some(())?;
        let exits: Vec<_> = forest.exits(&self.graph, relation, usize::MAX).collect();
        let input = |(key, class)| Some((key, self.walk(&forest).fan_out(class, relation)?));
        let inputs: Vec<_> = exits.into_iter().filter_map(input).collect();
        let Evidence::Sample(sample) = &self.relations[relation].evidence else { return None };
        Some(sample.contributions(&inputs, enough))
    }

    /// The rows of a relation that match one row of another, whose keys have these shares by slot.
    pub fn matches_per_row(&self, domain: Domain<'a>, join_key: JoinKey, shares: &[f32]) -> f64 {
        let rows = self.relations[join_key.relation].by_slot(join_key.key, domain, self.messages.djpcd);
        join_rows(shares, &rows, domain) * rows.scale
    }

    /// The groups that a key forms among the `rows` of the join of `set`.
    pub fn key_groups(
        &mut self,
        set: RelationSet,
        join_key: JoinKey,
        domain: Domain<'a>,
        rows: f64,
    ) -> Option<KeyGroups> {
        let table = self.relations[join_key.relation].table;
        let slots = table.arrays.get(table.sample()?.keys[join_key.key].slots);
        let mut shares = vec![0.0; domain.slots()];
        match self.graph.class_of(join_key).and_then(|class| self.shares_by_slot(set, class)) {
            Some((_, _, by_slot)) => shares = by_slot,
            None if set.is_power_of_two() => {
                let by_slot = self.relations[join_key.relation].by_slot(join_key.key, domain, true);
                shares.iter_mut().zip(by_slot.iter()).for_each(|(share, &rows)| *share = rows.into());
            }
            None => {
                let drawn = self.draw(set, join_key.relation, 2 * domain.slots())?.rows;
                shares = shares_of_drawn(&drawn, slots, table.counts(join_key.key));
            }
        }
        let unit = rows / shares.iter().sum::<f64>();
        shares.iter_mut().for_each(|share| *share *= unit);
        unit.is_finite().then(|| KeyGroups::new(&shares, table.distinct(join_key.key)))
    }

    fn weighed_forest(&self, set: RelationSet) -> Forest {
        let mut forest = self.graph.forest(set);
        forest.cut_shares =
            forest.cut.iter().map(|&(relation, class)| self.share_closing_cycle(&forest, relation, class)).collect();
        forest
    }

    fn walk<'w>(&'w mut self, forest: &'w Forest) -> Walk<'w, 'a> {
        Walk {
            graph: &self.graph,
            forest,
            relations: &self.relations,
            classes: &self.classes,
            messages: &mut self.messages,
        }
    }

    /// A cycle keeps the join that says most: one with a fixed part, or else that with most keys.
    fn rank_classes(&mut self) {
        let classes = &self.classes;
        let rank = |&class: &usize| {
            std::cmp::Reverse((
                classes[class].fixed_by.is_some(),
                kernels::sum(classes[class].domain.distinct()) as u64,
            ))
        };
        // A cycle takes two bridges.
        if self.graph.bridges.count_ones() > 1 {
            self.graph.by_precedence.sort_by_cached_key(rank);
        }
    }
}

fn join_rows(left: &[f32], right: &[f32], domain: Domain<'_>) -> f64 {
    let mut per_key = Buffer::dirty(right.len());
    kernels::per_key(&mut per_key, right, domain.distinct(), None);
    per_key[NULL_SLOT] = 0.0;
    kernels::dot(left, &per_key)
}
