//! The choice between hashing a sub-select once and running it for each row.

use super::clause::Clause;
use super::query::Rel;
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
    /// Multiplies the cost of a call of the plan that is not hashed.
    pub fn repeat_calls(&self, times: f64) {
        // SAFETY: a list of subplans.
        unsafe {
            let for_each_row = list::pointers::<pg_sys::SubPlan>(self.0).filter(|&plan| !(*plan).useHashTable);
            for_each_row.for_each(|plan| (*plan).per_call_cost *= times);
        }
    }
}
