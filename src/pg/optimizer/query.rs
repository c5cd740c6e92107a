//! One level of a query that is being planned, and its relations.

use crate::pg::nodes::list;
use crate::pg::optimizer::clause::{Clause, EqualityId};
use crate::pg::optimizer::expression::Expression;
use crate::pg::process::memory::Context;
use crate::pg::version;
use pgrx::pg_sys::{self, Oid};
use std::marker::PhantomData;
use std::ptr::null_mut;

/// A `PlannerInfo`. Its lifetime can be neither lengthened nor shortened, so that the planning's state
/// can take nothing that ends sooner.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Root<'p>(*mut pg_sys::PlannerInfo, PhantomData<fn(&'p ()) -> &'p ()>);

/// A `RelOptInfo`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Rel<'r>(*mut pg_sys::RelOptInfo, PhantomData<&'r ()>);

/// An outer, semi or anti join.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct SpecialJoin<'p>(*mut pg_sys::SpecialJoinInfo, PhantomData<&'p ()>);

/// Identifies a statement while it is planned. All its levels share it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct StatementId(usize);

/// Identifies a level while its statement is planned.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct LevelId(usize);

/// Knows a query again while it is planned. The planner may copy it, but not the alias of its first relation.
#[derive(Clone, Copy)]
pub struct QueryMark(*const pg_sys::Query, Option<*mut pg_sys::Alias>);

impl QueryMark {
    /// # Safety
    /// `query` is valid.
    pub unsafe fn new(query: *const pg_sys::Query) -> Self {
        // SAFETY: a list of range table entries.
        Self(query, unsafe { list::refs::<pg_sys::RangeTblEntry>((*query).rtable) }.next().map(|entry| entry.eref))
    }

    pub fn is_of(self, root: Root) -> bool {
        // SAFETY: every level has a query.
        self.is(unsafe { Self::new(root.query()) })
    }

    pub fn is(self, other: Self) -> bool {
        self.0 == other.0 || self.1.is_some() && self.1 == other.1
    }
}

/// What a range table entry says of a relation.
pub struct Entry {
    /// Invalid for what is no table, as is `kind`, which is its `relkind`.
    pub table: Oid,
    pub kind: u8,
    pub has_children: bool,
    /// By TABLESAMPLE.
    pub is_sampled: bool,
    pub has_security_quals: bool,
    /// Only tells entries apart. The finished plan's copy of the entry shares it.
    pub alias: *mut pg_sys::Alias,
}

pub struct Equality<'p> {
    pub id: EqualityId,
    pub has_constant: bool,
    pub members: Vec<Expression<'p>>,
}

impl<'p> Root<'p> {
    /// # Safety
    /// `pointer` is a level of a statement whose planning lasts for `'p`.
    pub(super) unsafe fn new(pointer: *mut pg_sys::PlannerInfo) -> Self {
        Self(pointer, PhantomData)
    }

    pub(in crate::pg) fn pointer(self) -> *mut pg_sys::PlannerInfo {
        self.0
    }

    /// Use the reference at once: the planner changes what it points to. The same holds for the others.
    pub(in crate::pg) fn info(&self) -> &pg_sys::PlannerInfo {
        // SAFETY: a valid node.
        unsafe { &*self.0 }
    }

    pub(in crate::pg) fn query(&self) -> &pg_sys::Query {
        // SAFETY: every level has a query.
        unsafe { &*self.info().parse }
    }

    pub(in crate::pg) fn entry_info(&self, rel: Rel) -> &pg_sys::RangeTblEntry {
        assert!(self.rel(rel.index()) == Some(rel), "it is a simple relation of this level");
        // SAFETY: every simple relation has an entry at its index.
        unsafe { &**self.info().simple_rte_array.add(rel.index()) }
    }

