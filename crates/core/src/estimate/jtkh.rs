//! JTKH: the rows of any join among a query's relations, from the top-k histograms of their keys.

mod costs;
mod cycles;
mod doubt;

use super::fixed_keys::{self, FixedBy};
use super::graph::{Attachment, Forest, Graph};
use super::groups::Drawn;
use super::messages::{KeyClass, Messages, Walk};
use super::position::Contributions;
use super::selection::Evidence;
use super::vector::{Buffer, Vector};
use super::{
    Belief, Distribution, Filter, JoinKey, MAX_RELATIONS, Optional, RelationSet, Selection, Tally, TopK, kernels,
};
use crate::bits::ones;
use crate::synopsis::{Domain, NULL_SLOT};
use hashbrown::HashMap;
use std::cell::RefCell;
use std::rc::Rc;

/// Below this, a join is as good as empty. It keeps ratios of estimates finite.
const LEAST_ROWS: f64 = 1e-9;

pub struct Jtkh<'a> {
    graph: Graph,
    relations: Vec<Selection<'a>>,
    classes: Vec<KeyClass<'a>>,
    messages: Messages<'a>,
    /// By relation and key.
    keys_held: RefCell<HashMap<(usize, usize), f64>>,
    /// By relation and class.
    lucks: HashMap<(usize, usize), Rc<doubt::Luck>>,
    /// By class and members.
    doubts: HashMap<(usize, RelationSet), Belief>,
}

impl<'a> Jtkh<'a> {
    /// Without `djpcd`, filters are taken to be independent of the dominant keys.
    pub fn new(djpcd: bool) -> Self {
        Self {
            graph: Graph::default(),
            relations: Vec::new(),
            classes: Vec::new(),
            messages: Messages::new(djpcd),
            keys_held: RefCell::default(),
            lucks: HashMap::new(),
            doubts: HashMap::new(),
        }
    }

    /// Relations are numbered from 0, in the order in which they are added.
    pub fn add_relation(&mut self, selection: Selection<'a>) {
        assert!(self.relations.len() < MAX_RELATIONS, "a set has a bit for each relation");
        self.relations.push(selection);
        self.graph.join_keys.push(Vec::new());
    }

    /// Gives a relation one more key. If the relation has a sample, the key must be tied to it.
    pub fn add_key(&mut self, relation: usize, top_k: TopK<'a>) -> JoinKey {
        self.relations[relation].keys.push(top_k);
        JoinKey { relation, key: self.relations[relation].keys.len() - 1 }
    }

    /// Replaces some of a relation's keys by those that all its `rows` were found to have.
    pub fn replace_keys(&mut self, relation: usize, rows: f64, found: &[(usize, TopK<'a>)]) {
        let selection = &mut self.relations[relation];
        (selection.evidence, selection.new_share) = (Evidence::Keys, 0.0);
        selection.set_rows(rows);
        for &(key, top_k) in found {
            selection.keys[key] = TopK { is_unique: selection.keys[key].is_unique, ..top_k };
        }
        let allowance = self.messages.allowance;
        self.messages = Messages::new(self.messages.djpcd);
        self.messages.allowance = allowance;
        self.lucks.retain(|&(other, _), _| other != relation);
        self.doubts.retain(|(_, members), _| members & 1 << relation == 0);
    }

    pub fn top_k(&self, key: JoinKey) -> TopK<'a> {
        self.relations[key.relation].keys[key.key]
    }

    fn top_k_in(&self, relation: usize, class: usize) -> TopK<'a> {
        self.relations[relation].keys[self.graph.key_in(relation, class)]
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
                let is_unique = selection.keys[join_key.key].is_unique;
                (referenced, least) = (
                    if is_unique && selection.table.is_some() { Some(selection.growth) } else { referenced },
                    selection.growth.min(least),
                );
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
        let Some(table) = self.relations[join_key.relation].table else { return };
        let fixed = &mut self.classes[class];
        fixed.keys =
            Vector::unscaled(fixed_keys::kept_keys(table, join_key.key, fixed.domain, filter), fixed.keys.scale);
        fixed.fixed_by = Some(if table.keys[join_key.key].is_unique {
            FixedBy::Referenced(join_key.relation)
        } else {
            FixedBy::Partial
        });
        self.rank_classes();
    }

