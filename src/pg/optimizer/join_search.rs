//! The exhaustive join search, with steps of the caller's in it.
//!
//! No hook runs before a pair's paths are costed, and costing them twice is too slow. So this
//! walks the pairs that `join_search_one_level` would, and leaves all else to PostgreSQL: whether a
//! pair is legal, its paths, and any level at which no pair has a reason to be joined.

use super::query::{Rel, Root};
use crate::pg::nodes::list;
use crate::pg::version;
use pgrx::pg_sys::{self, List, RelOptInfo};

/// What `before_pair` returns is kept until the pair's paths are made. `after_partitions` is given
/// each partitioned join once the joins of its partitions have their paths.
///
/// # Safety
/// The first three arguments are those of `join_search_hook`.
pub unsafe fn by_levels<T>(
    root: Root,
    levels: usize,
    initial: *mut List,
    before_pair: impl Fn(Rel, Rel) -> T,
    after_partitions: impl Fn(Rel),
) -> *mut RelOptInfo {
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
                // A step to the next level starts from the larger side, and a bushy join from the smaller.
                let [from, to] = if smaller == 1 { [level - 1, 1] } else { [smaller, level - smaller] };
                let others: Vec<(Rel, u64)> = rels(to).map(|rel| (rel, rel.first_word())).collect();
                for (position, rel) in rels(from).enumerate() {
                    let is_loose = is_loose(root, rel);
                    let seen = match is_loose {
                        true if smaller > 1 => continue,
                        false if from == to => position + 1,
                        _ => 0,
                    };
                    // Most pairs overlap, which their first words show without a look at either relation.
                    let word = rel.first_word();
                    for &(other, _) in
                        others[seen..].iter().filter(|(other, first)| word & first == 0 && !rel.overlaps(*other))
                    {
                        if is_loose || have_reason_to_join(root, rel, other) {
                            let _kept = before_pair(rel, other);
                            pg_sys::make_join_rel(info, rel.pointer(), other.pointer());
                        }
                    }
                }
            }
            if (*by_level.add(level)).is_null() {
                pg_sys::join_search_one_level(info, level as i32);
            }
            for join in rels(level) {
                if join.info().nparts > 0 {
                    after_partitions(join);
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

/// Whether neither a clause nor a rule of join order ties the relation to any other, so that it
/// must be tried with each. The rules are those of PostgreSQL's private `has_join_restriction`.
fn is_loose(root: Root, rel: Rel) -> bool {
    let (info, members) = (rel.info(), rel.relids());
    // SAFETY: lists of placeholders and of special joins, and valid sets.
    unsafe {
        let is_placed_higher = |holder: &pg_sys::PlaceHolderInfo| {
            pg_sys::bms_is_subset(members, holder.ph_eval_at) && !pg_sys::bms_equal(members, holder.ph_eval_at)
        };
        let is_unfinished = |join: &pg_sys::SpecialJoinInfo| {
            let sides = [join.min_lefthand, join.min_righthand];
            join.jointype != pg_sys::JoinType::JOIN_FULL
                && !sides.iter().all(|&side| pg_sys::bms_is_subset(side, members))
                && sides.iter().any(|&side| pg_sys::bms_overlap(side, members))
        };
        info.joininfo.is_null()
            && !info.has_eclass_joins
            && info.lateral_relids.is_null()
            && info.lateral_referencers.is_null()
            && !list::refs(root.info().placeholder_list).any(is_placed_higher)
            && !list::refs(root.info().join_info_list).any(is_unfinished)
    }
}

fn have_reason_to_join(root: Root, left: Rel, right: Rel) -> bool {
    unsafe extern "C-unwind" {
        fn have_relevant_joinclause(root: *mut pg_sys::PlannerInfo, a: *mut RelOptInfo, b: *mut RelOptInfo) -> bool;
    }
    let (info, a, b) = (root.pointer(), left.pointer(), right.pointer());
    // SAFETY: two relations of this query, during its join search.
    unsafe {
        pg_sys::ffi::pg_guard_ffi_boundary(|| have_relevant_joinclause(info, a, b))
            || pg_sys::have_join_order_restriction(info, a, b)
    }
}
