//! PostgreSQL's own selectivities and costs for conditions.

use super::clause::Clause;
use super::expression::Expression;
use super::query::{Rel, Root};
use crate::pg::nodes::list;
use pgrx::pg_sys;
use std::ptr::null_mut;

impl Root<'_> {
    /// PostgreSQL's selectivity for conditions on a relation, for one row of any others in them.
    pub fn selectivity_on(self, rel: Rel, conditions: &[Expression]) -> f64 {
        self.selectivity(conditions, rel.index())
    }

    /// PostgreSQL's selectivity for conditions on one base relation.
    pub fn filter_selectivity(self, conditions: &[Expression]) -> f64 {
        self.selectivity(conditions, 0)
    }

    /// PostgreSQL's selectivity for an inner join of some base relations to others, or the share of the former
    /// that a semi join keeps. It allows for foreign keys, and not for what tkhist has told the clauses.
    pub fn join_selectivity(self, conditions: &[Expression], sides: [&[Rel]; 2], is_semi: bool) -> f64 {
        /// So many rows on each side that none of the result is lost to rounding.
        const ROWS: f64 = 1e40;
        // SAFETY: valid relations and clauses of this query. The estimate reads only the rows and the members of
        // the relations that stand in for the sides, and writes only the rows of the join.
        unsafe {
            let members =
                |rels: &[Rel]| rels.iter().fold(null_mut(), |set, rel| pg_sys::bms_add_members(set, rel.relids()));
            let stand_in = |relids| pg_sys::RelOptInfo {
                type_: pg_sys::NodeTag::T_RelOptInfo,
                relids,
                rows: ROWS,
                ..Default::default()
            };
            let [mut outer, mut inner] = sides.map(|rels| stand_in(members(rels)));
            let mut join = pg_sys::SpecialJoinInfo {
                type_: pg_sys::NodeTag::T_SpecialJoinInfo,
                jointype: if is_semi { pg_sys::JoinType::JOIN_SEMI } else { pg_sys::JoinType::JOIN_INNER },
                min_lefthand: outer.relids,
                syn_lefthand: outer.relids,
                // A semi join's estimate looks this up, and a join of several may not have been formed yet.
                min_righthand: members(&sides[1][..sides[1].len().min(1)]),
                syn_righthand: inner.relids,
                ..Default::default()
            };
            let clauses: Option<Vec<Clause>> = conditions.iter().map(|condition| condition.as_clause()).collect();
            let list = list::of(conditions.iter().map(|condition| condition.pointer()));
            let Some(clauses) = clauses.filter(|_| sides.iter().all(|rels| !rels.is_empty())) else {
                return pg_sys::clauselist_selectivity(self.pointer(), list, 0, join.jointype, &raw mut join);
            };
            let _uncached: Vec<_> = clauses.into_iter().filter_map(Uncached::new).collect();
            let mut result = stand_in(pg_sys::bms_union(outer.relids, inner.relids));
            pg_sys::set_joinrel_size_estimates(
                self.pointer(),
                &raw mut result,
                &raw mut outer,
                &raw mut inner,
                &raw mut join,
                list,
            );
            result.rows / if is_semi { ROWS } else { ROWS * ROWS }
        }
    }

    fn selectivity(self, conditions: &[Expression], relation: usize) -> f64 {
        if conditions.is_empty() {
            return 1.0;
        }
        // SAFETY: a list of this query's conditions.
        unsafe {
            let list = list::of(conditions.iter().map(|condition| condition.pointer()));
            pg_sys::clauselist_selectivity(
                self.pointer(),
                list,
                relation as i32,
                pg_sys::JoinType::JOIN_INNER,
                null_mut(),
            )
        }
    }
}

/// While this lives, an equality has forgotten the selectivities that it was told.
struct Uncached(*mut pg_sys::RestrictInfo, [f64; 2]);

impl Uncached {
    fn new(clause: Clause) -> Option<Self> {
        let info = clause.expression().pointer().cast::<pg_sys::RestrictInfo>();
        // SAFETY: the fields are caches, in which -1 stands for nothing, and above 1 for a redundant clause.
        unsafe {
            let cached = [(*info).norm_selec, (*info).outer_selec];
            (clause.equated().is_some() && cached[0] <= 1.0).then(|| {
                [(*info).norm_selec, (*info).outer_selec] = [-1.0; 2];
                Self(info, cached)
            })
        }
    }
}

impl Drop for Uncached {
    fn drop(&mut self) {
        // SAFETY: as in `new`. A figure for an inner join that PostgreSQL has just worked out is as good as its next.
        unsafe {
            (*self.0).norm_selec = if self.1[0] < 0.0 { (*self.0).norm_selec } else { self.1[0] };
            (*self.0).outer_selec = self.1[1];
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
