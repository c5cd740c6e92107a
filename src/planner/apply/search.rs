//! The exhaustive join search, with a step of ours before each pair.
//!
//! No hook runs before a pair's paths are costed, and costing them twice is too slow. So this
//! walks the pairs itself, and leaves all else to PostgreSQL: whether a pair is legal, its paths,
//! and any level at which no pair has a reason to be joined.

use crate::pg::nodes::list;
use crate::pg::optimizer::query::{Rel, Root};
use crate::pg::version;
use crate::planner::levels;
use pgrx::pg_sys::{self, List, RelOptInfo};

/// # Safety
/// The arguments are those of `join_search_hook`.
pub unsafe fn by_levels(root: Root, levels: usize, initial: *mut List) -> *mut RelOptInfo {
    let info = root.pointer();
    // SAFETY: `join_rel_level` is set up as `make_join_rel` expects, which adds each new join to
    // the list of `join_cur_level`. Lists of lower levels do not change meanwhile.
    unsafe {
        let by_level = pg_sys::palloc0((levels + 1) * size_of::<*mut List>()).cast::<*mut List>();
        *by_level.add(1) = initial;
        (*info).join_rel_level = by_level;
        let rels = |level: usize| list::pointers(*by_level.add(level)).map(|rel| Rel::new(rel));
        for level in 2..=levels {
            (*info).join_cur_level = level as i32;
            for smaller in 1..=level / 2 {
                let others: Vec<(Rel, u64)> = rels(smaller).map(|rel| (rel, rel.first_word())).collect();
                for (position, larger) in rels(level - smaller).enumerate() {
                    let seen = if 2 * smaller == level { position + 1 } else { 0 };
                    let is_loose = smaller == 1 && larger.info().joininfo.is_null() && !larger.info().has_eclass_joins;
                    // Most pairs overlap, which their first words show without a look at either relation.
                    let (word, others) = (larger.first_word(), &others[if is_loose { 0 } else { seen }..]);
                    for &(other, _) in others.iter().filter(|(other, own)| word & own == 0 && !larger.overlaps(*other))
                    {
                        join_if_useful(root, larger, other, is_loose);
                    }
                }
            }
            if (*by_level.add(level)).is_null() {
                pg_sys::join_search_one_level(info, level as i32);
            }
            for join in rels(level) {
                if join.info().nparts > 0 {
                    levels::with(root, |planning| planning.size_child_joins(join));
                }
                let rel = join.pointer();
                pg_sys::generate_partitionwise_join_paths(info, rel);
                if !version::is_top_join(info, rel, level == levels) {
                    pg_sys::generate_useful_gather_paths(info, rel, false);
                }
                pg_sys::set_cheapest(rel);
            }
        }
        (*info).join_rel_level = std::ptr::null_mut();
        // If no order was legal, PostgreSQL's own search says so.
        rels(levels).next().map_or_else(|| pg_sys::standard_join_search(info, levels as i32, initial), Rel::pointer)
    }
}

/// A relation that no clause ties to any other is `is_loose`, and must be tried with each.
fn join_if_useful(root: Root, left: Rel, right: Rel, is_loose: bool) {
    unsafe extern "C-unwind" {
        fn have_relevant_joinclause(root: *mut pg_sys::PlannerInfo, a: *mut RelOptInfo, b: *mut RelOptInfo) -> bool;
    }
    let (info, a, b) = (root.pointer(), left.pointer(), right.pointer());
    // SAFETY: two relations of this query, during its join search.
    unsafe {
        let has_clause = || pg_sys::ffi::pg_guard_ffi_boundary(|| have_relevant_joinclause(info, a, b));
        if !(is_loose || has_clause() || pg_sys::have_join_order_restriction(info, a, b)) {
            return;
        }
        let _probes = levels::with(root, |planning| planning.before_pair(left, right));
        pg_sys::make_join_rel(info, a, b);
    }
}
