//! Makes a table's paths again, from selectivities of the caller's.
//!
//! The hook for a table fires after its paths were costed and pruned, so the one that the true rows
//! favour may be gone by then.

use super::clause::Clause;
use super::expression::Expression;
use super::index::Index;
use super::query::{Rel, Root};
use crate::pg::entry::guard::{contain_panic, guard};
use crate::pg::nodes::list;
use crate::pg::version;
use pgrx::pg_sys::{self, NodeTag, Path};
use std::cell::Cell;
use std::ptr::null_mut;

/// Given the table's own conditions that an index scan searches by, the factor by which
/// PostgreSQL's selectivity for them is wrong.
pub type Correction<'c> = &'c mut dyn FnMut(&[Expression]) -> f64;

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
struct Remaking<'c> {
    functions: Vec<(*mut pg_sys::IndexOptInfo, Option<CostFunction>)>,
    correction: Correction<'c>,
    /// An estimator may run a function that plans another query.
    outer: *mut Remaking<'static>,
}

thread_local! {
    static REMAKING: Cell<*mut Remaking<'static>> = const { Cell::new(null_mut()) };
}

impl Drop for Remaking<'_> {
    fn drop(&mut self) {
        REMAKING.set(self.outer);
        // SAFETY: the nodes outlive the call that made this value.
        self.functions.iter().for_each(|&(index, function)| unsafe {
            version::replace_cost_function(index, function);
        });
    }
}

/// Whether its paths are all of the kinds that [`remake`] makes, or other extensions'.
pub fn can_remake(root: Root, rel: Rel) -> bool {
    let entry = root.entry(rel);
    let is_by_address = |path: &Path| matches!(path.type_, NodeTag::T_TidPath | NodeTag::T_TidRangePath);
    root.table(rel).is_some()
        && !entry.inh
        && entry.tablesample.is_null()
        && entry.relkind as u8 != pg_sys::RELKIND_FOREIGN_TABLE
        // SAFETY: a list of paths.
        && !unsafe { list::refs(rel.info().pathlist) }.any(is_by_address)
}

/// Whether only the first rows of the level are wanted, and a scan of this table could yield them
/// before it ends: no sort or aggregate must see all its rows first.
pub fn may_stop_early(root: Root, rel: Rel) -> bool {
    let (info, query) = (root.info(), root.query());
    // SAFETY: lists of paths, and of path keys, of which equal ones are one node.
    let (first, paths) =
        unsafe { (|keys| list::pointers::<pg_sys::PathKey>(keys).next(), list::refs::<Path>(rel.info().pathlist)) };
    let is_in_order = |wanted| paths.clone().any(|path| first(path.pathkeys) == Some(wanted));
    info.tuple_fraction >= 1.0
        && !(query.hasAggs && query.groupClause.is_null())
        && first(info.query_pathkeys).is_none_or(is_in_order)
}

pub fn dearest_cost(rel: Rel) -> f64 {
    // SAFETY: a list of paths.
    unsafe { list::refs::<Path>(rel.info().pathlist) }.map(|path| path.total_cost).fold(0.0, f64::max)
}

