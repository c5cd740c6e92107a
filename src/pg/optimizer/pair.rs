//! One way to form a join, whose paths were just added.

use super::clause::Clause;
use super::expression::ColumnRef;
use super::paths::Paths;
use super::query::{LevelId, Rel, Root, SpecialJoin};
use super::statistics::{self, Description};
use pgrx::pg_sys::{self, JoinType};
use std::cell::RefCell;

thread_local! {
    /// While loops are made again: the columns, each with its distinct values.
    static COUNTS: RefCell<Vec<(LevelId, ColumnRef, f64)>> = const { RefCell::new(Vec::new()) };
}

/// Its relations last for `'j`.
pub struct Pair<'p, 'j> {
    root: Root<'p>,
    rels: [Rel<'j>; 3],
    kind: JoinType::Type,
    extra: &'j pg_sys::JoinPathExtraData,
}

impl<'p, 'j> Pair<'p, 'j> {
    /// # Safety
    /// The arguments are those of `set_join_pathlist_hook`, and `'j` is within its call.
    pub(super) unsafe fn new(
        root: Root<'p>,
        rels: [*mut pg_sys::RelOptInfo; 3],
        kind: JoinType::Type,
        extra: *const pg_sys::JoinPathExtraData,
    ) -> Self {
        // SAFETY: the caller's promise.
        unsafe { Self { root, rels: rels.map(|rel| Rel::new(rel)), kind, extra: &*extra } }
    }

    pub fn join(&self) -> Rel<'j> {
        self.rels[0]
    }

    pub fn outer(&self) -> Rel<'j> {
        self.rels[1]
    }

    pub fn inner(&self) -> Rel<'j> {
        self.rels[2]
    }

    /// `None` for an inner join, and for a join of partitions.
    pub fn special(&self) -> Option<SpecialJoin<'p>> {
        self.root.special_joins().find(|join| join.pointer() == self.extra.sjinfo)
    }

    /// None for a join of partitions, whose clauses are freed with it.
    pub fn clauses(&self) -> Vec<Clause<'p>> {
        // SAFETY: any other join has the clauses of its base relations, or those that the planner derives
        // in its own memory.
        if self.join().is_child_join() { Vec::new() } else { unsafe { Clause::list(self.extra.restrictlist) } }
    }

    /// Whether the planner would try Memoize on its inner side.
    pub fn can_memoize(&self) -> bool {
        // SAFETY: reads a setting.
        matches!(self.kind, JoinType::JOIN_INNER | JoinType::JOIN_LEFT) && unsafe { pg_sys::enable_memoize }
    }

    /// Adds its nested loops again, as if some columns had so many distinct values.
    pub fn retry_loops(&self, _paths: &mut Paths, counts: &[(ColumnRef, f64)]) {
        struct Restore([bool; 2]);
        impl Drop for Restore {
            fn drop(&mut self) {
                COUNTS.take();
                // SAFETY: puts the settings back.
                unsafe { [pg_sys::enable_hashjoin, pg_sys::enable_mergejoin] = self.0 };
            }
        }
        if counts.is_empty() {
            return;
        }
        // SAFETY: the call that the planner has just made. Without the two methods, their paths are not even tried.
        unsafe {
            let _restore = Restore([pg_sys::enable_hashjoin, pg_sys::enable_mergejoin]);
            [pg_sys::enable_hashjoin, pg_sys::enable_mergejoin] = [false; 2];
            COUNTS.set(counts.iter().map(|&(column, count)| (self.root.id(), column, count)).collect());
            let ([join, outer, inner], extra) = (self.rels.map(Rel::pointer), self.extra);
            pg_sys::add_paths_to_joinrel(
                self.root.pointer(),
                join,
                outer,
                inner,
                self.kind,
                extra.sjinfo,
                extra.restrictlist,
            );
        }
    }
}

pub(super) fn is_retrying() -> bool {
    COUNTS.with_borrow(|counts| !counts.is_empty())
}

/// Answers `get_relation_stats_hook` for a column that [`Pair::retry_loops`] was given.
///
/// # Safety
/// The arguments are the hook's.
pub(super) unsafe fn supply_count(
    root: Root,
    entry: *mut pg_sys::RangeTblEntry,
    number: i16,
    data: *mut pg_sys::VariableStatData,
) -> bool {
    let is_asked = |&(level, column, _): &(LevelId, ColumnRef, f64)| {
        level == root.id() && column.number == number && root.rel(column.relation) == root.rel_of(entry)
    };
    let Some((.., count)) = COUNTS.with_borrow(|counts| counts.iter().copied().find(is_asked)) else { return false };
    // SAFETY: the caller's promise. A unique index would overrule any statistics.
    unsafe {
        (*data).isunique = false;
        statistics::supply(data, Description::Distinct(count))
    }
}