    /// The class of a key, which is one of its own if no inner join has it.
    pub fn class_for(&mut self, domain: Domain<'a>, key: JoinKey) -> usize {
        self.graph.class_of(key).unwrap_or_else(|| self.add_class(domain, &[key], 0))
    }

    /// Gives the outer and the inner key of an outer, semi or anti join their classes. The inner one gets the fixed keys too.
    pub fn link(&mut self, domain: Domain<'a>, keys: [JoinKey; 2]) -> [usize; 2] {
        let [outer, inner] = keys.map(|key| self.class_for(domain, key));
        if self.classes[outer].fixed_by.is_some() && self.classes[inner].fixed_by.is_none() {
            let (mut keys, fixed_by) = (self.classes[outer].keys.clone(), self.classes[outer].fixed_by);
            keys.scale = self.classes[inner].keys.scale;
            (self.classes[inner].keys, self.classes[inner].fixed_by) = (keys, fixed_by);
        }
        [outer, inner]
    }

    /// Declares such a join. It holds for every set that has both of its sides.
    pub fn attach(&mut self, domain: Domain<'a>, keys: [JoinKey; 2], optional: Optional) {
        let [outer, inner] = self.link(domain, keys);
        if self.graph.attachments.len() < MAX_RELATIONS {
            self.graph.attachments.push(Attachment { outer, inner, optional });
        }
    }

