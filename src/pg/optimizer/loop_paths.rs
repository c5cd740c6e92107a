//! The inner paths of a nested loop, costed for the outer rows that really drive it.

use super::look_ups::{Reads, cost_per_fetch};
use super::paths::clamp;
use super::query::Rel;
use crate::pg::nodes::list;
use pgrx::pg_sys::{self, NodeTag, Path};

/// What one loop over the inner side really meets.
pub struct PerLoop {
    pub rows: f64,
    /// The rows that are fetched before the inner side's filter, and those of an average key.
    pub fetches: Option<[f64; 2]>,
    /// The join clauses that a path must apply for these figures to hold.
    pub clauses: usize,
    /// Whether the figures are sure enough to make a loop look cheaper.
    pub may_lower: bool,
}

/// While this lives, nested loops from `outer` into `inner` are costed with copies of the inner
/// paths that carry a [`PerLoop`]'s figures. The relation's own paths stay as they are.
pub struct LoopPaths {
    inner: Rel,
    original: *mut pg_sys::List,
}

impl LoopPaths {
    /// `None` if no path of `inner` that takes its parameters from `outer` needs correcting.
    pub fn new(outer: Rel, inner: Rel, figures: impl FnOnce() -> (Option<PerLoop>, Reads)) -> Option<Self> {
        let original = inner.info().cheapest_parameterized_paths;
        // SAFETY: the list holds paths. Each copy has its node's whole size, and like the original
        // only points to data that does not change.
        unsafe {
            let is_driven = |path: *mut Path| {
                (*path)
                    .param_info
                    .as_ref()
                    .is_some_and(|info| pg_sys::bms_is_subset(info.ppi_req_outer, outer.relids()))
            };
            list::pointers(original).any(is_driven).then_some(())?;
            let (per_loop, reads) = figures();
            let corrected = |path: *mut Path| {
                let size = node_size((*path).type_).filter(|_| is_driven(path))?;
                let spared = reads.spared(path, outer.rows());
                let cost = (*path).total_cost - spared;
                let figures = per_loop.as_ref().and_then(|per_loop| per_loop.apply(path, cost));
                let (rows, cost) = figures.or((spared > 0.0).then_some(((*path).rows, cost)))?;
                let copy = pg_sys::palloc(size).cast::<Path>();
                copy.cast::<u8>().copy_from_nonoverlapping(path.cast(), size);
                ((*copy).rows, (*copy).total_cost) = (rows, cost);
                (*copy).startup_cost = (*copy).startup_cost.min(cost);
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

impl PerLoop {
    /// The rows and the total cost of a path that so far costs `cost`. `None` if they stay.
    ///
    /// # Safety
    /// `path` is parameterized.
    unsafe fn apply(&self, path: *mut Path, cost: f64) -> Option<(f64, f64)> {
        let (rows, [fetches, average]) = (clamp(self.rows), self.fetches.unwrap_or_default());
        // SAFETY: a valid path of a valid relation, and settings.
        unsafe {
            let (own, inner) = (&*path, &*(*path).parent);
            let applied = list::cells((*own.param_info).ppi_clauses).len().max(1);
            (applied == self.clauses && (rows != own.rows || fetches > average)).then_some(())?;
            (self.may_lower || rows > own.rows).then_some(())?;
            let cost = cost + cost_per_fetch(inner) * (fetches - average).max(rows - own.rows).max(0.0);
            if rows >= own.rows {
                return Some((rows, cost));
            }
            // At worst each row lies on a page of its own, in each table, and so does its index entry.
            let is_unfiltered = inner.relid > 0 && inner.baserestrictinfo.is_null();
            let fetched = self.fetches.map(|_| fetches.max(rows)).or(is_unfiltered.then_some(rows));
            let ceiling = fetched.map(|fetched| (fetched + 1.0) * (pg_sys::random_page_cost + cost_per_fetch(inner)));
            let run = (cost - own.startup_cost).max(0.0);
            let least = run * rows / own.rows;
            let lowered = match own.type_ {
                NodeTag::T_IndexPath | NodeTag::T_BitmapHeapPath if is_searched_by_all(path) => ceiling,
                // Fewer rows spare a join at most the work of its inner side.
                NodeTag::T_NestPath => Some(least + (*(*path.cast::<pg_sys::JoinPath>()).outerjoinpath).total_cost),
                _ => None,
            };
            Some((rows, cost - run + lowered.map_or(run, |cost| cost.max(least).min(run))))
        }
    }
}

impl Drop for LoopPaths {
    fn drop(&mut self) {
        // SAFETY: puts the relation's own list back.
        unsafe { (*self.inner.pointer()).cheapest_parameterized_paths = self.original };
    }
}

/// Whether each join clause narrows the search of a B-tree, so that no more rows are fetched than
/// match.
///
/// # Safety
/// `path` is a parameterized index or bitmap heap scan.
unsafe fn is_searched_by_all(path: *mut Path) -> bool {
    // SAFETY: the tag tells the type of each path, whose lists hold clauses.
    unsafe {
        let is_bitmap = (*path).type_ == NodeTag::T_BitmapHeapPath;
        let scan = if is_bitmap { (*path.cast::<pg_sys::BitmapHeapPath>()).bitmapqual } else { path };
        (*scan).type_ == NodeTag::T_IndexPath && {
            let searched = list::refs::<pg_sys::IndexClause>((*scan.cast::<pg_sys::IndexPath>()).indexclauses);
            let joining = searched
                .clone()
                .filter(|clause| !pg_sys::bms_is_subset((*clause.rinfo).clause_relids, (*(*path).parent).relids));
            joining.count() >= list::cells((*(*path).param_info).ppi_clauses).len()
                && searched.into_iter().any(|clause| clause.indexcol == 0)
        }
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
