//! One level of a query that is being planned, and its relations.
//!
//! These handles are valid for as long as the planner's own data is, which the hooks guarantee.

use crate::pg::nodes::list;
use crate::pg::optimizer::expression::{Clause, ColumnRef, EqualityId, Expression};
use crate::pg::version;
use pgrx::pg_sys::{self, Oid};
use std::ptr::null_mut;

/// A `PlannerInfo`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Root(*mut pg_sys::PlannerInfo);

/// A `RelOptInfo`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Rel(*mut pg_sys::RelOptInfo);

/// An outer, semi or anti join.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct SpecialJoin(*mut pg_sys::SpecialJoinInfo);

pub struct Equality {
    pub id: EqualityId,
    pub has_constant: bool,
    pub columns: Vec<ColumnRef>,
}

impl Root {
    /// # Safety
    /// `pointer` is being planned, and the handle is not used after that.
    pub unsafe fn new(pointer: *mut pg_sys::PlannerInfo) -> Self {
        Self(pointer)
    }

    pub fn pointer(self) -> *mut pg_sys::PlannerInfo {
        self.0
    }

    /// Use the reference at once: the planner changes what it points to.
    pub fn info<'a>(self) -> &'a pg_sys::PlannerInfo {
        // SAFETY: a valid node.
        unsafe { &*self.0 }
    }

    /// One more than the highest range table index.
    pub fn range_table_size(self) -> usize {
        self.info().simple_rel_array_size as usize
    }

    pub fn rel(self, index: usize) -> Option<Rel> {
        // SAFETY: the array has this many entries, each a relation or null.
        (index < self.range_table_size())
            .then(|| Rel(unsafe { *self.info().simple_rel_array.add(index) }))
            .filter(|rel| !rel.0.is_null())
    }

    pub fn entry<'a>(self, rel: Rel) -> &'a pg_sys::RangeTblEntry {
        assert!(rel.index() > 0, "a join has no range table entry");
        // SAFETY: every simple relation has an entry at its index.
        unsafe { &**self.info().simple_rte_array.add(rel.index()) }
    }

    /// The table that the relation scans, if it is one of the users'.
    pub fn table(self, rel: Rel) -> Option<Oid> {
        let entry = self.entry(rel);
        (entry.rtekind == pg_sys::RTEKind::RTE_RELATION && entry.relid.to_u32() >= pg_sys::FirstNormalObjectId)
            .then_some(entry.relid)
    }

    /// The relations that are joined, without their partitions.
    pub fn base_rels(self) -> impl Iterator<Item = Rel> {
        // SAFETY: the set is complete before any hook of ours runs.
        unsafe { list::members(self.info().all_baserels) }.filter_map(move |index| self.rel(index))
    }

    /// The base relation that this one is a partition or child of, or itself.
    pub fn top_parent(self, rel: Rel) -> Rel {
        // SAFETY: a valid set, or null.
        unsafe { list::members(rel.info().top_parent_relids) }.next().and_then(|index| self.rel(index)).unwrap_or(rel)
    }

    /// The relation's partitions or children that were not pruned.
    pub fn children(self, parent: Rel) -> Vec<Rel> {
        // SAFETY: a list of `AppendRelInfo`s.
        let links = unsafe { list::refs::<pg_sys::AppendRelInfo>(self.info().append_rel_list) };
        let own = links.filter(|link| link.parent_relid as usize == parent.index());
        own.filter_map(|link| self.rel(link.child_relid as usize)).filter(|child| !child.is_empty()).collect()
    }

    pub fn equalities(self) -> Vec<Equality> {
        // SAFETY: lists of equivalence classes, and of their members.
        unsafe {
            let equality = |pointer: *mut pg_sys::EquivalenceClass| {
                let class = &*pointer;
                let members = list::refs::<pg_sys::EquivalenceMember>(class.ec_members);
                (members.len() > 1 && !class.ec_has_volatile && !class.ec_broken).then(|| Equality {
                    id: EqualityId(pointer),
                    has_constant: class.ec_has_const,
                    columns: members
                        .filter(|m| !m.em_is_child)
                        .filter_map(|m| Expression::new(m.em_expr).key_column())
                        .collect(),
                })
            };
            list::pointers(self.info().eq_classes).filter_map(equality).collect()
        }
    }

    pub fn special_joins(self) -> impl Iterator<Item = SpecialJoin> {
        // SAFETY: a list of `SpecialJoinInfo`s, which is complete before any hook of ours runs.
        unsafe { list::pointers(self.info().join_info_list) }.map(SpecialJoin)
    }

    /// The clauses that equivalence classes imply between two base relations. The planner keeps
    /// them, and uses these very nodes in every join that needs them.
    pub fn implied_clauses(self, outer: Rel, inner: Rel) -> Vec<Clause> {
        // SAFETY: valid relations of this query; the result is a list of clauses.
        unsafe {
            Clause::list(version::implied_equalities(
                self.0,
                pg_sys::bms_union(outer.relids(), inner.relids()),
                outer.relids(),
                inner.0,
            ))
        }
    }

    /// PostgreSQL's selectivity for conditions on one base relation.
    pub fn filter_selectivity(self, conditions: &[Expression]) -> f64 {
        self.selectivity(conditions, null_mut())
    }

    /// PostgreSQL's selectivity for conditions in an inner join of two relations.
    pub fn join_selectivity(self, conditions: &[Expression], outer: Rel, inner: Rel) -> f64 {
        let mut join = pg_sys::SpecialJoinInfo {
            type_: pg_sys::NodeTag::T_SpecialJoinInfo,
            jointype: pg_sys::JoinType::JOIN_INNER,
            min_lefthand: outer.relids(),
            syn_lefthand: outer.relids(),
            min_righthand: inner.relids(),
            syn_righthand: inner.relids(),
            ..Default::default()
        };
        self.selectivity(conditions, &raw mut join)
    }

