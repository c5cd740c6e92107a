//! The planner's entry points into tkhist.
//!
//! Each hook calls the earlier one outside any guard, from a frame with nothing to drop: pgrx
//! would raise its errors again without their context and with only the SQLSTATEs that it knows.
//! For the same reason there is no `planner_hook`.

use super::estimate::joins::Pair;
use super::trace::{self, Verdict};
use super::{apply::search, levels, switch};
use crate::cache::lookup;
use crate::pg::optimizer::expression::Clause;
use crate::pg::optimizer::query::{Rel, Root, SpecialJoin};
use crate::pg::xact::subtransaction::guard;
use crate::reason::Reason;
use pgrx::pg_sys::{self, PlannerInfo, RelOptInfo};
use std::ptr::replace;

static mut EARLIER_SCAN_HOOK: pg_sys::set_rel_pathlist_hook_type = None;
static mut EARLIER_JOIN_HOOK: pg_sys::set_join_pathlist_hook_type = None;
static mut EARLIER_SEARCH_HOOK: pg_sys::join_search_hook_type = None;
static mut EARLIER_UPPER_HOOK: pg_sys::create_upper_paths_hook_type = None;

pub fn install() {
    // SAFETY: a backend has one thread.
    unsafe {
        EARLIER_SCAN_HOOK = replace(&raw mut pg_sys::set_rel_pathlist_hook, Some(after_scan_paths));
        EARLIER_JOIN_HOOK = replace(&raw mut pg_sys::set_join_pathlist_hook, Some(after_join_paths));
        EARLIER_SEARCH_HOOK = replace(&raw mut pg_sys::join_search_hook, Some(search_joins));
        EARLIER_UPPER_HOOK = replace(&raw mut pg_sys::create_upper_paths_hook, Some(after_upper_paths));
    }
    levels::listen();
}

unsafe extern "C-unwind" fn after_scan_paths(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    index: pg_sys::Index,
    entry: *mut pg_sys::RangeTblEntry,
) {
    // SAFETY: the planner passes valid nodes.
    unsafe {
        if let Some(earlier) = EARLIER_SCAN_HOOK {
            earlier(root, rel, index, entry);
        }
        let (root, rel) = (Root::new(root), Rel::new(rel));
        guard(|| {
            if !rel.is_empty() && (levels::exists(root) || is_worth_starting(root, rel)) {
                levels::with_started(root, |planning| planning.on_scan(rel));
            }
            trace::observe(root, rel);
        });
    }
}

fn is_worth_starting(root: Root, rel: Rel) -> bool {
    if !switch::is_on(root) {
        return false;
    }
    let base = root.top_parent(rel);
    let Some(table) = root.table(base) else { return false };
    let is_alone = root.base_rels().nth(1).is_none();
    if is_alone && (base.info().baserestrictinfo.is_null() || root.is_unique_lookup(base)) {
        trace::record(root, rel, Verdict { is_served: false, reason: Some(Reason::NothingToAdd) });
        return false;
    }
    lookup::has_state(table)
}

unsafe extern "C-unwind" fn after_join_paths(
    root: *mut PlannerInfo,
    join: *mut RelOptInfo,
    outer: *mut RelOptInfo,
    inner: *mut RelOptInfo,
    kind: pg_sys::JoinType::Type,
    extra: *mut pg_sys::JoinPathExtraData,
) {
    // SAFETY: the planner passes valid nodes.
    unsafe {
        if let Some(earlier) = EARLIER_JOIN_HOOK {
            earlier(root, join, outer, inner, kind, extra);
        }
        let (root, join) = (Root::new(root), Rel::new(join));
        guard(|| {
            let clauses = || Clause::list((*extra).restrictlist);
            let special = SpecialJoin::new((*extra).sjinfo);
            levels::with(root, |planning| {
                planning.on_join(&Pair {
                    join,
                    outer: Rel::new(outer),
                    inner: Rel::new(inner),
                    special,
                    clauses: &clauses,
                });
            });
            trace::observe(root, join);
        });
    }
}

unsafe extern "C-unwind" fn search_joins(
    root: *mut PlannerInfo,
    levels: i32,
    initial: *mut pg_sys::List,
) -> *mut RelOptInfo {
    unsafe extern "C-unwind" {
        fn geqo(root: *mut PlannerInfo, levels: i32, initial: *mut pg_sys::List) -> *mut RelOptInfo;
        fn standard_join_search(root: *mut PlannerInfo, levels: i32, initial: *mut pg_sys::List) -> *mut RelOptInfo;
    }
    // SAFETY: the planner passes valid nodes, and each search takes the hook's own arguments.
    unsafe {
        let has_keys = guard(|| levels::with(Root::new(root), |planning| planning.prepare_costs())) == Some(true);
        match EARLIER_SEARCH_HOOK {
            Some(earlier) => earlier(root, levels, initial),
            None if pg_sys::enable_geqo && levels >= pg_sys::geqo_threshold => geqo(root, levels, initial),
            None if has_keys => guard(|| search::by_levels(Root::new(root), levels as usize, initial)),
            None => standard_join_search(root, levels, initial),
        }
    }
}

unsafe extern "C-unwind" fn after_upper_paths(
    root: *mut PlannerInfo,
    stage: pg_sys::UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut std::ffi::c_void,
) {
    // SAFETY: the planner passes valid nodes.
    unsafe {
        if let Some(earlier) = EARLIER_UPPER_HOOK {
            earlier(root, stage, input, output, extra);
        }
        if stage == pg_sys::UpperRelationKind::UPPERREL_FINAL && levels::any() {
            guard(|| levels::finish(Root::new(root)));
        }
    }
}
