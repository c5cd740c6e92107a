//! The ways that the planner has found to produce a relation's rows.

use super::clause::Clause;
use super::index::Index;
use super::query::{Rel, Root};
use crate::pg::nodes::list;
use pgrx::pg_sys::{self, NodeTag};
use std::marker::PhantomData;

/// The right to look at paths and, if it is borrowed mutably, to add some. Adding one frees those that it beats.
pub struct Paths(());

/// It is valid for `'a`, and its relation, clauses and index for `'r`.
#[derive(Clone, Copy)]
pub struct Path<'a, 'r>(*mut pg_sys::Path, PhantomData<(&'a Paths, Rel<'r>)>);

pub enum Kind<'a, 'r> {
    IndexScan(IndexScan<'a, 'r>),
    /// With the path that makes its bitmap.
    BitmapHeapScan(Path<'a, 'r>),
    TidScan,
    Append(Vec<Path<'a, 'r>>),
    Join {
        is_nested_loop: bool,
        outer: Path<'a, 'r>,
        inner: Path<'a, 'r>,
        clauses: Vec<Clause<'r>>,
    },
    /// Stores, sorts, gathers or removes duplicates from the rows of one other path.
    Over(Path<'a, 'r>),
    Other,
}

#[derive(Clone, Copy)]
pub struct IndexScan<'a, 'r>(Path<'a, 'r>);

/// A condition that an index is searched by.
pub struct IndexClause<'r> {
    pub clause: Clause<'r>,
    pub column: usize,
    /// Whether the search finds more than the clause.
    pub is_lossy: bool,
}

impl Paths {
    /// # Safety
    /// No other is in use for this planning.
    pub(super) unsafe fn new() -> Self {
        Self(())
    }

    /// In the order of their total cost.
    pub fn of<'r>(&self, rel: Rel<'r>) -> impl Iterator<Item = Path<'_, 'r>> + Clone {
        // SAFETY: a list of the relation's paths.
        unsafe { Path::list(rel.info().pathlist) }
    }

    /// Those for parallel workers.
    pub fn partial<'r>(&self, rel: Rel<'r>) -> impl Iterator<Item = Path<'_, 'r>> {
        // SAFETY: a list of the relation's paths.
        unsafe { Path::list(rel.info().partial_pathlist) }
    }

    /// The best for each set of parameters, which nested loops are made from.
    pub fn for_loops<'r>(&self, rel: Rel<'r>) -> impl Iterator<Item = Path<'_, 'r>> + Clone {
        // SAFETY: a list of the relation's paths.
        unsafe { Path::list(rel.info().cheapest_parameterized_paths) }
    }

    /// `None` until all its paths are made.
    pub fn cheapest<'r>(&self, rel: Rel<'r>) -> Option<Path<'_, 'r>> {
        Some(Path(rel.info().cheapest_total_path, PhantomData)).filter(|path| !path.0.is_null())
    }
}

impl<'a, 'r> Path<'a, 'r> {
    /// # Safety
    /// `list` holds paths that are valid for these lifetimes, and does not change meanwhile.
    unsafe fn list(list: *mut pg_sys::List) -> impl Iterator<Item = Self> + Clone {
        // SAFETY: the caller's promise.
        unsafe { list::pointers(list) }.map(|path| Self(path, PhantomData))
    }

    fn info(&self) -> &pg_sys::Path {
        // SAFETY: a valid node.
        unsafe { &*self.0 }
    }

    pub fn kind(self) -> Kind<'a, 'r> {
        use NodeTag::*;
        let other = |path| Self(path, PhantomData);
        // SAFETY: the tag tells the type. A path's inputs and clauses last as long as it does.
        unsafe {
            match self.info().type_ {
                T_IndexPath => Kind::IndexScan(IndexScan(self)),
                T_BitmapHeapPath => Kind::BitmapHeapScan(other((*self.0.cast::<pg_sys::BitmapHeapPath>()).bitmapqual)),
                T_TidPath | T_TidRangePath => Kind::TidScan,
                T_AppendPath => Kind::Append(Self::list((*self.0.cast::<pg_sys::AppendPath>()).subpaths).collect()),
                tag @ (T_NestPath | T_HashPath | T_MergePath) => {
                    let join = &*self.0.cast::<pg_sys::JoinPath>();
                    let (outer, inner) = (other(join.outerjoinpath), other(join.innerjoinpath));
                    Kind::Join {
                        is_nested_loop: tag == T_NestPath,
                        outer,
                        inner,
                        clauses: Clause::list(join.joinrestrictinfo),
                    }
                }
                // Each of these starts with its one input, as the first does.
                T_MaterialPath | T_MemoizePath | T_UniquePath | T_SortPath | T_GatherPath => {
                    Kind::Over(other((*self.0.cast::<pg_sys::MaterialPath>()).subpath))
                }
                _ => Kind::Other,
            }
        }
    }