    fn selectivity(self, conditions: &[Expression], join: *mut pg_sys::SpecialJoinInfo) -> f64 {
        if conditions.is_empty() {
            return 1.0;
        }
        // SAFETY: a list of this query's conditions.
        unsafe {
            let list =
                conditions.iter().fold(null_mut(), |list, condition| pg_sys::lappend(list, condition.pointer().cast()));
            pg_sys::clauselist_selectivity(self.0, list, 0, pg_sys::JoinType::JOIN_INNER, join)
        }
    }

    /// The expression with bound parameters and stable functions replaced by their values.
    pub fn fold(self, expression: Expression) -> Expression {
        // SAFETY: returns a new expression of this query.
        unsafe { Expression::new(pg_sys::estimate_expression_value(self.0, expression.bare())) }
    }

    /// Whether the relation's own filters fix every column of a unique index.
    pub fn is_unique_lookup(self, rel: Rel) -> bool {
        let info = rel.info();
        // SAFETY: a base relation of this query.
        info.rows <= 1.0
            && !info.baserestrictinfo.is_null()
            && unsafe { pg_sys::relation_has_unique_index_for(self.0, rel.0, null_mut(), null_mut(), null_mut()) }
    }
}

impl Rel {
    /// # Safety
    /// `pointer` is a relation of a query being planned, and the handle does not outlive it.
    pub unsafe fn new(pointer: *mut pg_sys::RelOptInfo) -> Self {
        Self(pointer)
    }

    pub fn pointer(self) -> *mut pg_sys::RelOptInfo {
        self.0
    }

    /// Use the reference at once: the planner changes what it points to.
    pub fn info<'a>(self) -> &'a pg_sys::RelOptInfo {
        // SAFETY: a valid node.
        unsafe { &*self.0 }
    }

    /// The range table index; 0 for a join.
    pub fn index(self) -> usize {
        self.info().relid as usize
    }

    pub fn rows(self) -> f64 {
        self.info().rows
    }

    pub fn relids(self) -> pg_sys::Relids {
        self.info().relids
    }

    pub fn indexes(self) -> impl Iterator<Item = usize> {
        // SAFETY: a valid set, which does not change.
        unsafe { list::members(self.relids()) }
    }

    /// The range table indexes of its base relations, or of their top parents.
    pub fn base_indexes(self) -> impl Iterator<Item = usize> {
        let parents = self.info().top_parent_relids;
        // SAFETY: a valid set, which does not change.
        unsafe { list::members(if parents.is_null() { self.relids() } else { parents }) }
    }

    /// A bit for each of its range table indexes below 64.
    pub fn first_word(self) -> u64 {
        // SAFETY: a valid set.
        unsafe { list::words(self.relids()) }.first().copied().unwrap_or(0)
    }

    pub fn overlaps(self, other: Self) -> bool {
        // SAFETY: both are valid sets.
        unsafe { list::words(self.relids()).iter().zip(list::words(other.relids())).any(|(a, b)| a & b != 0) }
    }

    /// The joins of partitions that a partition-wise join consists of.
    pub fn child_joins(self) -> Vec<Self> {
        let info = self.info();
        let count = if info.part_rels.is_null() { 0 } else { info.nparts.max(0) as usize };
        // SAFETY: the array has `nparts` entries, each a relation or null.
        (0..count)
            .map(|i| Self(unsafe { *info.part_rels.add(i) }))
            .filter(|child| !child.0.is_null() && child.rows() > 0.0)
            .collect()
    }

    pub fn is_child_join(self) -> bool {
        self.info().reloptkind == pg_sys::RelOptKind::RELOPT_OTHER_JOINREL
    }

    /// Whether the planner has proved that it has no rows.
    pub fn is_empty(self) -> bool {
        // SAFETY: a valid node. Only such a relation has no rows, which spares most the call.
        self.rows() == 0.0 && unsafe { pg_sys::is_dummy_rel(self.0) }
    }

    pub fn filters(self) -> Vec<Expression> {
        // SAFETY: a list of clauses.
        unsafe { Clause::list(self.info().baserestrictinfo) }
            .into_iter()
            .filter(|clause| !clause.is_gate())
            .map(Clause::expression)
            .collect()
    }

    /// Its join clauses that no equivalence class holds, such as those of outer joins.
    pub fn other_join_clauses(self) -> Vec<Clause> {
        // SAFETY: a list of clauses.
        unsafe { Clause::list(self.info().joininfo) }
    }
}

impl SpecialJoin {
    /// # Safety
    /// `pointer` is valid while the handle is used.
    pub unsafe fn new(pointer: *mut pg_sys::SpecialJoinInfo) -> Self {
        Self(pointer)
    }

    fn info<'a>(self) -> &'a pg_sys::SpecialJoinInfo {
        // SAFETY: a valid node.
        unsafe { &*self.0 }
    }

    pub fn kind(self) -> pg_sys::JoinType::Type {
        self.info().jointype
    }

    /// The range table indexes on its inner side, as the query wrote it.
    pub fn inner_indexes(self) -> impl Iterator<Item = usize> {
        // SAFETY: a valid set, which does not change.
        unsafe { list::members(self.info().syn_righthand) }
    }

    /// Whether the relation is this join's inner side.
    pub fn has_inner(self, rel: Rel) -> bool {
        // SAFETY: both are valid sets.
        unsafe { pg_sys::bms_is_subset(self.info().min_righthand, rel.relids()) }
    }
}
