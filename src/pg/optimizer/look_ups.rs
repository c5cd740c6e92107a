//! What a look-up in a B-tree pays for its pages. The cost model takes none to be cached, which
//! makes a few thousand look-ups seem dearer than a scan of the table.

use super::query::{Rel, Root};
use crate::pg::nodes::list;
use crate::pg::probe::page_cache;
use pgrx::pg_sys::{self, NodeTag, Path};

/// Sparing less than this in all does not decide a plan.
const NOTABLE_COST: f64 = 200.0;
/// A table that would take more of `effective_cache_size` pays for every page.
const SHARE_OF_CACHE: f64 = 0.25;

pub struct Reads {
    pub root: Root,
    /// The share that is charged at most.
    pub charged: f64,
    /// Whether a table that is found in the cache pays `seq_page_cost` for a page.
    pub trusts_cache: bool,
}

impl Reads {
    /// The part of the path's cost that is not to be charged, if it runs so many times.
    ///
    /// # Safety
    /// `path` is valid, and of this level.
    pub(super) unsafe fn spared(&self, path: *mut Path, loops: f64) -> f64 {
        if self.charged >= 1.0 && !self.trusts_cache {
            return 0.0;
        }
        // SAFETY: the tag tells the type of each path, whose lists hold paths and clauses.
        unsafe {
            let scan = match (*path).type_ {
                NodeTag::T_AppendPath => {
                    let parts = list::pointers((*path.cast::<pg_sys::AppendPath>()).subpaths);
                    return parts.map(|part| self.spared(part, loops)).sum();
                }
                NodeTag::T_BitmapHeapPath => (*path.cast::<pg_sys::BitmapHeapPath>()).bitmapqual,
                _ => path,
            };
            let Some(search) = list::cast::<pg_sys::IndexPath>(scan) else { return 0.0 };
            let (table, index) = (&*(*path).parent, &*search.indexinfo);
            let fits = f64::from(table.pages) <= SHARE_OF_CACHE * f64::from(pg_sys::effective_cache_size);
            let is_bounded = list::refs::<pg_sys::IndexClause>(search.indexclauses).any(|clause| clause.indexcol == 0);
            if !(fits && is_bounded && index.relam == pg_sys::BTREE_AM_OID) {
                return 0.0;
            }
            let fetches = (search.indexselectivity * table.tuples).max(1.0);
            let on_rows = fetches * (cost_per_fetch(table) + (*(*path).pathtarget).cost.per_tuple);
            let on_pages = ((*path).total_cost - (*scan).startup_cost - on_rows).max(0.0);
            let on_table = ((*path).total_cost - search.indextotalcost - on_rows).max(0.0);
            let (mut random, mut sequential) = (0.0, 0.0);
            pg_sys::get_tablespace_page_costs(table.reltablespace, &mut random, &mut sequential);
            let (anyway, if_cached) = (on_pages * (1.0 - self.charged), on_table * (1.0 - sequential / random));
            let is_cached = self.trusts_cache
                && (if_cached - anyway) * loops >= NOTABLE_COST
                && page_cache::holds(self.root.entry(Rel::new((*path).parent)).relid, table.pages);
            if is_cached { if_cached } else { anyway }
        }
    }
}

pub(super) fn cost_per_fetch(table: &pg_sys::RelOptInfo) -> f64 {
    // SAFETY: reads settings.
    let plain = unsafe { 2.0 * pg_sys::cpu_tuple_cost + pg_sys::cpu_index_tuple_cost + pg_sys::cpu_operator_cost };
    plain + table.baserestrictcost.per_tuple
}