    pub fn as_index_scan(self) -> Option<IndexScan<'a, 'r>> {
        (self.info().type_ == NodeTag::T_IndexPath).then_some(IndexScan(self))
    }

    pub fn rel(self) -> Rel<'r> {
        // SAFETY: every path has a relation.
        unsafe { Rel::new(self.info().parent) }
    }

    pub fn rows(self) -> f64 {
        self.info().rows
    }

    pub fn startup_cost(self) -> f64 {
        self.info().startup_cost
    }

    pub fn total_cost(self) -> f64 {
        self.info().total_cost
    }

    pub fn run_cost(self) -> f64 {
        self.total_cost() - self.startup_cost()
    }

    /// The cost of computing the columns of one row.
    pub fn output_cost(self) -> f64 {
        // SAFETY: every path has a target.
        unsafe { (*self.info().pathtarget).cost.per_tuple }
    }

    /// Moves a share of its cost to before its first row. The total, and so the list's order, stays.
    pub fn delay(self, share: f64) {
        // SAFETY: a valid node.
        unsafe { (*self.0).startup_cost += share * self.run_cost() };
    }

    pub fn is_parameterized(self) -> bool {
        !self.info().param_info.is_null()
    }

    /// Whether it has parameters, and takes them all from that relation.
    pub fn is_driven_by(self, outer: Rel) -> bool {
        // SAFETY: valid sets.
        unsafe {
            self.info()
                .param_info
                .as_ref()
                .is_some_and(|info| pg_sys::bms_is_subset(info.ppi_req_outer, outer.relids()))
        }
    }

    /// The join clauses that it applies to its parameters.
    pub fn parameter_clauses(self) -> impl ExactSizeIterator<Item = Clause<'r>> {
        // SAFETY: a list of clauses, which does not change.
        unsafe {
            let clauses = self.info().param_info.as_ref().map(|info| info.ppi_clauses).unwrap_or_default();
            list::pointers(clauses).map(|clause| Clause::new(clause))
        }
    }

    /// Whether the level wants no order, or one that this path starts with.
    pub fn starts_in_wanted_order(self, root: Root) -> bool {
        // SAFETY: lists of path keys, of which equal ones are one node.
        let first = |keys| unsafe { list::pointers::<pg_sys::PathKey>(keys) }.next();
        first(root.info().query_pathkeys).is_none_or(|wanted| first(self.info().pathkeys) == Some(wanted))
    }
}

impl<'a, 'r> IndexScan<'a, 'r> {
    /// # Safety
    /// `path` is valid for these lifetimes.
    pub(super) unsafe fn new(path: *mut pg_sys::IndexPath) -> Self {
        Self(Path(path.cast(), PhantomData))
    }

    fn info(&self) -> &pg_sys::IndexPath {
        // SAFETY: only index scans are handed out.
        unsafe { &*self.0.0.cast() }
    }

    pub fn path(self) -> Path<'a, 'r> {
        self.0
    }

    pub fn index(self) -> Index<'r> {
        // SAFETY: the index is its relation's.
        unsafe { Index::new(self.info().indexinfo) }
    }

    pub fn clauses(self) -> impl Iterator<Item = IndexClause<'r>> + Clone + use<'a, 'r> {
        // SAFETY: a list of `IndexClause`s, each with a clause.
        unsafe {
            list::refs::<'a, pg_sys::IndexClause>(self.info().indexclauses).map(|found| IndexClause {
                clause: Clause::new(found.rinfo),
                column: found.indexcol as usize,
                is_lossy: found.lossy,
            })
        }
    }

    pub fn is_backward(self) -> bool {
        self.info().indexscandir == pg_sys::ScanDirection::BackwardScanDirection
    }

    /// The share of the table's rows that it fetches.
    pub fn selectivity(self) -> f64 {
        self.info().indexselectivity
    }

    /// The part of its cost that is for the index alone.
    pub fn index_cost(self) -> f64 {
        self.info().indextotalcost
    }
}
