//! Changes to the row counts of relations and their paths.

use crate::pg::nodes::list;
use crate::pg::optimizer::query::{Rel, Root};
use pgrx::pg_sys::{self, Path};

/// A whole number of rows, at least one, as the planner needs it.
pub fn clamp(rows: f64) -> f64 {
    if rows.is_nan() { 1.0 } else { rows.round_ties_even().clamp(1.0, 1e100) }
}

/// Gives a relation a new size. Paths with the same parameters keep having the same rows, which
/// `add_path` relies on. Their costs stay.
pub fn resize(root: Root, rel: Rel, rows: f64) {
    let (rows, earlier) = (clamp(rows), rel.rows());
    // SAFETY: the lists hold this relation's paths and parameterizations.
    unsafe {
        (*rel.pointer()).rows = rows;
        // A parent's parameterized paths have the sum of its children's rows, and no figure here.
        for parameters in
            list::pointers::<pg_sys::ParamPathInfo>(rel.info().ppilist).filter(|info| (**info).ppi_rows > 0.0)
        {
            let (clauses, per_loop) = ((*parameters).ppi_clauses, (*parameters).ppi_rows);
            let scaled = if clauses.is_null() {
                if per_loop > 1.0 { per_loop * rows / earlier } else { 1.0 }
            } else {
                // PostgreSQL's figure is rounded, and may date from before or after an earlier resize.
                let (index, inner) = (rel.index() as i32, pg_sys::JoinType::JOIN_INNER);
                rows * pg_sys::clauselist_selectivity(root.pointer(), clauses, index, inner, std::ptr::null_mut())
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

/// Like [`resize`], for the join of two partitions, whose paths were costed for PostgreSQL's rows.
pub fn resize_child_join(root: Root, rel: Rel, rows: f64) {
    let added = (clamp(rows) - rel.rows()).max(0.0);
    // SAFETY: lists of paths, and settings. Each path gains as much as its peers, so their order stays.
    unsafe {
        let cost = added * (pg_sys::cpu_tuple_cost + pg_sys::cpu_operator_cost);
        let whole = list::pointers::<Path>(rel.info().pathlist).filter(|&path| (*path).param_info.is_null());
        whole.for_each(|path| (*path).total_cost += cost);
        list::pointers::<Path>(rel.info().partial_pathlist)
            .for_each(|path| (*path).total_cost += cost / processes((*path).parallel_workers));
    }
    resize(root, rel, rows);
}

/// The rows of the result of a stage after the joins.
pub fn result_rows(result: Rel) -> Option<f64> {
    // SAFETY: a list of paths.
    unsafe { list::refs::<Path>(result.info().pathlist) }.next().map(|path| path.rows)
}

/// Changes the rows of each path of a stage after the joins.
pub fn resize_result(result: Rel, resized: impl Fn(f64) -> f64) {
    // SAFETY: a list of paths.
    unsafe {
        list::pointers::<Path>(result.info().pathlist).for_each(|path| (*path).rows = clamp(resized((*path).rows)))
    };
}

/// Whether some path takes parameters from another relation.
pub fn is_parameterized(rel: Rel) -> bool {
    !rel.info().ppilist.is_null()
}
