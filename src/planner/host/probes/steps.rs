//! The join of some base relations to one more, before the planner forms it.

use crate::pg::optimizer::clause::Clause;
use crate::pg::optimizer::expression::Expression;
use crate::pg::optimizer::query::{Rel, Root};
use pgrx::pg_sys::JoinType;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Inner,
    Left,
    Semi,
    Anti,
}

#[derive(Clone)]
pub struct Step<'p> {
    pub kind: Kind,
    pub outer: Vec<Rel<'p>>,
    pub inner: Rel<'p>,
    pub clauses: Vec<Clause<'p>>,
}

impl<'p> Step<'p> {
    /// `None` unless some clause joins them, and the result is a relation that the planner may form
    /// and that these clauses define alone. Inner joins alone connect `outer`.
    pub fn new(root: Root<'p>, outer: &[Rel<'p>], inner: Rel<'p>) -> Option<Self> {
        let is_base = |index: &usize| root.base_rels().any(|rel| rel.index() == *index);
        let is_joined = |index: usize| index == inner.index() || outer.iter().any(|rel| rel.index() == index);
        let (outside, inside) = (scope(root, outer[0])?, scope(root, inner)?);
        let kind = if outside == inside {
            Kind::Inner
        } else {
            let added = inside ^ outside;
            if !added.is_power_of_two() || added & inside == 0 || added >= 1 << 64 {
                return None;
            }
            let join = root.special_joins().nth(added.trailing_zeros() as usize)?;
            if join.inner_indexes().filter(is_base).count() != 1
                || !join.needed_indexes().into_iter().flatten().filter(is_base).all(is_joined)
            {
                return None;
            }
            match join.kind() {
                JoinType::JOIN_LEFT => Kind::Left,
                JoinType::JOIN_SEMI => Kind::Semi,
                JoinType::JOIN_ANTI => Kind::Anti,
                _ => return None,
            }
        };
        let mut clauses = root.implied_clauses_from(outer, inner);
        for clause in inner.other_join_clauses().into_iter().filter(|clause| !clause.is_gate()) {
            let is_here = clause.required().filter(is_base).all(is_joined);
            // A filter on an outer join's result would have to be run on its rows of NULLs too.
            if is_here && clause.is_filter() && !matches!(kind, Kind::Inner | Kind::Semi) {
                return None;
            }
            clauses.extend((is_here && clause.required().all(is_joined)).then_some(clause));
        }
        (!clauses.is_empty()).then(|| Self { kind, outer: outer.to_vec(), inner, clauses })
    }

    pub fn conditions(&self) -> Vec<Expression<'p>> {
        self.clauses.iter().map(|clause| clause.expression()).collect()
    }

    pub fn members(&self) -> Vec<Rel<'p>> {
        self.outer.iter().copied().chain([self.inner]).collect()
    }
}

/// A bit for each outer, semi or anti join that has the relation on its inner side, and from bit 64
/// on for each FULL join that has it on the other.
fn scope<'p>(root: Root<'p>, rel: Rel<'p>) -> Option<u128> {
    root.special_joins().enumerate().try_fold(0, |scope, (bit, join)| {
        let is_inner = join.inner_indexes().any(|index| index == rel.index());
        let is_full = join.kind() == JoinType::JOIN_FULL && join.outer_indexes().any(|index| index == rel.index());
        (bit < 64).then(|| scope | u128::from(is_inner) << bit | u128::from(is_full) << (bit + 64))
    })
}
