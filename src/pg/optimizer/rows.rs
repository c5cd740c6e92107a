//! Changes to the row counts of relations and their paths.

use crate::pg::nodes::list;
use crate::pg::optimizer::expression::Expression;
use crate::pg::optimizer::query::{Rel, Root};
use crate::pg::version;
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

/// Adds to the cost of each path that has no parameters. All gain as much as their peers, so their order stays.
pub fn charge(rel: Rel, cost: f64) {
    // SAFETY: lists of paths.
    unsafe {
        let whole = list::pointers::<Path>(rel.info().pathlist).filter(|&path| (*path).param_info.is_null());
        whole.for_each(|path| (*path).total_cost += cost);
        list::pointers::<Path>(rel.info().partial_pathlist)
            .for_each(|path| (*path).total_cost += cost / processes((*path).parallel_workers));
    }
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

/// If the relation is the inner side of a semi join, makes the path that removes its duplicates, with the
/// rows that `count` finds for what it is made unique by, and their cost. The planner keeps that path for all joins.
pub fn resize_unique<'p>(root: Root<'p>, rel: Rel, count: impl FnOnce(&[Expression<'p>]) -> Option<f64>) -> Option<()> {
    if !rel.info().cheapest_unique_path.is_null() || rel.info().cheapest_total_path.is_null() || rel.is_empty() {
        return None;
    }
    // SAFETY: lists of special joins and of their expressions, and the call that the planner makes itself.
    unsafe {
        let join = list::pointers::<pg_sys::SpecialJoinInfo>(root.info().join_info_list).find(|&join| {
            (*join).jointype == pg_sys::JoinType::JOIN_SEMI && pg_sys::bms_equal((*join).syn_righthand, rel.relids())
        })?;
        let path = pg_sys::create_unique_path(root.pointer(), rel.pointer(), rel.info().cheapest_total_path, join);
        if path.as_ref()?.umethod == pg_sys::UniquePathMethod::UNIQUE_PATH_NOOP {
            return None;
        }
        let by = list::pointers::<pg_sys::Node>((*join).semi_rhs_exprs).map(|node| Expression::new(node));
        let by: Vec<_> = by.collect();
        let (unique, input) = (&raw mut (*path).path, (*path).subpath);
        (*unique).rows = clamp(count(&by)?.min(rel.rows()));
        // A sort costs the same whatever it leaves.
        if (*path).umethod == pg_sys::UniquePathMethod::UNIQUE_PATH_HASH {
            version::cost_hashed_groups(root.pointer(), unique, input, by.len() as i32);
        }
    }
    Some(())
}
