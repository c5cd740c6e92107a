//! The choice between hashing a sub-select once and running it for each row.

use super::query::{Rel, Root};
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
                NodeTag::T_MaterialPath
                | NodeTag::T_MemoizePath
                | NodeTag::T_UniquePath
                | NodeTag::T_SortPath
                | NodeTag::T_GatherPath => {
                    // Each of these starts with its one input, as the first does.
                    pending.push(((*path.cast::<pg_sys::MaterialPath>()).subpath, loops));
                    continue;
                }
                _ => clauses.extend((*path).param_info.as_ref().map(|parameters| parameters.ppi_clauses)),
            }
            let clauses =
                clauses.into_iter().filter(|_| loops > 1.0).flat_map(|all| list::refs::<pg_sys::RestrictInfo>(all));
            for both in clauses.flat_map(|clause| alternatives(clause.clause.cast())) {
                list::pointers::<pg_sys::SubPlan>(both)
                    .filter(|&plan| !(*plan).useHashTable)
                    .for_each(|plan| (*plan).per_call_cost *= loops);
            }
        }
    }
}

/// Paths are costed with the first of a sub-select's two plans, which runs for each row. If a few
/// such runs cost as much as hashing, that figure is never paid, and dwarfs all that tells one join
/// order from another. The hashed plan is then put first. Returns whether the table's filter changed.
pub fn prefer_hashed(root: Root, table: Rel) -> bool {
    const FEW_RUNS: f64 = 8.0;
    let mut has_changed = false;
    // SAFETY: lists of clauses and of subplans.
    unsafe {
        for clause in list::pointers::<pg_sys::RestrictInfo>(table.info().baserestrictinfo) {
            for both in alternatives((*clause).clause.cast()) {
                let [for_each, hashed] = list::refs::<pg_sys::SubPlan>(both).collect::<Vec<_>>()[..] else { continue };
                if hashed.useHashTable && hashed.startup_cost < FEW_RUNS * for_each.per_call_cost {
                    std::ptr::swap((*both).elements, (*both).elements.add(1));
                    has_changed = true;
                    forget_cost(clause.cast());
                }
            }
        }
        if has_changed {
            let info = table.pointer();
            pg_sys::cost_qual_eval(&raw mut (*info).baserestrictcost, (*info).baserestrictinfo, root.pointer());
        }
    }
    has_changed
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

/// The lists of plans of the sub-selects in a condition that have two.
///
/// # Safety
/// `condition` is an expression of the query being planned.
unsafe fn alternatives(condition: *mut pg_sys::Node) -> Vec<*mut pg_sys::List> {
    let mut all = Vec::new();
    // SAFETY: the tag tells the type.
    unsafe {
        node::any(condition, &mut |found: &pg_sys::Node| {
            if found.type_ == NodeTag::T_AlternativeSubPlan {
                all.push((*std::ptr::from_ref(found).cast::<pg_sys::AlternativeSubPlan>()).subplans);
            }
            false
        });
    }
    all
}
