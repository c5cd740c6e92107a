//! Nested loops whose inner side is remembered for each key.
//!
//! Memoize is costed from the distinct values of a column in its table, however few of them the
//! outer side has. The only way in is through the column's statistics, from which other costs are
//! worked out and kept for good. So a pair's nested loops alone are made again with other statistics.

use super::clause::Clause;
use super::expression::Expression;
use super::query::{Rel, Root};
use super::statistics;
use crate::pg::nodes::list;
use pgrx::pg_sys::{self, JoinType, Path};
use std::cell::RefCell;

/// A cache that could spare less than this cost, or this share of the join's, changes little.
const NOTABLE_COST: f64 = 500.0;
const NOTABLE_SHARE: f64 = 0.3;

thread_local! {
    /// While loops are made again: the columns, each with its distinct values.
    static COUNTS: RefCell<Vec<(Root, Expression, f64)>> = const { RefCell::new(Vec::new()) };
}

/// A cache of a join's inner side.
pub struct Cache {
    pub keys: Vec<Expression>,
    /// The misses at which it costs as much as the join's best path so far.
    pub affordable_misses: f64,
}

/// `None` unless a cache could make the join notably cheaper.
pub fn cache(root: Root, join: Rel, outer: Rel, inner: Rel) -> Option<Cache> {
    // SAFETY: lists of paths, of clauses and of expressions; valid sets; and settings.
    unsafe {
        (pg_sys::enable_memoize && inner.index() > 0).then_some(())?;
        let so_far = list::refs::<Path>(join.info().pathlist).find(|path| path.param_info.is_null())?.total_cost;
        let on_rows = 2.0 * (outer.rows() + join.rows()) * pg_sys::cpu_tuple_cost;
        let to_spare = so_far - outer.info().cheapest_total_path.as_ref()?.total_cost - on_rows;
        (to_spare > NOTABLE_COST.max(NOTABLE_SHARE * so_far)).then_some(())?;
        let (path, parameters) = list::refs::<Path>(inner.info().cheapest_parameterized_paths).find_map(|path| {
            Some(path)
                .zip(path.param_info.as_ref().filter(|info| pg_sys::bms_is_subset(info.ppi_req_outer, outer.relids())))
        })?;
        let operands = Clause::list(parameters.ppi_clauses).into_iter().filter_map(Clause::equated).flatten();
        let operands = operands.filter(|operand| operand.relations(root).all(|own| own != inner.index()));
        let lateral = list::pointers::<pg_sys::Node>(inner.info().lateral_vars).map(|var| Expression::new(var));
        Some(Cache { keys: operands.chain(lateral).collect(), affordable_misses: to_spare / path.total_cost })
    }
}

pub fn is_retrying() -> bool {
    COUNTS.with_borrow(|counts| !counts.is_empty())
}

/// Adds the pair's nested loops again, as if some columns had so many distinct values.
///
/// # Safety
/// The arguments but the last are those of `set_join_pathlist_hook`.
pub unsafe fn retry(
    root: Root,
    [join, outer, inner]: [Rel; 3],
    kind: JoinType::Type,
    extra: &pg_sys::JoinPathExtraData,
    counts: &[(Expression, f64)],
) {
    struct Restore([bool; 2]);
    impl Drop for Restore {
        fn drop(&mut self) {
            COUNTS.take();
            // SAFETY: puts the settings back.
            unsafe { [pg_sys::enable_hashjoin, pg_sys::enable_mergejoin] = self.0 };
        }
    }
    // SAFETY: the caller's promise. Without the two methods, their paths are not even tried.
    unsafe {
        let _restore = Restore([pg_sys::enable_hashjoin, pg_sys::enable_mergejoin]);
        [pg_sys::enable_hashjoin, pg_sys::enable_mergejoin] = [false; 2];
        COUNTS.set(counts.iter().map(|&(column, count)| (root, column, count)).collect());
        let [join, outer, inner] = [join, outer, inner].map(Rel::pointer);
        pg_sys::add_paths_to_joinrel(root.pointer(), join, outer, inner, kind, extra.sjinfo, extra.restrictlist);
    }
}

/// Answers `get_relation_stats_hook` for a column that [`retry`] was given.
///
/// # Safety
/// The arguments are the hook's.
pub unsafe fn supply_count(
    root: Root,
    entry: *mut pg_sys::RangeTblEntry,
    number: i16,
    data: *mut pg_sys::VariableStatData,
) -> bool {
    let is_asked = |&(own, column, _): &(Root, Expression, f64)| {
        own == root
            && column.column().is_some_and(|own| own.number == number && root.rel(own.relation) == root.rel_of(entry))
    };
    let found = COUNTS.with_borrow(|counts| counts.iter().copied().find(is_asked));
    // SAFETY: the caller's promise. A unique index would overrule any statistics.
    found
        .inspect(|&(_, _, count)| unsafe {
            statistics::supply_distinct(data, count);
            (*data).isunique = false;
        })
        .is_some()
}
