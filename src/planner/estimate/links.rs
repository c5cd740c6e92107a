//! Finds the known key in the condition of an outer, semi or anti join.

use super::model::Model;
use crate::pg::optimizer::clause::Clause;
use crate::pg::optimizer::expression::ColumnRef;
use crate::planner::read::{Set, covered};
use pgrx::pg_sys::JoinType;
use tkhist_core::bits::ones;
use tkhist_core::estimate::JoinKey;

/// The key that a join is on, and the clauses that equate its columns.
pub struct Link<'p> {
    pub outer: JoinKey,
    pub inner: JoinKey,
    pub clauses: Vec<Clause<'p>>,
}

impl<'p> Link<'p> {
    /// The key with the most columns that these clauses equate between the two sets.
    pub fn find(model: &Model<'p>, clauses: &[Clause<'p>], outer: Set, inner: Set) -> Option<Self> {
        let equated: Vec<_> =
            clauses.iter().filter_map(|&clause| Some((clause, model.query.equated_columns(clause)?))).collect();
        let join_keys = |set: Set| {
            ones(covered(set)).flat_map(|relation| {
                let keys = model.tables[relation].binding.keys.iter().enumerate();
                keys.filter_map(move |(key, columns)| Some((JoinKey { relation, key }, columns.as_deref()?)))
            })
        };
        let column = |join_key: JoinKey, number: i16| ColumnRef {
            relation: model.tables[join_key.relation].rel.index(),
            number,
        };
        let query = &model.query;
        let link = |(outer, outer_columns): (JoinKey, &[i16]), (inner, inner_columns): (JoinKey, &[i16])| {
            let mut clauses = Vec::new();
            for (&a, &b) in outer_columns.iter().zip(inner_columns) {
                let (a, b) = (column(outer, a), column(inner, b));
                let equates = |[left, right]: [ColumnRef; 2]| {
                    query.are_equal(left, a) && query.are_equal(right, b)
                        || query.are_equal(left, b) && query.are_equal(right, a)
                };
                let found = equated.iter().filter(|(_, columns)| equates(*columns)).map(|&(clause, _)| clause);
                let before = clauses.len();
                clauses.extend(found);
                (clauses.len() > before || query.is_fixed(a) && query.is_fixed(b)).then_some(())?;
            }
            let is_free = outer_columns.iter().any(|&number| !query.is_fixed(column(outer, number)));
            (is_free && !clauses.is_empty()).then_some(Self { outer, inner, clauses })
        };
        let is_equated = |&(join_key, columns): &(JoinKey, &[i16])| {
            let mut operands = equated.iter().flat_map(|(_, operands)| operands);
            operands.any(|&operand| columns.iter().any(|&number| query.are_equal(operand, column(join_key, number))))
        };
        let inner_keys: Vec<_> = join_keys(inner).filter(is_equated).collect();
        let pairs = join_keys(outer).filter(is_equated).flat_map(|a| inner_keys.iter().map(move |&b| (a, b)));
        let links = pairs.filter(|(a, b)| model.have_same_domain(a.0, b.0)).filter_map(|(a, b)| link(a, b));
        links.min_by_key(|link| std::cmp::Reverse(link.clauses.len()))
    }

    /// The links of the level's outer, semi and anti joins, each with its kind of join.
    pub fn of_special_joins(model: &Model<'p>) -> Vec<(JoinType::Type, Self)> {
        let (query, mut links) = (&model.query, Vec::<(JoinType::Type, Self)>::new());
        for join in model.root.special_joins() {
            let inner_side = covered(query.set_of_indexes(join.inner_indexes()));
            let outer_side = covered(query.set_of_indexes(join.needed_indexes())) & !inner_side;
            for (outer, inner) in ones(outer_side).flat_map(|outer| ones(inner_side).map(move |inner| (outer, inner))) {
                let [from, to] = [outer, inner].map(|relation| model.tables[relation].rel);
                let mut clauses = to.other_join_clauses();
                if join.kind() == JoinType::JOIN_SEMI {
                    clauses.extend(model.root.implied_clauses(from, to));
                }
                let is_new = links.iter().all(|(_, link)| (link.outer.relation, link.inner.relation) != (outer, inner));
                links.extend(
                    Self::find(model, &clauses, 1 << outer, 1 << inner)
                        .filter(|_| is_new)
                        .map(|link| (join.kind(), link)),
                );
            }
        }
        links
    }
}
