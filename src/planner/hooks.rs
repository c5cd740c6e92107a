//! The planner's entry points into tkhist.
//!
//! Each hook calls the earlier one outside any guard, from a frame with nothing to drop: pgrx
//! would raise its errors again without their context and with only the SQLSTATEs that it knows.
//! For the same reason there is no `planner_hook`.

use super::derived::{self, Description};
use super::estimate::joins::Pair;
use super::evidence::clock;
use super::level::Level;
use super::{levels, switch, trace};
use crate::pg::entry::guard::{contain_panic, guard};
use crate::pg::optimizer::clause::Clause;
use crate::pg::optimizer::query::{Rel, Root, SpecialJoin};
use crate::pg::optimizer::{join_search, memoize, one_shot, paths, statistics, subplans};
use pgrx::pg_sys::{self, PlannerInfo, RelOptInfo, UpperRelationKind as Stage};
use std::ptr::replace;

static mut EARLIER_SCAN_HOOK: pg_sys::set_rel_pathlist_hook_type = None;
static mut EARLIER_JOIN_HOOK: pg_sys::set_join_pathlist_hook_type = None;
static mut EARLIER_SEARCH_HOOK: pg_sys::join_search_hook_type = None;
static mut EARLIER_STATISTICS_HOOK: pg_sys::get_relation_stats_hook_type = None;
static mut EARLIER_UPPER_HOOK: pg_sys::create_upper_paths_hook_type = None;

pub fn install() {
    // SAFETY: a backend has one thread.
    unsafe {
        EARLIER_SCAN_HOOK = replace(&raw mut pg_sys::set_rel_pathlist_hook, Some(after_scan_paths));
        EARLIER_JOIN_HOOK = replace(&raw mut pg_sys::set_join_pathlist_hook, Some(after_join_paths));
        EARLIER_SEARCH_HOOK = replace(&raw mut pg_sys::join_search_hook, Some(search_joins));
        EARLIER_UPPER_HOOK = replace(&raw mut pg_sys::create_upper_paths_hook, Some(after_upper_paths));
        EARLIER_STATISTICS_HOOK = replace(&raw mut pg_sys::get_relation_stats_hook, Some(find_statistics));
    }
    one_shot::install();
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
        // Ours comes first, so that the other hook's paths are made from the new rows.
        guard(|| {
            let (root, rel) = (Root::new(root), Rel::new(rel));
            clock::refuse_planning();
            if !rel.is_empty() {
                if !levels::exists(root) && switch::is_worth_starting(root, rel) {
                    levels::start(root, derived::key_shares);
                }
                levels::with(root, |level| level.on_scan(rel));
            }
            trace::observe(root, rel);
        });
        if let Some(earlier) = EARLIER_SCAN_HOOK {
            earlier(root, rel, index, entry);
        }
    }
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
        if memoize::is_retrying() {
            return;
        }
        if let Some(earlier) = EARLIER_JOIN_HOOK {
            earlier(root, join, outer, inner, kind, extra);
        }
        let (root, [join, outer, inner]) = (Root::new(root), [join, outer, inner].map(|rel| Rel::new(rel)));
        guard(|| {
            let clauses = || Clause::list((*extra).restrictlist);
            let pair = Pair { join, outer, inner, special: SpecialJoin::new((*extra).sjinfo), clauses: &clauses };
            let may_memoize = matches!(kind, pg_sys::JoinType::JOIN_INNER | pg_sys::JoinType::JOIN_LEFT);
            let counts = levels::with(root, |level| {
                level.on_join(&pair);
                if may_memoize { level.cache_keys(&pair) } else { Vec::new() }
            });
            if let Some(counts) = counts.filter(|counts| !counts.is_empty()) {
                memoize::retry(root, [join, outer, inner], kind, &*extra, &counts);
            }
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
        let level = Root::new(root);
        let is_ours = levels::any_beside(level) && guard(|| levels::with(level, Level::before_search)) == Some(true);
        let join = match EARLIER_SEARCH_HOOK {
            Some(earlier) => earlier(root, levels, initial),
            None if pg_sys::enable_geqo && levels >= pg_sys::geqo_threshold => geqo(root, levels, initial),
            None if is_ours => guard(|| {
                let before_pair = |left, right| levels::with(level, |level| level.before_pair(left, right));
                let after_partitions = |join| _ = levels::with(level, |level| level.on_child_joins(join));
                join_search::by_levels(level, levels as usize, initial, before_pair, after_partitions)
            }),
            None => standard_join_search(root, levels, initial),
        };
        if is_ours && level.query().hasSubLinks {
            guard(|| subplans::count_loops(Rel::new(join)));
        }
        join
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
        let (root, input, output) = (Root::new(root), Rel::new(input), Rel::new(output));
        if !levels::any_beside(root) || output.info().reloptkind != pg_sys::RelOptKind::RELOPT_UPPER_REL {
            return;
        }
        guard(|| match stage {
            Stage::UPPERREL_GROUP_AGG => _ = levels::with(root, |level| level.on_group_by(input, output)),
            Stage::UPPERREL_DISTINCT => _ = levels::with(root, |level| level.on_distinct(input, output)),
            Stage::UPPERREL_FINAL => {
                if let Some((step, keeps_duplicates)) = root.recursion() {
                    levels::with(step, |level| level.on_recursion(keeps_duplicates, output));
                }
                if let Some(most) = contain_panic(|| derived::most_rows(root)).flatten() {
                    paths::resize_result(output, |rows| rows.min(most));
                }
                levels::with(root, |level| level.on_result(output));
                if root.parent().is_none() {
                    levels::end_statement(root);
                }
            }
            _ => {}
        });
    }
}

unsafe extern "C-unwind" fn find_statistics(
    root: *mut PlannerInfo,
    entry: *mut pg_sys::RangeTblEntry,
    column: pg_sys::AttrNumber,
    data: *mut pg_sys::VariableStatData,
) -> bool {
    // SAFETY: the planner passes valid nodes.
    unsafe {
        if EARLIER_STATISTICS_HOOK.is_some_and(|earlier| earlier(root, entry, column, data)) {
            return true;
        }
        let is_derived = matches!((*entry).rtekind, pg_sys::RTEKind::RTE_SUBQUERY | pg_sys::RTEKind::RTE_CTE);
        let root = Root::new(root);
        if memoize::is_retrying() && guard(|| memoize::supply_count(root, entry, column, data)) {
            return true;
        }
        is_derived
            && levels::any_beside(root)
            && guard(|| match contain_panic(|| derived::describe(root, root.rel_of(entry)?, column)).flatten() {
                Some(Description::Passed(level, expression)) => statistics::supply_those_of(data, level, expression),
                Some(Description::Distinct(distinct)) => {
                    statistics::supply_distinct(data, distinct);
                    true
                }
                None => false,
            })
    }
}
