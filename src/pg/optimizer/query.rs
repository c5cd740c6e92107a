//! One level of a query that is being planned, and its relations.
//!
//! These handles are valid for as long as the planner's own data is, which the hooks guarantee.

use crate::pg::nodes::list;
use crate::pg::optimizer::clause::{Clause, EqualityId};
use crate::pg::optimizer::expression::Expression;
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

/// Identifies a statement, all of whose levels share it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct StatementId(*mut pg_sys::PlannerGlobal);

/// The alias of a query's first relation, which the planner's copies of the query share.
pub fn first_alias(query: &pg_sys::Query) -> Option<*mut pg_sys::Alias> {
    // SAFETY: a list of range table entries.
    unsafe { list::refs::<pg_sys::RangeTblEntry>(query.rtable) }.next().map(|entry| entry.eref)
}

pub struct Equality {
    pub id: EqualityId,
    pub has_constant: bool,
    pub members: Vec<Expression>,
    pub relations: Vec<usize>,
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

    pub fn statement(self) -> StatementId {
        StatementId(self.info().glob)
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

    /// The relation of a range table entry of this level.
    pub fn rel_of(self, entry: *const pg_sys::RangeTblEntry) -> Option<Rel> {
        (1..self.range_table_size())
            .filter_map(|index| self.rel(index))
            .find(|&rel| std::ptr::eq(self.entry(rel), entry))
    }

    pub fn alias(self, rel: Rel) -> String {
        // SAFETY: a relation has an alias, with a name.
        unsafe { crate::pg::data::text::from_c((*self.entry(rel).eref).aliasname) }.unwrap_or_default()
    }

    pub fn column_name(self, table: Rel, number: i16) -> Option<String> {
        crate::pg::schema::catalog::column_name(self.entry(table).relid, number)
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

    pub fn equalities(self) -> Vec<Equality> {
        // SAFETY: lists of equivalence classes, and of their members.
        unsafe {
            let equality = |pointer: *mut pg_sys::EquivalenceClass| {
                let class = &*pointer;
                let members = list::refs::<pg_sys::EquivalenceMember>(class.ec_members);
                (members.len() > 1 && !class.ec_has_volatile && !class.ec_broken).then(|| Equality {
                    id: EqualityId(pointer),
                    has_constant: class.ec_has_const,
                    relations: list::members(class.ec_relids).collect(),
                    members: members.filter(|m| !m.em_is_child).map(|m| Expression::new(m.em_expr)).collect(),
                })
            };
            list::pointers(self.info().eq_classes).filter_map(equality).collect()
        }
    }

    /// The range table indexes that some clause or equivalence class may join the relation to, by
    /// the columns of this expression.
    pub fn joined_to(self, rel: Rel, expression: Expression) -> Vec<usize> {
        let (top, columns) = (self.named_table(rel), expression.columns_of(rel.index()));
        let in_rel = |number: i16| if top == rel { Some(number) } else { self.number_in_partition(rel, number) };
        let numbers = (1..=top.info().max_attr).filter(|&n| in_rel(n).is_some_and(|own| columns.contains(&own)));
        // SAFETY: the array has a set for each attribute from `min_attr` to `max_attr`.
        let needed_by = |number: i16| unsafe {
            list::members(*top.info().attr_needed.add((number - top.info().min_attr) as usize))
        };
        // Index 0 stands for the result.
        numbers.flat_map(needed_by).filter(|&index| index != 0 && index != top.index()).collect()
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

    /// Like [`Self::implied_clauses`], from several base relations.
    pub fn implied_clauses_from(self, outer: &[Rel], inner: Rel) -> Vec<Clause> {
        // SAFETY: valid relations of this query; the result is a list of clauses.
        unsafe {
            let outer = outer.iter().fold(null_mut(), |set, rel| pg_sys::bms_add_members(set, rel.relids()));
            Clause::list(version::implied_equalities(self.0, pg_sys::bms_union(outer, inner.relids()), outer, inner.0))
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

    /// Its range table indexes.
    pub fn members(self) -> impl Iterator<Item = usize> {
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

    /// Whether its conditions contradict each other, which on the inner side of an outer join leaves it in the plan.
    pub fn has_false_gate(self) -> bool {
        // SAFETY: a list of clauses.
        let mut clauses = unsafe { list::pointers(self.info().baserestrictinfo).map(|info| Clause::new(info)) };
        clauses.any(|clause| clause.is_gate() && clause.expression().constant().is_some_and(|value| !value.is_true()))
    }

    pub fn filters(self) -> Vec<Expression> {
        // SAFETY: a list of clauses.
        unsafe { Clause::list(self.info().baserestrictinfo) }
            .into_iter()
            .filter(|clause| !clause.is_gate())
            .map(Clause::expression)
            .collect()
    }

    /// Its join clauses that no equivalence class holds, such as those of outer joins, once each.
    pub fn other_join_clauses(self) -> Vec<Clause> {
        // SAFETY: a list of clauses.
        let all = unsafe { Clause::list(self.info().joininfo) };
        let is_first = |&(i, clause): &(usize, &Clause)| !all[..i].iter().any(|earlier| earlier.is_version_of(*clause));
        all.iter().enumerate().filter(is_first).map(|(_, &clause)| clause).collect()
    }

    /// Like [`Self::other_join_clauses`], with every version of each.
    pub fn join_clause_versions(self) -> Vec<Clause> {
        // SAFETY: a list of clauses.
        unsafe { Clause::list(self.info().joininfo) }
    }
}

impl Expression {
    /// The range table indexes of what it reads.
    pub fn relations(self, root: Root) -> impl Iterator<Item = usize> {
        // SAFETY: a valid node of this query; the set is new.
        unsafe { list::members(pg_sys::pull_varnos(root.pointer(), self.bare())) }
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

    /// The range table indexes on its outer side, as the query wrote it.
    pub fn outer_indexes(self) -> impl Iterator<Item = usize> {
        // SAFETY: a valid set, which does not change.
        unsafe { list::members(self.info().syn_lefthand) }
    }

    /// The range table indexes that its outer side must have.
    pub fn needed_indexes(self) -> impl Iterator<Item = usize> {
        // SAFETY: a valid set, which does not change.
        unsafe { list::members(self.info().min_lefthand) }
    }

    /// Whether the relation is this join's inner side.
    pub fn has_inner(self, rel: Rel) -> bool {
        // SAFETY: both are valid sets.
        unsafe { pg_sys::bms_is_subset(self.info().min_righthand, rel.relids()) }
    }
}
