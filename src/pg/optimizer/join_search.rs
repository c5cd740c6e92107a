//! The exhaustive join search, with steps of the caller's in it.
//!
//! No hook runs before a pair's paths are costed, and costing them twice is too slow. So this
//! walks the pairs that `join_search_one_level` would, and leaves all else to PostgreSQL: whether a
//! pair is legal, its paths, and any level at which no pair has a reason to be joined.

use super::hooks::Hooks;
use super::paths::Paths;
use super::query::{Rel, Root};
use crate::pg::nodes::list;
use crate::pg::version;
use pgrx::pg_sys::{self, List, NodeTag, Path, RelOptInfo};

/// The rows and the total cost of one loop over a path.
#[derive(Clone, Copy)]
pub struct LoopCost {
    pub rows: f64,
    pub total_cost: f64,
}

/// For each side of a pair, what replaces the figures of each of `Paths::for_loops` while the pair's paths are made.
pub type LoopCosts = [Vec<Option<LoopCost>>; 2];

/// # Safety
/// The arguments are those of `join_search_hook`.
pub unsafe fn by_levels<H: Hooks>(root: Root, levels: usize, initial: *mut List) -> *mut RelOptInfo {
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
                            let [first, second] = H::before_pair(root, [rel, other], &mut Paths::new());
                            let _recosted = [Recosted::new(rel, &first), Recosted::new(other, &second)];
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
                    H::after_partitions(root, join);
                }
                let rel = join.pointer();
                pg_sys::generate_partitionwise_join_paths(info, rel);
                if !pg_sys::bms_equal(join.relids(), version::all_relations(root.info())) {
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

/// While this lives, nested loops into the relation are costed with copies of its paths that have other
/// figures. Its own paths stay as they are.
struct Recosted<'r>(Rel<'r>, *mut List);

impl<'r> Recosted<'r> {
    fn new(inner: Rel<'r>, costs: &[Option<LoopCost>]) -> Option<Self> {
        costs.iter().flatten().next()?;
        let original = inner.info().cheapest_parameterized_paths;
        // SAFETY: the list holds paths. Each copy has its node's whole size, and like the original
        // only points to data that does not change.
        unsafe {
            let recosted = |(position, path): (usize, *mut Path)| {
                let cost = costs.get(position).copied().flatten();
                let Some((cost, size)) = cost.zip(node_size((*path).type_)) else { return path };
                let copy = pg_sys::palloc(size).cast::<Path>();
                copy.cast::<u8>().copy_from_nonoverlapping(path.cast(), size);
                ((*copy).rows, (*copy).total_cost) = (cost.rows, cost.total_cost);
                (*copy).startup_cost = (*copy).startup_cost.min(cost.total_cost);
                copy
            };
            (*inner.pointer()).cheapest_parameterized_paths =
                list::of(list::pointers(original).enumerate().map(recosted));
        }
        Some(Self(inner, original))
    }
}

impl Drop for Recosted<'_> {
    fn drop(&mut self) {
        // SAFETY: puts the relation's own list back.
        unsafe { (*self.0.pointer()).cheapest_parameterized_paths = self.1 };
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
