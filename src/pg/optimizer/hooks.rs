//! The planner's entry points into tkhist.
//!
//! Each hook calls the earlier one outside any guard, from a frame with nothing to drop, so that its
//! errors need not pass through Rust.

use super::expression::ColumnRef;
use super::join_search;
use super::paths::Paths;
use super::planning;
use super::query::{Rel, Root};
use super::statistics::{self, Description};
use crate::pg::entry::guard::guard;
use pgrx::pg_sys::{self, PlannerInfo, RelOptInfo, UpperRelationKind};
use std::ptr::replace;

pub use super::join_search::{LoopCost, LoopCosts};

/// Apart from the first two, these are called only for a statement that has state.
pub trait Hooks {
    fn after_scan_paths<'p>(root: Root<'p>, rel: Rel<'p>, paths: &mut Paths);
    fn after_join_paths(root: Root<'_>, join: Rel<'_>, inner: Rel<'_>);
    /// Returns whether the next three are wanted for this level.
    fn before_search(root: Root<'_>) -> bool;
    /// Called only in the exhaustive search, just before the pair's paths are made.
    fn before_pair(root: Root<'_>, rels: [Rel<'_>; 2], paths: &mut Paths) -> LoopCosts;
    /// Called only in the exhaustive search, once the joins of a join's partitions have their paths.
    fn after_partitions(root: Root<'_>, join: Rel<'_>);
    fn after_search(root: Root<'_>, join: Rel<'_>, paths: &Paths);
    /// The distinct values of a column. Called in a level with LATERAL, and once the planner has begun to make groups.
    fn distinct_values(root: Root<'_>, column: ColumnRef, is_grouping: bool) -> Option<f64>;
    /// Called for GROUP BY and for DISTINCT, unless the planner has proved that they get no rows.
    fn after_groups<'p>(root: Root<'p>, output: Rel<'p>);
    fn after_result<'p>(root: Root<'p>, output: Rel<'p>);
    /// For a column of a subquery or a CTE.
    fn describe<'p>(root: Root<'p>, rel: Rel<'p>, column: i16) -> Option<Description<'p>>;
}

static mut EARLIER_SCAN_HOOK: pg_sys::set_rel_pathlist_hook_type = None;
static mut EARLIER_JOIN_HOOK: pg_sys::set_join_pathlist_hook_type = None;
static mut EARLIER_SEARCH_HOOK: pg_sys::join_search_hook_type = None;
static mut EARLIER_STATISTICS_HOOK: pg_sys::get_relation_stats_hook_type = None;
static mut EARLIER_UPPER_HOOK: pg_sys::create_upper_paths_hook_type = None;

/// Call this once.
pub fn install<H: Hooks>() {
    // SAFETY: a backend has one thread.
    unsafe {
        EARLIER_SCAN_HOOK = replace(&raw mut pg_sys::set_rel_pathlist_hook, Some(after_scan_paths::<H>));
        EARLIER_JOIN_HOOK = replace(&raw mut pg_sys::set_join_pathlist_hook, Some(after_join_paths::<H>));
        EARLIER_SEARCH_HOOK = replace(&raw mut pg_sys::join_search_hook, Some(search_joins::<H>));
        EARLIER_UPPER_HOOK = replace(&raw mut pg_sys::create_upper_paths_hook, Some(after_upper_paths::<H>));
        EARLIER_STATISTICS_HOOK = replace(&raw mut pg_sys::get_relation_stats_hook, Some(find_statistics::<H>));
    }
    planning::listen();
}

unsafe extern "C-unwind" fn after_scan_paths<H: Hooks>(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    index: pg_sys::Index,
    entry: *mut pg_sys::RangeTblEntry,
) {
    // SAFETY: the planner passes valid nodes.
    unsafe {
        // Ours comes first, so that the other hook's paths are made from the new rows.
        guard(|| H::after_scan_paths(Root::new(root), Rel::new(rel), &mut Paths::new()));
        if let Some(earlier) = EARLIER_SCAN_HOOK {
            earlier(root, rel, index, entry);
        }
    }
}

unsafe extern "C-unwind" fn after_join_paths<H: Hooks>(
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
        guard(|| H::after_join_paths(Root::new(root), Rel::new(join), Rel::new(inner)));
    }
}

unsafe extern "C-unwind" fn search_joins<H: Hooks>(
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
        let is_wanted = level.has_state() && guard(|| H::before_search(level));
        let join = match EARLIER_SEARCH_HOOK {
            Some(earlier) => earlier(root, levels, initial),
            None if pg_sys::enable_geqo && levels >= pg_sys::geqo_threshold => geqo(root, levels, initial),
            None if is_wanted => guard(|| join_search::by_levels::<H>(level, levels as usize, initial)),
            None => standard_join_search(root, levels, initial),
        };
        if is_wanted {
            guard(|| H::after_search(level, Rel::new(join), &Paths::new()));
        }
        join
    }
}

unsafe extern "C-unwind" fn after_upper_paths<H: Hooks>(
    root: *mut PlannerInfo,
    kind: UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut std::ffi::c_void,
) {
    // SAFETY: the planner passes valid nodes. Once the hook has returned, nothing of the planning is lent.
    unsafe {
        if let Some(earlier) = EARLIER_UPPER_HOOK {
            earlier(root, kind, input, output, extra);
        }
        let (root, output) = (Root::new(root), Rel::new(output));
        if !root.has_state() || output.info().reloptkind != pg_sys::RelOptKind::RELOPT_UPPER_REL {
            return;
        }
        match kind {
            UpperRelationKind::UPPERREL_GROUP_AGG | UpperRelationKind::UPPERREL_DISTINCT => guard(|| {
                if !pg_sys::is_dummy_rel(input) {
                    H::after_groups(root, output)
                }
            }),
            UpperRelationKind::UPPERREL_FINAL => guard(|| {
                H::after_result(root, output);
                if root.parent().is_none() {
                    planning::finish(root.statement());
                }
            }),
            _ => {}
        }
    }
}

unsafe extern "C-unwind" fn find_statistics<H: Hooks>(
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
        let root = Root::new(root);
        let stages = [UpperRelationKind::UPPERREL_GROUP_AGG, UpperRelationKind::UPPERREL_DISTINCT];
        let is_grouping = stages.iter().any(|&stage| !root.info().upper_rels[stage as usize].is_null());
        let ask = || {
            H::distinct_values(root, ColumnRef { relation: root.rel_of(entry)?.index(), number: column }, is_grouping)
        };
        if (is_grouping || root.info().hasLateralRTEs)
            && root.has_state()
            && let Some(distinct) = guard(ask)
        {
            // A unique index would overrule any statistics.
            (*data).isunique = false;
            return guard(|| statistics::supply(data, Description::Distinct(distinct)));
        }
        let describe = || H::describe(root, root.rel_of(entry)?, column);
        matches!((*entry).rtekind, pg_sys::RTEKind::RTE_SUBQUERY | pg_sys::RTEKind::RTE_CTE)
            && root.has_state()
            && guard(|| describe().is_some_and(|description| statistics::supply(data, description)))
    }
}
