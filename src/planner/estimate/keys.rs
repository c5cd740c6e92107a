//! Finds the keys that a query joins, from its equivalence classes.
//!
//! Classes rather than clauses, because they also show the equalities that a constant has made
//! redundant, and those that hold only through a third table.

use super::outer_joins::Attached;
use crate::pg::optimizer::expression::{Clause, ColumnRef, EqualityId};
use crate::pg::optimizer::query::{Equality, SpecialJoin};
use crate::planner::{Planning, Set, covered};
use crate::store::Address;
use pgrx::pg_sys::JoinType;
use tkhist_core::estimate::{Filter, JoinKey, RelationSet};

/// Keys that inner joins make equal.
pub struct KeyClass {
    /// Its number in the estimator.
    pub number: usize,
    pub members: RelationSet,
    /// The equalities that need a join clause: one for each column of the key without a constant.
    pub equalities: Vec<EqualityId>,
    /// Those clauses, for each pair of members, by the pair's higher and then lower number.
    pub clauses: Vec<KeyClause>,
    /// The members in the order of their equivalence class.
    order: Vec<usize>,
}

impl KeyClass {
    /// The clauses that the planner may join two sets by. Of many, it takes those between the
    /// first member on each side; if it takes others, they keep the figures of an earlier pair.
    pub fn clauses_for(&self, sets: [Set; 2]) -> &[KeyClause] {
        const FEW: usize = 24;
        let first = |set: Set| self.order.iter().copied().find(|member| set & 1 << member != 0);
        let Some((a, b)) = first(sets[0]).zip(first(sets[1])).filter(|_| self.clauses.len() > FEW) else {
            return &self.clauses;
        };
        let pair = |[a, b]: [usize; 2]| (a.max(b), a.min(b));
        let from = &self.clauses[self.clauses.partition_point(|clause| pair(clause.sides) < pair([a, b]))..];
        &from[..from.iter().take_while(|clause| pair(clause.sides) == pair([a, b])).count()]
    }
}

#[derive(Clone, Copy)]
pub struct KeyClause {
    pub clause: Clause,
    /// The relations of its left and right operand.
    pub sides: [usize; 2],
    /// The share of each one's rows that its most frequent key has.
    pub most_frequent: [f64; 2],
}

#[derive(Default)]
pub struct Keys {
    equalities: Vec<Equality>,
    pub classes: Vec<KeyClass>,
    /// The outer, semi and anti joins that the estimator knows.
    pub attached: Vec<Attached>,
    pub has_clauses: bool,
}

impl Keys {
    /// The classes that join one set to the other.
    pub fn between(&self, outer: Set, inner: Set) -> impl Iterator<Item = &KeyClass> {
        self.classes
            .iter()
            .filter(move |class| class.members & covered(outer) != 0 && class.members & covered(inner) != 0)
    }

    pub fn equality_of(&self, column: ColumnRef) -> Option<&Equality> {
        self.equalities.iter().find(|equality| equality.columns.contains(&column))
    }

    pub fn is_fixed(&self, column: ColumnRef) -> bool {
        self.equality_of(column).is_some_and(|equality| equality.has_constant)
    }

    fn index_of(&self, column: ColumnRef) -> Option<usize> {
        self.equalities.iter().position(|equality| equality.columns.contains(&column))
    }
}

/// What the join keys of one class have in common.
#[derive(PartialEq)]
struct Signature {
    domain: Address,
    equalities: Vec<usize>,
    /// A semi join's equalities are in the same classes as inner joins', but mean something else.
    semi_join: Option<SpecialJoin>,
}

impl Planning {
    pub fn find_classes(&mut self) {
        self.keys.equalities = self.root.equalities();
        let mut groups: Vec<(Signature, Vec<JoinKey>)> = Vec::new();
        for (relation, own) in self.covered.iter().enumerate() {
            let index = own.rel.index();
            let semi_joins = self.root.special_joins().filter(|join| join.kind() == JoinType::JOIN_SEMI);
            let semi_join = semi_joins
                .filter(|join| join.inner_indexes().any(|own| own == index))
                .min_by_key(|join| join.inner_indexes().count());
            for (key, columns) in own.binding.keys.iter().enumerate() {
                let equality = |&number: &i16| self.keys.index_of(ColumnRef { relation: index, number });
                let Some(equalities) = columns.as_ref().and_then(|columns| columns.iter().map(equality).collect())
                else {
                    continue;
                };
                let signature = Signature { domain: own.state.domain_address(key), equalities, semi_join };
                match groups.iter_mut().find(|(other, _)| *other == signature) {
                    Some((_, join_keys)) => join_keys.push(JoinKey { relation, key }),
                    None => groups.push((signature, vec![JoinKey { relation, key }])),
                }
            }
        }
        for (signature, join_keys) in groups {
            self.add_class(&signature, &join_keys);
        }
    }

    fn add_class(&mut self, signature: &Signature, join_keys: &[JoinKey]) {
        let equalities = signature.equalities.iter().map(|&index| &self.keys.equalities[index]);
        let free: Vec<EqualityId> =
            equalities.filter(|equality| !equality.has_constant).map(|equality| equality.id).collect();
        let members = join_keys.iter().fold(0, |members: RelationSet, join_key| members | 1 << join_key.relation);
        // With a constant for the whole key, each table is filtered to it, and nothing is left to join.
        if free.is_empty() || members.count_ones() < 2 {
            return;
        }
        // The referenced table knows best which keys a constant leaves.
        let is_referenced =
            |join_key: &&JoinKey| self.covered[join_key.relation].state.table().keys[join_key.key].is_unique;
        let first = *join_keys.iter().find(is_referenced).unwrap_or(&join_keys[0]);
        let own = &self.covered[first.relation];
        let Ok(domain) = self.in_use.domain(own.state, first.key) else { return };
        let column_bits = signature.equalities.iter().fold(0, |column_bits, index| column_bits | 1 << (index % 64));
        let class = self.estimator.add_class(domain, join_keys, column_bits);
        if let Some(filter) = self.fixed_part(first) {
            self.estimator.fix_keys(class, first, &filter);
        }
        let columns = self
            .keys
            .equalities
            .iter()
            .filter(|equality| equality.id == free[0])
            .flat_map(|equality| &equality.columns);
        let order = columns
            .filter_map(|column| self.number_of(column.relation))
            .filter(|member| members & 1 << member != 0)
            .collect();
        self.keys.classes.push(KeyClass { number: class, members, equalities: free, clauses: Vec::new(), order });
    }

    /// The filter on those columns of a composite key that equal a constant.
    pub fn fixed_part(&self, join_key: JoinKey) -> Option<Filter> {
        let own = &self.covered[join_key.relation];
        let fixed = own.binding.keys[join_key.key]
            .iter()
            .flatten()
            .filter(|&&number| self.keys.is_fixed(ColumnRef { relation: own.rel.index(), number }))
            .filter_map(|number| own.fixed.iter().find(|(own, _)| own == number));
        let fixed: Vec<Filter> = fixed.map(|(_, filter)| filter.clone()).collect();
        (!fixed.is_empty()).then_some(Filter::All(fixed))
    }
}
