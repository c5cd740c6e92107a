//! A level's tables, joined by the keys that the synopsis knows.

use super::keys::Keys;
use super::new_skew;
use crate::pg::optimizer::clause::Clause;
use crate::pg::optimizer::expression::{ColumnRef, Expression};
use crate::pg::optimizer::query::{Rel, Root};
use crate::planner::evidence::Sources;
use crate::planner::evidence::tables::Table;
use crate::planner::read::{Query, Set, covered};
use hashbrown::HashMap;
use std::rc::Rc;
use tkhist_core::bits::ones;
use tkhist_core::estimate::groups::{Drawn, ENOUGH_ROWS};
use tkhist_core::estimate::{Corrections, Estimator, JoinKey, RelationSet};
use tkhist_core::synopsis::Domain;

pub struct Model<'p> {
    pub root: Root<'p>,
    pub query: Query<'p>,
    /// By the estimator's relation number.
    pub tables: Vec<Table<'p>>,
    pub estimator: Estimator<'p>,
    pub keys: Keys,
    new_skew: Corrections,
    /// What the estimator said of each set.
    answers: HashMap<RelationSet, [f64; 2]>,
    lowerings: HashMap<RelationSet, f64>,
    drawn: Vec<(usize, Option<Rc<Drawn>>)>,
    /// Last, so that the state is released after all that borrows from it.
    pub sources: Sources<'p>,
}

impl<'p> Model<'p> {
    pub fn new(sources: Sources<'p>, tables: Vec<Table<'p>>, mut estimator: Estimator<'p>) -> Self {
        let query = Query::new(sources.root, tables.iter().map(|table| (table.rel, &table.binding)));
        let keys = Keys::find(&sources, &query, &tables, &mut estimator);
        let new_skew = new_skew::corrections(&sources, &tables, &keys, &estimator);
        if sources.stake.is_none() {
            estimator.forgo_passes();
        }
        Self {
            new_skew,
            root: sources.root,
            query,
            tables,
            estimator,
            keys,
            answers: HashMap::new(),
            lowerings: HashMap::new(),
            drawn: Vec::new(),
            sources,
        }
    }

    /// The rows of the set's tables, joined by what the estimator knows.
    pub fn rows(&mut self, set: Set) -> f64 {
        let [computed, least] = self.answer(set);
        computed.max(least)
    }

    fn answer(&mut self, set: Set) -> [f64; 2] {
        *self.answers.entry(covered(set)).or_insert_with(|| {
            let [computed, least] = self.estimator.rows_and_floor(covered(set));
            [computed * self.new_skew.of(set), least]
        })
    }

    /// The factor in the set's rows that is due to the estimator's floor.
    pub fn flooring(&mut self, set: Set) -> f64 {
        let [computed, least] = self.answer(set);
        (least / computed).max(1.0)
    }

    /// The relations that known keys connect with this one, and itself.
    pub fn joined_with(&self, relation: usize) -> RelationSet {
        // A branch of a UNION ALL is in no set.
        self.estimator.connected(covered(self.query.everything()) | 1 << relation, relation)
    }

    /// Some of its sampled rows that are in the level's result. Ask only once all joins are formed.
    pub fn drawn(&mut self, relation: usize) -> Option<Rc<Drawn>> {
        if let Some((_, known)) = self.drawn.iter().find(|(own, _)| *own == relation) {
            return known.clone();
        }
        let found = self.estimator.draw(self.joined_with(relation), relation, ENOUGH_ROWS).map(Rc::new);
        self.drawn.push((relation, found.clone()));
        found
    }

    /// The share of the two sets' product that the known keys between them keep.
    pub fn selectivity(&mut self, left: Set, right: Set) -> f64 {
        if self.keys.between(left, right).next().is_none() {
            return 1.0;
        }
        self.rows(left | right) / (self.rows(left) * self.rows(right))
    }

    /// A base relation's rows before they were rounded.
    pub fn base_rows(&mut self, rel: Rel<'_>) -> f64 {
        let set = self.query.set_of(rel);
        if set.is_power_of_two() && covered(set) != 0 { self.rows(set) } else { rel.rows() }
    }

    /// About how many times higher PostgreSQL alone would have estimated the set's tables.
    pub fn lowering(&mut self, set: Set) -> f64 {
        if let Some(&known) = self.lowerings.get(&covered(set)) {
            return known;
        }
        let required = covered(set) & !self.estimator.optional_relations(covered(set));
        let product: f64 = ones(required).map(|relation| self.tables[relation].host_rows).product();
        let lowering = product * self.estimator.uniform_selectivity(required) / self.rows(required.into());
        *self.lowerings.entry(covered(set)).or_insert(lowering)
    }

    /// Drops the answers for sets that a newly declared join of `inner`, by `relation`, changes.
    pub fn forget(&mut self, relation: usize, inner: Set) {
        self.lowerings.clear();
        self.answers.retain(|set, _| set & 1 << relation == 0 || set & !covered(inner) == 0);
    }

    pub fn domain(&self, join_key: JoinKey) -> Option<Domain<'p>> {
        self.sources.in_use.domain(self.tables[join_key.relation].state, join_key.key).ok()
    }

    /// The table of a base relation.
    pub fn table_of(&self, rel: Rel<'p>) -> Option<&Table<'p>> {
        Some(&self.tables[self.query.number_of(rel.index())?])
    }

    /// The key that is just this column, of a base relation or of a branch of one.
    pub fn key_of(&self, column: ColumnRef) -> Option<JoinKey> {
        let relation = self.tables.iter().position(|table| table.rel.index() == column.relation)?;
        Some(JoinKey { relation, key: self.tables[relation].key_on(column.number)? })
    }

    /// Like [`Self::key_of`], for an expression.
    pub fn key_for(&self, expression: Expression<'_>) -> Option<JoinKey> {
        self.key_of(self.query.key_column(expression)?)
    }

    pub fn is_unique(&self, key: JoinKey) -> bool {
        self.tables[key.relation].is_unique(key.key)
    }

    /// The unique keys among those that join the two sets, of relations that are a set by themselves.
    pub fn referenced(&self, left: Set, right: Set) -> impl Iterator<Item = JoinKey> {
        let keys = self.keys.between(left, right).flat_map(|class| self.estimator.join_keys(class.number));
        keys.filter(move |&key| [left, right].contains(&(1 << key.relation)) && self.is_unique(key))
    }

    pub fn have_same_domain(&self, a: JoinKey, b: JoinKey) -> bool {
        self.tables[a.relation].state.domain_address(a.key) == self.tables[b.relation].state.domain_address(b.key)
    }

    /// Whether a known key between the two sets stands for the clause.
    pub fn has_clause(&self, left: Set, right: Set, clause: Clause<'p>) -> bool {
        clause.equality().is_some_and(|id| self.keys.between(left, right).any(|class| class.equalities.contains(&id)))
    }
}