    /// The rows of `set` if one more join were attached.
    pub fn rows_with(&mut self, set: RelationSet, domain: Domain<'a>, keys: [JoinKey; 2], optional: Optional) -> f64 {
        let declared = self.graph.attachments.len();
        self.attach(domain, keys, optional);
        let rows = self.rows(set);
        self.graph.attachments.truncate(declared);
        self.messages.forget();
        rows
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

    /// At most how many rows of a relation are matched: a unique key has one for each key of another member.
    pub fn most_matched(&self, relation: usize) -> f64 {
        let unique =
            self.graph.join_keys[relation].iter().filter(|&&(key, _)| self.top_k(JoinKey { relation, key }).is_unique);
        let others = |&(_, class): &(usize, usize)| {
            ones(self.graph.members[class] & !(1 << relation)).map(move |other| self.keys_held(other, class))
        };
        unique.flat_map(others).fold(f64::INFINITY, f64::min)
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
        (rows * forest.share_closing_cycles(set & !optional)).clamp(LEAST_ROWS, 1e100)
    }

    /// The selectivity of an inner join of two relations that no class joins.
    pub fn pair_selectivity(&self, domain: Domain<'a>, join_keys: [JoinKey; 2]) -> f64 {
        self.selectivity_of(domain, &self.relations[join_keys[0].relation], join_keys)
    }

    /// Like [`Self::pair_selectivity`], for all rows that the build saw.
    pub fn built_selectivity(&self, domain: Domain<'a>, join_keys: [JoinKey; 2]) -> f64 {
        let [a, b] = join_keys.map(|key| self.top_k(key));
        join_rows(a.counts, b.counts, domain) / (a.rows * b.rows)
    }

    /// Like [`Self::pair_selectivity`], for other rows of the first relation's table.
    pub fn selectivity_of(&self, domain: Domain<'a>, rows: &Selection<'a>, [first, other]: [JoinKey; 2]) -> f64 {
        let [a, b] = [(rows, first.key), (&self.relations[other.relation], other.key)]
            .map(|(rows, key)| rows.by_slot(key, domain, self.messages.djpcd));
        join_rows(&a, &b, domain) / (kernels::sum(&a) * kernels::sum(&b)).max(f64::MIN_POSITIVE)
    }

    /// What each sampled row of a relation contributes to the join of `set`, in any one unit.
    /// `None` without a sample, and for the inner side of an outer, semi or anti join.
    pub fn contributions(&mut self, set: RelationSet, relation: usize) -> Option<Contributions> {
        Some(self.draw(set, relation, usize::MAX)?.rows)
    }

    /// Like [`Self::contributions`], but of far more than `enough` rows it takes only some.
    pub fn draw(&mut self, set: RelationSet, relation: usize, enough: usize) -> Option<Drawn> {
        let forest = self.weighed_forest(set);
        if forest.optional_relations(&self.graph, set) & 1 << relation != 0 {
            return None;
        }
        let exits: Vec<_> = forest.exits(&self.graph, relation, usize::MAX).collect();
        let input =
            |(key, class)| Some((self.top_k(JoinKey { relation, key }), self.walk(&forest).fan_out(class, relation)?));
        let inputs: Vec<_> = exits.into_iter().filter_map(input).collect();
        Some(self.relations[relation].sample()?.contributions(&inputs, enough))
    }

    /// How a key's values fall among the `rows` of the join of `set`.
    pub fn distribution(&mut self, set: RelationSet, key: JoinKey, domain: Domain<'a>, rows: f64) -> Distribution<'a> {
        let (forest, top_k, relation) = (self.weighed_forest(set), self.top_k(key), key.relation);
        let is_joined = |&class: &usize| {
            forest.kept[class] & !forest.optional_relations(&self.graph, set) & 1 << relation != 0
                && forest.beyond_class(&self.graph, class, 1 << relation) != 0
        };
        let is_alone = forest.tree_of(relation) == 1 << relation;
        let amounts = if let Some(class) = self.graph.class_of(key).filter(is_joined) {
            self.walk(&forest).rows_by_slot(class)
        } else if !is_alone && let Some(drawn) = self.draw(set, relation, 2 * domain.slots()) {
            let weight = self.relations[relation].sample().map_or(1.0, |sample| sample.weight());
            spread(&drawn.rows, top_k, weight * drawn.stride)
        } else {
            self.relations[relation].by_slot(key.key, domain, true)
        };
        let has_all_keys = is_alone && rows >= 0.99 * top_k.rows;
        let make = if has_all_keys { Distribution::of_all_keys } else { Distribution::new };
        let mut distribution = make(domain, &amounts, top_k.distinct, rows);
        distribution.guessed[..top_k.guessed.len()].copy_from_slice(top_k.guessed);
        distribution
    }

    fn weighed_forest(&self, set: RelationSet) -> Forest {
        let mut forest = self.graph.forest(set);
        forest.cut_shares = forest.cut.iter().map(|&cut| self.share_closing_cycle(&forest, cut).best).collect();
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

/// How a result falls over a key's slots, from some of its rows, one in `weight`. By Good and Turing, the slots
/// that no row hit hold about as much as those that one did. That much is spread as the table's rows are.
fn spread<'a>(drawn: &Contributions, top_k: TopK<'_>, weight: f64) -> Vector<'a> {
    let mut seen = vec![(0.0f32, 0u32); top_k.counts.len()];
    for &(row, amount) in drawn {
        let slot = &mut seen[usize::from(top_k.slots[row as usize])];
        *slot = (slot.0 + amount, slot.1 + 1);
    }
    let all: Tally = drawn.iter().map(|&(_, amount)| f64::from(amount)).collect();
    let once: f64 = seen.iter().map(|&(amount, hits)| if hits == 1 { f64::from(amount) } else { 0.0 }).sum();
    let unseen = if all.sum > 0.0 {
        (once / all.sum + 1.0 / (all.hits() + 1.0)).min(1.0) * (1.0 - 1.0 / weight).max(0.0)
    } else {
        1.0
    };
    let units = [(1.0 - unseen) / all.sum.max(1e-30), unseen / top_k.rows].map(|unit| unit as f32);
    // The rows in the pool stand for all guessed slots.
    let guessed_rows = if top_k.guessed.is_empty() { 0.0 } else { kernels::dot(top_k.guessed, top_k.counts) as f32 };
    let amount = |slot: usize| match top_k.guessed.get(slot) {
        Some(1.0) => seen[top_k.pool].0 * top_k.counts[slot] / guessed_rows.max(1e-9),
        _ => seen[slot].0,
    };
    Vector::computed(Buffer::from_fn(seen.len(), |slot| amount(slot) * units[0] + top_k.counts[slot] * units[1]), 1.0)
}

fn join_rows(left: &[f32], right: &[f32], domain: Domain<'_>) -> f64 {
    let mut per_key = Buffer::dirty(right.len());
    kernels::per_key(&mut per_key, right, domain.distinct(), None);
    per_key[NULL_SLOT] = 0.0;
    kernels::dot(left, &per_key)
}
