//! Makes a table's paths again, with costs of the caller's.
//!
//! The hook for a table fires after its paths were costed and pruned, so the one that the true rows
//! favour may be gone by then.

use super::paths::{IndexScan, Kind, Paths};
use super::query::{Rel, Root};
use crate::pg::entry::guard::{contain_panic, guard};
use crate::pg::nodes::list;
use crate::pg::version;
use pgrx::pg_sys::{self, NodeTag, Path};
use std::cell::Cell;
use std::ptr::null_mut;

/// What an index's `amcostestimate` says of one scan.
#[derive(Clone, Copy)]
pub struct IndexCost {
    pub startup: f64,
    pub total: f64,
    pub selectivity: f64,
    pub pages: f64,
}

pub type Recost<'c, 'p> = &'c mut dyn FnMut(IndexScan<'_, 'p>, IndexCost) -> IndexCost;

type CostFunction = unsafe extern "C-unwind" fn(
    *mut pg_sys::PlannerInfo,
    *mut pg_sys::IndexPath,
    f64,
    *mut f64,
    *mut f64,
    *mut f64,
    *mut f64,
    *mut f64,
);

/// Puts each index's own cost function back when dropped.
struct Remaking<'c, 'p> {
    functions: Vec<(*mut pg_sys::IndexOptInfo, Option<CostFunction>)>,
    recost: Recost<'c, 'p>,
    /// An estimator may run a function that plans another query.
    outer: *mut Remaking<'static, 'static>,
}

thread_local! {
    static REMAKING: Cell<*mut Remaking<'static, 'static>> = const { Cell::new(null_mut()) };
}

impl Drop for Remaking<'_, '_> {
    fn drop(&mut self) {
        REMAKING.set(self.outer);
        // SAFETY: the nodes outlive the call that made this value.
        self.functions.iter().for_each(|&(index, function)| unsafe {
            version::replace_cost_function(index, function);
        });
    }
}

impl Paths {
    /// Whether the planner is still making the relation's paths, and they are all of the kinds that
    /// [`Self::remake`] makes, or other extensions'.
    pub fn can_remake<'p>(&self, root: Root<'p>, rel: Rel<'p>) -> bool {
        let entry = root.entry(rel);
        root.table(rel).is_some()
            && !(entry.has_children || entry.is_sampled || entry.kind == pg_sys::RELKIND_FOREIGN_TABLE)
            && self.cheapest(rel).is_none()
            && !self.of(rel).any(|path| matches!(path.kind(), Kind::TidScan))
    }

    /// `delay` is the share of a sequential scan that comes before its first useful row.
    pub fn remake<'p>(&mut self, root: Root<'p>, rel: Rel<'p>, delay: f64, recost: Recost<'_, 'p>) {
        assert!(self.can_remake(root, rel), "the relation is a plain table");
        let (info, table) = (root.pointer(), rel.pointer());
        // SAFETY: the steps of `set_plain_rel_pathlist`. The cost functions are replaced only while
        // `remaking`, which they reach through the static, is in place.
        root.memory().run(|| unsafe {
            for paths in [&raw mut (*table).pathlist, &raw mut (*table).partial_pathlist] {
                let custom = list::pointers::<Path>(*paths).filter(|&path| (*path).type_ == NodeTag::T_CustomPath);
                *paths = list::of(custom);
            }
            let sequential = |workers| {
                let path = pg_sys::create_seqscan_path(info, table, (*table).lateral_relids, workers);
                (*path).startup_cost += delay * ((*path).total_cost - (*path).startup_cost);
                path
            };
            pg_sys::add_path(table, sequential(0));
            if (*table).consider_parallel && (*table).lateral_relids.is_null() {
                let most = pg_sys::max_parallel_workers_per_gather;
                let workers = pg_sys::compute_parallel_worker(table, (*table).pages.into(), -1.0, most);
                if workers > 0 {
                    pg_sys::add_partial_path(table, sequential(workers));
                }
            }
            let replace = |index| (index, version::replace_cost_function(index, Some(cost_index_scan as CostFunction)));
            let functions = list::pointers((*table).indexlist).map(replace).collect();
            let mut remaking = Remaking { functions, recost, outer: REMAKING.get() };
            REMAKING.set((&raw mut remaking).cast());
            pg_sys::create_index_paths(info, table);
        });
    }
}

unsafe extern "C-unwind" fn cost_index_scan(
    root: *mut pg_sys::PlannerInfo,
    path: *mut pg_sys::IndexPath,
    loops: f64,
    startup: *mut f64,
    total: *mut f64,
    selectivity: *mut f64,
    correlation: *mut f64,
    pages: *mut f64,
) {
    // SAFETY: only the indexes of the innermost `remake` have this function, and the planner passes
    // valid nodes. The index's own function is called from a frame with nothing to drop.
    unsafe {
        let (remaking, index) = (REMAKING.get(), (*path).indexinfo);
        if let Some(&(_, Some(function))) = (*remaking).functions.iter().find(|(known, _)| *known == index) {
            function(root, path, loops, startup, total, selectivity, correlation, pages);
        }
        let cost = IndexCost { startup: *startup, total: *total, selectivity: *selectivity, pages: *pages };
        if let Some(cost) = guard(|| contain_panic(|| ((*remaking).recost)(IndexScan::new(path), cost))) {
            (*startup, *total, *selectivity, *pages) = (cost.startup, cost.total, cost.selectivity, cost.pages);
        }
    }
}
