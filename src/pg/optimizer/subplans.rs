//! The choice between hashing a sub-select once and running it for each row.

use super::query::Rel;
use crate::pg::nodes::{list, node};
use pgrx::pg_sys::{self, NodeTag};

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

/// Where a condition has both plans for a sub-select, the choice is made after the rest of the plan,
/// from the rows of one run of its node. On the inner side of a nested loop that is one row, so the
/// plan that runs for each row is charged here for all the loops of the join's cheapest path.
pub fn count_loops(join: Rel) {
    let mut pending = vec![(join.info().cheapest_total_path, 1.0)];
    // SAFETY: the tag tells the type of each path, whose lists hold clauses.
    unsafe {
        while let Some((path, loops)) = pending.pop().filter(|(path, _)| !path.is_null()) {
            let (mut clauses, loops) =
                (vec![(*(*path).parent).baserestrictinfo], if (*path).param_info.is_null() { 1.0 } else { loops });
            match (*path).type_ {
                NodeTag::T_NestPath | NodeTag::T_HashPath | NodeTag::T_MergePath => {
                    let join = &*path.cast::<pg_sys::JoinPath>();
                    let for_each = if (*path).type_ == NodeTag::T_NestPath { (*join.outerjoinpath).rows } else { 1.0 };
                    pending.extend([(join.outerjoinpath, loops), (join.innerjoinpath, loops * for_each)]);
                    clauses.push(join.joinrestrictinfo);
                }
                NodeTag::T_MemoizePath => {
                    pending.push(((*path.cast::<pg_sys::MemoizePath>()).subpath, loops));
                    continue;
                }
                _ => clauses.extend((*path).param_info.as_ref().map(|parameters| parameters.ppi_clauses)),
            }
            let clauses =
                clauses.into_iter().filter(|_| loops > 1.0).flat_map(|all| list::refs::<pg_sys::RestrictInfo>(all));
            clauses.for_each(|clause| charge_loops(clause.clause.cast(), loops));
        }
    }
}

/// # Safety
/// `condition` is an expression of the query being planned.
unsafe fn charge_loops(condition: *mut pg_sys::Node, loops: f64) {
    // SAFETY: the tag tells the type, whose list holds subplans.
    unsafe {
        node::any(condition, &mut |found: &pg_sys::Node| {
            if found.type_ == NodeTag::T_AlternativeSubPlan {
                let both = (*std::ptr::from_ref(found).cast::<pg_sys::AlternativeSubPlan>()).subplans;
                list::pointers::<pg_sys::SubPlan>(both)
                    .filter(|&plan| !(*plan).useHashTable)
                    .for_each(|plan| (*plan).per_call_cost *= loops);
            }
            false
        });
    }
}
