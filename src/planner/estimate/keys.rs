//! Finds the keys that a query joins, from its equivalence classes.
//!
//! Classes rather than clauses, because they also show the equalities that a constant has made
//! redundant, and those that hold only through a third table.

use crate::pg::optimizer::clause::EqualityId;
use crate::pg::optimizer::expression::ColumnRef;
use crate::pg::optimizer::query::SpecialJoin;
use crate::planner::evidence::Sources;
use crate::planner::evidence::tables::Table;
use crate::planner::read::{Query, Set, covered};
use crate::store::Address;
use pgrx::pg_sys::JoinType;
use tkhist_core::estimate::{Estimator, Filter, JoinKey, RelationSet};

/// Keys that inner joins make equal.
pub struct KeyClass {
    /// Its number in the estimator.
    pub number: usize,
    pub members: RelationSet,
    /// The equalities that need a join clause: one for each column of the key without a constant.
    pub equalities: Vec<EqualityId>,
    /// The members in the order of their equivalence class.
    pub order: Vec<usize>,
}

impl KeyClass {
    pub fn joins(&self, left: Set, right: Set) -> bool {
        self.members & covered(left) != 0 && self.members & covered(right) != 0
    }
}

pub struct Keys {
    pub classes: Vec<KeyClass>,
}

/// What the join keys of one class have in common.
#[derive(PartialEq)]
struct Signature<'p> {
    domain: Address,
    equalities: Vec<usize>,
    /// A semi join's equalities are in the same classes as inner joins', but mean something else.
    semi_join: Option<SpecialJoin<'p>>,
}

impl Keys {
    /// Declares each class to the estimator.
    pub fn find<'p>(
        sources: &Sources<'p>,
        query: &Query<'p>,
        tables: &[Table<'p>],
        estimator: &mut Estimator<'p>,
    ) -> Self {
        let mut declare = |(signature, join_keys): (Signature, Vec<JoinKey>)| {
            let equalities = signature.equalities.iter().map(|&index| &query.equalities[index]);
            let free: Vec<_> = equalities.filter(|equality| !equality.has_constant).collect();
            let members = join_keys.iter().fold(0, |members: RelationSet, join_key| members | 1 << join_key.relation);
            // With a constant for the whole key, each table is filtered to it, and nothing is left to join.
            (!free.is_empty() && members.count_ones() > 1).then_some(())?;
            // The referenced table knows best which keys a constant leaves.
            let is_referenced = |join_key: &&JoinKey| tables[join_key.relation].is_unique(join_key.key);
            let first = *join_keys.iter().find(is_referenced).unwrap_or(&join_keys[0]);
            let domain = sources.in_use.domain(tables[first.relation].state, first.key).ok()?;
            let column_bits = signature.equalities.iter().fold(0, |column_bits, index| column_bits | 1 << (index % 64));
            let number = estimator.add_class(domain, &join_keys, column_bits);
            if let Some(filter) = fixed_part(query, &tables[first.relation], first.key) {
                estimator.fix_keys(number, first, &filter);
            }
            let numbers =
                free[0].members.iter().filter_map(|&member| query.number_of(query.key_column(member)?.relation));
            let order = numbers.filter(|member| members & 1 << member != 0).collect();
            Some(KeyClass { number, members, equalities: free.iter().map(|equality| equality.id).collect(), order })
        };
        Self { classes: by_signature(query, tables).into_iter().filter_map(&mut declare).collect() }
    }

    /// The classes that join one set to the other.
    pub fn between(&self, left: Set, right: Set) -> impl Iterator<Item = &KeyClass> {
        self.classes.iter().filter(move |class| class.joins(left, right))
    }
}

fn by_signature<'p>(query: &Query<'p>, tables: &[Table<'p>]) -> Vec<(Signature<'p>, Vec<JoinKey>)> {
    let mut groups: Vec<(Signature, Vec<JoinKey>)> = Vec::new();
    for (relation, table) in tables.iter().enumerate().filter(|_| !query.equalities.is_empty()) {
        let index = table.rel.index();
        let semi_joins = query.root.special_joins().filter(|join| join.kind() == JoinType::JOIN_SEMI);
        let semi_join = semi_joins
            .filter(|join| join.inner_indexes().any(|own| own == index))
            .min_by_key(|join| join.inner_indexes().count());
        for (key, columns) in table.binding.keys.iter().enumerate() {
            let equality = |&number: &i16| query.class_of(ColumnRef { relation: index, number });
            let Some(equalities) = columns.as_ref().and_then(|columns| columns.iter().map(equality).collect()) else {
                continue;
            };
            let signature = Signature { domain: table.state.domain_address(key), equalities, semi_join };
            match groups.iter_mut().find(|(other, _)| *other == signature) {
                Some((_, join_keys)) => join_keys.push(JoinKey { relation, key }),
                None => groups.push((signature, vec![JoinKey { relation, key }])),
            }
        }
    }
    groups
}

/// The filter on those columns of a composite key that equal a constant.
pub fn fixed_part<'p>(query: &Query<'p>, table: &Table<'p>, key: usize) -> Option<Filter> {
    let fixed = table.binding.keys[key]
        .iter()
        .flatten()
        .filter(|&&number| query.is_fixed(ColumnRef { relation: table.rel.index(), number }))
        .filter_map(|number| table.notes.fixed.iter().find(|(own, _)| own == number));
    let fixed: Vec<Filter> = fixed.map(|(_, filter)| filter.clone()).collect();
    (!fixed.is_empty()).then_some(Filter::All(fixed))
}
