//! The choice between hashing a sub-select once and running it for each row.

use super::clause::Clause;
use super::query::{Rel, Root};
use crate::pg::nodes::{list, node};
use pgrx::pg_sys;
use std::marker::PhantomData;

/// The most rows of this result that the planner would hash.
pub fn most_hashed_rows(result: Rel) -> f64 {
    /// A heap tuple's header, aligned.
    const HEADER_BYTES: usize = 24;
    // SAFETY: a list of paths, each with a target; the limit is a setting.
    unsafe {
        let widths = list::refs::<pg_sys::Path>(result.info().pathlist).map(|path| (*path.pathtarget).width as usize);
        (pg_sys::get_hash_memory_limit() / (widths.max().unwrap_or(0).next_multiple_of(8) + HEADER_BYTES)) as f64
    }
}

/// The plans of a sub-select that has two. Paths are costed with the first, and the choice is made after
/// the rest of the plan.
pub struct Alternatives<'c>(*mut pg_sys::List, PhantomData<Clause<'c>>);

pub struct SubPlan {
    pub is_hashed: bool,
    pub startup_cost: f64,
    pub per_call_cost: f64,
}

impl<'c> Clause<'c> {
    pub fn alternatives(self) -> Vec<Alternatives<'c>> {
        // SAFETY: a valid expression.
        unsafe {
            let all = node::all_of::<pg_sys::AlternativeSubPlan>(self.expression().bare());
            all.into_iter().map(|both| Alternatives((*both).subplans, PhantomData)).collect()
        }
    }
}

impl Alternatives<'_> {
    pub fn plans(&self) -> Vec<SubPlan> {
        let read = |plan: &pg_sys::SubPlan| SubPlan {
            is_hashed: plan.useHashTable,
            startup_cost: plan.startup_cost,
            per_call_cost: plan.per_call_cost,
        };
        // SAFETY: a list of subplans.
        unsafe { list::refs(self.0) }.map(read).collect()
    }

    /// Multiplies the cost of a call of the plan that is not hashed.
    pub fn repeat_calls(&self, times: f64) {
        // SAFETY: a list of subplans.
        unsafe {
            let for_each_row = list::pointers::<pg_sys::SubPlan>(self.0).filter(|&plan| !(*plan).useHashTable);
            for_each_row.for_each(|plan| (*plan).per_call_cost *= times);
        }
    }

    /// Afterwards, call [`recost_filters`].
    pub fn reverse(&self) {
        // SAFETY: a list that is not empty, and whose order means nothing else.
        unsafe { std::slice::from_raw_parts_mut((*self.0).elements, (*self.0).length as usize).reverse() };
    }
}

pub fn recost_filters(root: Root, table: Rel) {
    let info = table.pointer();
    // SAFETY: a list of this query's clauses.
    unsafe {
        list::pointers((*info).baserestrictinfo).for_each(|clause| forget_cost(clause));
        pg_sys::cost_qual_eval(&raw mut (*info).baserestrictcost, (*info).baserestrictinfo, root.pointer());
    }
}

/// # Safety
/// `node` is a clause, or a part of the form that an OR has within one.
unsafe fn forget_cost(node: *mut pg_sys::Node) {
    // SAFETY: the tag tells the type. A cost below 0 is worked out again.
    unsafe {
        if let Some(logic) = list::cast::<pg_sys::BoolExpr>(node) {
            list::pointers(logic.args).for_each(|operand| forget_cost(operand));
        } else if let Some(arms) = list::cast::<pg_sys::RestrictInfo>(node).map(|clause| clause.orclause) {
            (*node.cast::<pg_sys::RestrictInfo>()).eval_cost.startup = -1.0;
            forget_cost(arms.cast());
        }
    }
}