    /// The current context may instead be one that GEQO deletes after each join order.
    pub fn memory(self) -> Context<'p> {
        // SAFETY: the planner's own nodes lie in it.
        unsafe { Context::new(self.info().planner_cxt) }
    }

    pub fn id(self) -> LevelId {
        LevelId(self.0.addr())
    }

    pub fn statement(self) -> StatementId {
        StatementId(self.info().glob.addr())
    }

    /// Whether the planner has come as far as making its relations.
    pub fn has_rels(self) -> bool {
        !self.info().simple_rel_array.is_null()
    }

    /// One more than the highest range table index.
    pub fn range_table_size(self) -> usize {
        self.info().simple_rel_array_size as usize
    }

    pub fn rel(self, index: usize) -> Option<Rel<'p>> {
        // SAFETY: the array has this many entries, each a relation or null.
        (index < self.range_table_size())
            .then(|| unsafe { Rel::new(*self.info().simple_rel_array.add(index)) })
            .filter(|rel| !rel.0.is_null())
    }

    #[inline]
    pub fn entry(self, rel: Rel) -> Entry {
        let entry = self.entry_info(rel);
        Entry {
            table: entry.relid,
            kind: entry.relkind as u8,
            has_children: entry.inh,
            is_sampled: !entry.tablesample.is_null(),
            has_security_quals: !entry.securityQuals.is_null(),
            alias: entry.eref,
        }
    }

    /// The relation of a range table entry of this level.
    pub(super) fn rel_of(self, entry: *const pg_sys::RangeTblEntry) -> Option<Rel<'p>> {
        (1..self.range_table_size())
            .filter_map(|index| self.rel(index))
            .find(|&rel| std::ptr::eq(self.entry_info(rel), entry))
    }

    pub fn alias(self, rel: Rel) -> String {
        // SAFETY: a relation has an alias, with a name.
        unsafe { crate::pg::data::text::from_c((*self.entry(rel).alias).aliasname) }.unwrap_or_default()
    }

    /// The table that the relation scans, if it is one of the users'.
    pub fn table(self, rel: Rel) -> Option<Oid> {
        let entry = self.entry_info(rel);
        (entry.rtekind == pg_sys::RTEKind::RTE_RELATION && entry.relid.to_u32() >= pg_sys::FirstNormalObjectId)
            .then_some(entry.relid)
    }

    /// The relations that are joined, without their partitions.
    pub fn base_rels(self) -> impl Iterator<Item = Rel<'p>> {
        // SAFETY: the set is complete before any hook of ours runs.
        unsafe { list::members(self.info().all_baserels) }.filter_map(move |index| self.rel(index))
    }

    pub fn equalities(self) -> Vec<Equality<'p>> {
        // SAFETY: lists of equivalence classes, and of their members.
        unsafe {
            let equality = |pointer: *mut pg_sys::EquivalenceClass| {
                let class = &*pointer;
                let members = list::refs::<pg_sys::EquivalenceMember>(class.ec_members);
                (members.len() > 1 && !class.ec_has_volatile && !class.ec_broken).then(|| Equality {
                    id: EqualityId(pointer.addr()),
                    has_constant: class.ec_has_const,
                    members: members.filter(|m| !m.em_is_child).map(|m| Expression::new(m.em_expr)).collect(),
                })
            };
            list::pointers(self.info().eq_classes).filter_map(equality).collect()
        }
    }

    /// The range table indexes that some clause or equivalence class may join the relation to, by
    /// the columns of this expression.
    pub fn joined_to(self, rel: Rel<'p>, expression: Expression) -> Vec<usize> {
        let (top, columns) = (self.named_table(rel), expression.columns_of(rel.index()));
        let in_rel = |number: i16| if top == rel { Some(number) } else { self.number_in_partition(rel, number) };
        let numbers = (1..=top.info().max_attr).filter(|&n| in_rel(n).is_some_and(|column| columns.contains(&column)));
        numbers.flat_map(|number| top.joined_by(number)).collect()
    }

    pub fn special_joins(self) -> impl Iterator<Item = SpecialJoin<'p>> {
        // SAFETY: a list of `SpecialJoinInfo`s, which is complete before any hook of ours runs.
        unsafe { list::pointers(self.info().join_info_list) }.map(|join| SpecialJoin(join, PhantomData))
    }

    /// The clauses that equivalence classes imply between two base relations. The planner keeps
    /// them, and uses these very nodes in every join that needs them.
    pub fn implied_clauses(self, outer: Rel<'p>, inner: Rel<'p>) -> Vec<Clause<'p>> {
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
    pub fn implied_clauses_from(self, outer: &[Rel<'p>], inner: Rel<'p>) -> Vec<Clause<'p>> {
        // SAFETY: valid relations of this query; the result is a list of clauses.
        unsafe {
            let outer = outer.iter().fold(null_mut(), |set, rel| pg_sys::bms_add_members(set, rel.relids()));
            Clause::list(version::implied_equalities(self.0, pg_sys::bms_union(outer, inner.relids()), outer, inner.0))
        }
    }

    /// The expression with bound parameters and stable functions replaced by their values.
    pub fn fold(self, expression: Expression<'p>) -> Expression<'p> {
        // SAFETY: returns a new expression of this query.
        self.memory().run(|| unsafe { Expression::new(pg_sys::estimate_expression_value(self.0, expression.bare())) })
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

impl<'r> Rel<'r> {
    /// # Safety
    /// `pointer` is a relation of a query being planned, and lasts for `'r`.
    pub(super) unsafe fn new(pointer: *mut pg_sys::RelOptInfo) -> Self {
        Self(pointer, PhantomData)
    }

    pub(in crate::pg) fn pointer(self) -> *mut pg_sys::RelOptInfo {
        self.0
    }

    pub(in crate::pg) fn info(&self) -> &pg_sys::RelOptInfo {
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

    /// Its rows before any filter.
    pub fn tuples(self) -> f64 {
        self.info().tuples
    }

    pub fn pages(self) -> u32 {
        self.info().pages
    }

    /// The highest number of its columns.
    pub fn last_column(self) -> i16 {
        self.info().max_attr
    }

    /// The range table indexes that some clause may join a base relation to by one of its columns.
    pub fn joined_by(self, column: i16) -> impl Iterator<Item = usize> {
        let info = self.info();
        assert!((info.min_attr..=info.max_attr).contains(&column), "it is a column of the relation");
        // SAFETY: the array has a set for each attribute from `min_attr` to `max_attr`.
        let needed_by = unsafe { list::members(*info.attr_needed.add((column - info.min_attr) as usize)) };
        // Index 0 stands for the result.
        needed_by.filter(move |&index| index != 0 && index != self.index())
    }

    /// Whether it has a filter or a gate.
    pub fn is_restricted(self) -> bool {
        !self.info().baserestrictinfo.is_null()
    }

    pub fn has_extended_statistics(self) -> bool {
        !self.info().statlist.is_null()
    }

    /// Whether some path takes parameters from another relation.
    pub fn is_parameterized(self) -> bool {
        !self.info().ppilist.is_null()
    }

    /// The level that it scans, if it is a subquery that was planned.
    pub fn subquery(self) -> Option<LevelId> {
        Some(LevelId(self.info().subroot.addr())).filter(|level| level.0 != 0)
    }

    /// What it reads of other relations through LATERAL.
    pub fn lateral_values(self) -> impl Iterator<Item = Expression<'r>> {
        // SAFETY: a list of expressions, which does not change.
        unsafe { list::pointers::<pg_sys::Node>(self.info().lateral_vars).map(|value| Expression::new(value)) }
    }

    pub(in crate::pg) fn relids(self) -> pg_sys::Relids {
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
    pub(super) fn first_word(self) -> u64 {
        // SAFETY: a valid set.
        unsafe { list::words(self.relids()) }.first().copied().unwrap_or(0)
    }

    pub(super) fn overlaps(self, other: Self) -> bool {
        // SAFETY: both are valid sets.
        unsafe { list::words(self.relids()).iter().zip(list::words(other.relids())).any(|(a, b)| a & b != 0) }
    }

    /// The joins of partitions that a partition-wise join consists of.
    pub fn child_joins(self) -> Vec<Self> {
        let info = self.info();
        let count = if info.part_rels.is_null() { 0 } else { info.nparts.max(0) as usize };
        // SAFETY: the array has `nparts` entries, each a relation or null.
        (0..count)
            .map(|i| unsafe { Self::new(*info.part_rels.add(i)) })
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
        self.restrictions()
            .any(|clause| clause.is_gate() && clause.expression().constant().is_some_and(|value| !value.is_true()))
    }

    /// Its filters and gates.
    pub fn restrictions(self) -> impl Iterator<Item = Clause<'r>> {
        // SAFETY: a list of clauses, which does not change.
        unsafe { list::pointers(self.info().baserestrictinfo).map(|info| Clause::new(info)) }
    }

    pub fn filters(self) -> Vec<Expression<'r>> {
        self.restrictions().filter(|clause| !clause.is_gate()).map(Clause::expression).collect()
    }

    /// Its join clauses that no equivalence class holds, such as those of outer joins, once each.
    pub fn other_join_clauses(self) -> Vec<Clause<'r>> {
        // SAFETY: a list of clauses.
        let all = unsafe { Clause::list(self.info().joininfo) };
        let is_first = |&(i, clause): &(usize, &Clause)| !all[..i].iter().any(|earlier| earlier.is_version_of(*clause));
        all.iter().enumerate().filter(is_first).map(|(_, &clause)| clause).collect()
    }

    /// Like [`Self::other_join_clauses`], with every version of each.
    pub fn join_clause_versions(self) -> Vec<Clause<'r>> {
        // SAFETY: a list of clauses.
        unsafe { Clause::list(self.info().joininfo) }
    }
}

impl Expression<'_> {
    /// The range table indexes of what it reads.
    pub fn relations(self, root: Root) -> impl Iterator<Item = usize> {
        // SAFETY: a valid node of this query; the set is new.
        unsafe { list::members(pg_sys::pull_varnos(root.pointer(), self.bare())) }
    }
}

impl SpecialJoin<'_> {
    fn info(&self) -> &pg_sys::SpecialJoinInfo {
        // SAFETY: a valid node.
        unsafe { &*self.0 }
    }

    pub fn kind(self) -> pg_sys::JoinType::Type {
        self.info().jointype
    }

    /// Its own range table index, or 0.
    pub fn index(self) -> usize {
        crate::pg::version::join_index(self.info())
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

    /// The range table indexes that its outer and its inner side must have.
    pub fn needed_indexes(self) -> [impl Iterator<Item = usize>; 2] {
        // SAFETY: valid sets, which do not change.
        [self.info().min_lefthand, self.info().min_righthand].map(|side| unsafe { list::members(side) })
    }
}