/// `delay` is the share of a sequential scan that comes before its first useful row.
pub fn remake(root: Root, rel: Rel, delay: f64, correction: Correction<'_>) {
    let (info, table) = (root.pointer(), rel.pointer());
    // SAFETY: the steps of `set_plain_rel_pathlist`. The cost functions are replaced only while
    // `remaking`, which they reach through the static, is in place.
    unsafe {
        for paths in [&raw mut (*table).pathlist, &raw mut (*table).partial_pathlist] {
            let custom = list::pointers::<Path>(*paths).filter(|&path| (*path).type_ == NodeTag::T_CustomPath);
            *paths = custom.fold(null_mut(), |list, path| pg_sys::lappend(list, path.cast()));
        }
        let sequential = |workers| {
            let path = pg_sys::create_seqscan_path(info, table, (*table).lateral_relids, workers);
            ScanPath(path).delay(delay);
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
        let mut remaking = Remaking { functions, correction, outer: REMAKING.get() };
        REMAKING.set((&raw mut remaking).cast());
        pg_sys::create_index_paths(info, table);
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
        if let Some(&(_, Some(function))) = (*remaking).functions.iter().find(|(own, _)| *own == index) {
            function(root, path, loops, startup, total, selectivity, correlation, pages);
        }
        let correct = || ((*remaking).correction)(&ScanPath(path.cast()).searched_by());
        let Some(factor) = guard(|| contain_panic(correct)).filter(|factor| factor.is_finite()) else { return };
        let one_row = 1.0 / (*(*index).rel).tuples.max(1.0);
        let factor = ((*selectivity).max(one_row) * factor).clamp(one_row, 1.0) / (*selectivity).max(one_row);
        // However few rows it finds, a scan reads one page.
        let first_page = (*total - *startup).min(pg_sys::random_page_cost);
        let mut change = (*total - *startup - first_page) * (factor - 1.0);
        if Index(index).is_btree() {
            // Only the entries found change. The cost of skipping others to reach them stays.
            let per_entry = pg_sys::cpu_index_tuple_cost + 2.0 * pg_sys::cpu_operator_cost;
            let whole = f64::from((*index).pages) * pg_sys::random_page_cost + (*(*index).rel).tuples * per_entry;
            let most = (whole * (*selectivity).max(one_row) * (factor - 1.0)).abs();
            change = change.max(-most).min(most);
        }
        *total += change;
        if factor > 1.0 {
            *total += (factor - 1.0) * pg_sys::cpu_index_tuple_cost;
        }
        *selectivity = ((*selectivity).max(one_row) * factor).min(1.0);
        *pages = (*pages * factor).ceil().clamp(1.0, f64::from((*index).pages).max(1.0));
    }
}

/// A way to read a table that hands on each row as it finds it.
#[derive(Clone, Copy)]
pub struct ScanPath(*mut Path);

/// The expression that an index scan is ordered by first.
#[derive(Clone, Copy)]
pub struct ScanOrder {
    pub expression: Expression,
    pub is_descending: bool,
    pub has_nulls_first: bool,
}

impl ScanPath {
    /// The relation's index scans that take no parameters.
    pub fn index_scans(rel: Rel) -> Vec<Self> {
        // SAFETY: lists of paths.
        unsafe {
            let paths = list::pointers::<Path>(rel.info().pathlist).chain(list::pointers(rel.info().partial_pathlist));
            paths
                .filter(|&path| (*path).type_ == NodeTag::T_IndexPath && (*path).param_info.is_null())
                .map(Self)
                .collect()
        }
    }

    fn as_index<'a>(self) -> &'a pg_sys::IndexPath {
        // SAFETY: only index scans are handed out.
        unsafe { &*self.0.cast() }
    }

    pub fn index(self) -> Index {
        Index(self.as_index().indexinfo)
    }

    /// The conditions on the table alone that its index is searched by.
    pub fn searched_by(self) -> Vec<Expression> {
        // SAFETY: a list of `IndexClause`s, each with a clause. A lossy one finds more than its clause.
        unsafe {
            let clauses = list::refs::<pg_sys::IndexClause>(self.as_index().indexclauses)
                .filter(|clause| !clause.lossy || !self.index().is_btree());
            let clauses = clauses.map(|clause| Clause::new(clause.rinfo));
            clauses.filter(|clause| clause.is_within((*(*self.0).parent).relids)).map(Clause::expression).collect()
        }
    }

    /// `None` unless it follows a B-tree's first column.
    pub fn order(self) -> Option<ScanOrder> {
        let (path, index) = (self.as_index(), self.index());
        index.is_btree().then_some(())?;
        // The column that matters is the first that the scan does not fix to one value.
        let fixed = self.searched_by();
        let is_fixed =
            |column| fixed.iter().any(|&clause| index.key(column, clause).is_some_and(|key| key.is_equality));
        let column = (0..index.columns()).find(|&column| !is_fixed(column))?;
        let is_backward = path.indexscandir == pg_sys::ScanDirection::BackwardScanDirection;
        // SAFETY: a B-tree has both arrays, with an element for each key column.
        let [is_descending, has_nulls_first] =
            unsafe { [(*index.0).reverse_sort, (*index.0).nulls_first].map(|flags| *flags.add(column) != is_backward) };
        Some(ScanOrder { expression: index.expression(column), is_descending, has_nulls_first })
    }

    pub fn run_cost(self) -> f64 {
        // SAFETY: a valid node.
        unsafe { (*self.0).total_cost - (*self.0).startup_cost }
    }

    /// Moves a share of its cost to before its first row. The total, and so the list's order, stays.
    pub fn delay(self, share: f64) {
        // SAFETY: a valid node.
        unsafe { (*self.0).startup_cost += share * self.run_cost() };
    }
}
