//! Changes to the row counts of relations and their paths.

use crate::pg::nodes::list;
use crate::pg::optimizer::query::{Rel, Root};
use pgrx::pg_sys::{self, NodeTag, Path};

/// A whole number of rows, at least one, as the planner needs it.
pub fn clamp(rows: f64) -> f64 {
    if rows.is_nan() { 1.0 } else { rows.round().clamp(1.0, 1e100) }
}

/// Gives a relation a new size. Paths with the same parameters keep having the same rows, which
/// `add_path` relies on. Their costs hardly depend on these rows, and stay.
pub fn resize(root: Root, rel: Rel, rows: f64) {
    let (rows, earlier) = (clamp(rows), rel.rows());
    // SAFETY: the lists hold this relation's paths and parameterizations.
    unsafe {
        (*rel.pointer()).rows = rows;
        // A parent's parameterized paths have the sum of its children's rows, and no figure here.
        for parameters in
            list::pointers::<pg_sys::ParamPathInfo>(rel.info().ppilist).filter(|info| (**info).ppi_rows > 0.0)
        {
            let clauses = (*parameters).ppi_clauses;
            let scaled = match (*parameters).ppi_rows {
                // One row may have been rounded up from far less, so it cannot be scaled.
                1.0 if rows > 1.5 * earlier && !clauses.is_null() => {
                    let index = rel.index() as i32;
                    rows * pg_sys::clauselist_selectivity(
                        root.pointer(),
                        clauses,
                        index,
                        pg_sys::JoinType::JOIN_INNER,
                        std::ptr::null_mut(),
                    )
                }
                1.0 => 1.0,
                per_loop => per_loop * rows / earlier,
            };
            (*parameters).ppi_rows = clamp(scaled.min(rows));
        }
        for path in list::pointers::<Path>(rel.info().pathlist) {
            match (*path).param_info.as_ref() {
                None => (*path).rows = rows,
                Some(parameters) if parameters.ppi_rows > 0.0 => (*path).rows = parameters.ppi_rows,
                Some(_) => (*path).rows = (*path).rows.min(rows),
            }
        }
        for path in list::pointers::<Path>(rel.info().partial_pathlist) {
            (*path).rows = clamp(rows / processes((*path).parallel_workers));
        }
    }
}

/// Like [`resize`], for a table with children. Before PostgreSQL 18, its `tuples` are its rows after
/// filters, and bound the distinct values that its other joins are estimated from.
pub fn resize_parent(root: Root, rel: Rel, rows: f64) {
    if rel.info().tuples == rel.rows() {
        // SAFETY: a valid node.
        unsafe { (*rel.pointer()).tuples = clamp(rows) };
    }
    resize(root, rel, rows);
}

/// How many processes the planner takes to share a partial path's rows. The leader helps less
/// the more workers it has to serve.
fn processes(workers: i32) -> f64 {
    let workers = f64::from(workers);
    // SAFETY: reads a setting.
    let leader = if unsafe { pg_sys::parallel_leader_participation } { (1.0 - 0.3 * workers).max(0.0) } else { 0.0 };
    (workers + leader).max(1.0)
}

/// What one probe of a nested loop's inner side really meets.
pub struct Probe {
    pub rows: f64,
    /// Rows that are fetched, and then filtered, beyond those of an average key.
    pub extra_fetches: f64,
    /// The join clauses that a path must apply for these figures to hold.
    pub clauses: usize,
}

/// While this lives, nested loops from `outer` into `inner` are costed with copies of the inner
/// paths that carry a [`Probe`]'s figures. The relation's own paths stay as they are.
pub struct ProbedPaths {
    inner: Rel,
    original: *mut pg_sys::List,
}

impl ProbedPaths {
    /// `None` if no path of `inner` that takes its parameters from `outer` needs correcting.
    pub fn new(outer: Rel, inner: Rel, probe: impl FnOnce() -> Probe) -> Option<Self> {
        let original = inner.info().cheapest_parameterized_paths;
        // SAFETY: the list holds paths. Each copy has its node's whole size, and like the original
        // only points to data that does not change.
        unsafe {
            let is_probed = |path: *mut Path| {
                (*path)
                    .param_info
                    .as_ref()
                    .is_some_and(|info| pg_sys::bms_is_subset(info.ppi_req_outer, outer.relids()))
            };
            list::pointers(original).any(is_probed).then_some(())?;
            let probe = probe();
            let per_fetch = 2.0 * pg_sys::cpu_tuple_cost
                + pg_sys::cpu_index_tuple_cost
                + pg_sys::cpu_operator_cost
                + inner.info().baserestrictcost.per_tuple;
            let corrected = |path: *mut Path| {
                let size = node_size((*path).type_).filter(|_| is_probed(path))?;
                let applied = list::cells((*(*path).param_info).ppi_clauses).len().max(1);
                let rows = clamp(probe.rows);
                (applied == probe.clauses && (rows != (*path).rows || probe.extra_fetches > 0.0)).then_some(())?;
                let copy = pg_sys::palloc(size).cast::<Path>();
                copy.cast::<u8>().copy_from_nonoverlapping(path.cast(), size);
                (*copy).total_cost += per_fetch * probe.extra_fetches.max(rows - (*path).rows).max(0.0);
                (*copy).rows = rows;
                Some(copy)
            };
            let paths: Vec<*mut Path> = list::pointers(original).map(|path| corrected(path).unwrap_or(path)).collect();
            list::pointers(original).ne(paths.iter().copied()).then_some(())?;
            (*inner.pointer()).cheapest_parameterized_paths =
                paths.into_iter().fold(std::ptr::null_mut(), |list, path| pg_sys::lappend(list, path.cast()));
        }
        Some(Self { inner, original })
    }
}

impl Drop for ProbedPaths {
    fn drop(&mut self) {
        // SAFETY: puts the relation's own list back.
        unsafe { (*self.inner.pointer()).cheapest_parameterized_paths = self.original };
    }
}

fn node_size(tag: NodeTag) -> Option<usize> {
    Some(match tag {
        NodeTag::T_IndexPath => size_of::<pg_sys::IndexPath>(),
        NodeTag::T_BitmapHeapPath => size_of::<pg_sys::BitmapHeapPath>(),
        NodeTag::T_AppendPath => size_of::<pg_sys::AppendPath>(),
        NodeTag::T_NestPath => size_of::<pg_sys::NestPath>(),
        NodeTag::T_HashPath => size_of::<pg_sys::HashPath>(),
        NodeTag::T_MergePath => size_of::<pg_sys::MergePath>(),
        _ => return None,
    })
}
