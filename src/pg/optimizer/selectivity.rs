//! PostgreSQL's own selectivities and costs for conditions.

use super::expression::Expression;
use super::query::{Rel, Root};
use crate::pg::nodes::list;
use pgrx::pg_sys;
use std::ptr::null_mut;

impl Root<'_> {
    /// PostgreSQL's selectivity for conditions on a relation, for one row of any others in them.
    pub fn selectivity_on(self, rel: Rel, conditions: &[Expression]) -> f64 {
        self.selectivity(conditions, rel.index(), null_mut())
    }

    /// PostgreSQL's selectivity for conditions on one base relation.
    pub fn filter_selectivity(self, conditions: &[Expression]) -> f64 {
        self.selectivity(conditions, 0, null_mut())
    }

    /// PostgreSQL's selectivity for conditions in an inner join of two relations.
    pub fn join_selectivity(self, conditions: &[Expression], outer: Rel, inner: Rel) -> f64 {
        self.selectivity_between(conditions, outer.relids(), inner)
    }

    /// Like [`Self::join_selectivity`], from several base relations.
    pub fn join_selectivity_from(self, conditions: &[Expression], outer: &[Rel], inner: Rel) -> f64 {
        // SAFETY: valid relations of this query.
        let outer = outer.iter().fold(null_mut(), |set, rel| unsafe { pg_sys::bms_add_members(set, rel.relids()) });
        self.selectivity_between(conditions, outer, inner)
    }

    fn selectivity_between(self, conditions: &[Expression], outer: pg_sys::Relids, inner: Rel) -> f64 {
        let mut join = pg_sys::SpecialJoinInfo {
            type_: pg_sys::NodeTag::T_SpecialJoinInfo,
            jointype: pg_sys::JoinType::JOIN_INNER,
            min_lefthand: outer,
            syn_lefthand: outer,
            min_righthand: inner.relids(),
            syn_righthand: inner.relids(),
            ..Default::default()
        };
        self.selectivity(conditions, 0, &raw mut join)
    }

    fn selectivity(self, conditions: &[Expression], relation: usize, join: *mut pg_sys::SpecialJoinInfo) -> f64 {
        if conditions.is_empty() {
            return 1.0;
        }
        // SAFETY: a list of this query's conditions.
        unsafe {
            let list = list::of(conditions.iter().map(|condition| condition.pointer()));
            pg_sys::clauselist_selectivity(self.pointer(), list, relation as i32, pg_sys::JoinType::JOIN_INNER, join)
        }
    }
}

impl Expression<'_> {
    /// Its cost for one row, in calls of a simple operator.
    pub fn operations(self, root: Root) -> f64 {
        let mut cost = pg_sys::QualCost::default();
        // SAFETY: a valid node of this query, and a setting.
        unsafe {
            pg_sys::cost_qual_eval_node(&mut cost, self.pointer(), root.pointer());
            (cost.per_tuple / pg_sys::cpu_operator_cost).clamp(1.0, 1e6).max(1.0)
        }
    }
}
