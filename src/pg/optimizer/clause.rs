//! A condition as the planner keeps it, with the figures that it caches for the cost model.

use super::expression::{Expression, Form, Operation};
use super::query::Rel;
use crate::pg::nodes::list;
use pgrx::pg_sys;
use std::marker::PhantomData;

/// A `RestrictInfo`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Clause<'c>(*mut pg_sys::RestrictInfo, PhantomData<&'c ()>);

/// Identifies an equivalence class: expressions that the query's inner joins make equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct EqualityId(pub(super) usize);

impl<'c> Clause<'c> {
    /// # Safety
    /// `info` is a clause of the query being planned, for `'c`.
    pub(super) unsafe fn new(info: *mut pg_sys::RestrictInfo) -> Self {
        Self(info, PhantomData)
    }

    /// The range table indexes that must be joined before it can be applied.
    pub fn required(self) -> impl Iterator<Item = usize> {
        // SAFETY: a valid set, which does not change.
        unsafe { list::members(self.info().required_relids) }
    }

    /// Whether the two are one clause, or versions of one for different orders of outer joins.
    pub fn is_version_of(self, other: Self) -> bool {
        self == other || crate::pg::version::have_same_serial(self.info(), other.info())
    }

    /// # Safety
    /// `list` holds `RestrictInfo`s of the query being planned, for `'c`.
    pub(super) unsafe fn list(list: *mut pg_sys::List) -> Vec<Self> {
        // SAFETY: the caller's promise.
        unsafe { list::pointers(list) }.map(|info| Self(info, PhantomData)).collect()
    }

    fn info(&self) -> &pg_sys::RestrictInfo {
        // SAFETY: a valid node; the reference is used at once.
        unsafe { &*self.0 }
    }

    pub fn expression(self) -> Expression<'c> {
        // SAFETY: a valid node.
        unsafe { Expression::new(self.0) }
    }

    /// Whether it reads no row, and so only gates the whole plan.
    pub fn is_gate(self) -> bool {
        self.info().pseudoconstant
    }

    /// The equivalence class that the clause enforces.
    pub fn equality(self) -> Option<EqualityId> {
        let info = self.info();
        let class =
            if info.parent_ec.is_null() && info.left_ec == info.right_ec { info.left_ec } else { info.parent_ec };
        (!class.is_null()).then_some(EqualityId(class.addr()))
    }

    /// Its operands, if it is an equality that a merge join could use.
    pub fn equated(self) -> Option<[Expression<'c>; 2]> {
        let Form::Operation(Operation { operands, .. }) = self.expression().form() else { return None };
        (!self.info().mergeopfamilies.is_null()).then_some(operands)
    }

    /// Whether it reads only that relation.
    pub fn is_within(self, rel: Rel) -> bool {
        // SAFETY: both are valid sets.
        unsafe { pg_sys::bms_is_subset(self.info().clause_relids, rel.relids()) }
    }

    /// Whether it is no part of an outer join's condition.
    pub fn is_filter(self) -> bool {
        self.info().is_pushed_down
    }

    /// Sets the selectivity that the cost model uses, and spares PostgreSQL computing its own.
    pub fn set_selectivity(self, selectivity: f64) {
        self.set_inner_selectivity(selectivity);
        // SAFETY: the field is a cache that any value from 0 to 1 is valid for.
        unsafe { (*self.0).outer_selec = self.info().norm_selec };
    }

    /// Sets the share of a join's outer rows that have a match, which is what the cost model counts
    /// as the output of a join to a unique key. PostgreSQL takes the selectivity for it, by which
    /// such a hash join's rows cost nothing.
    pub fn set_matched_share(self, share: f64) {
        if self.info().norm_selec <= 1.0 && !share.is_nan() {
            // SAFETY: the field is a cache that any value from 0 to 1 is valid for.
            unsafe { (*self.0).outer_selec = share.clamp(0.0, 1.0) };
        }
    }

    /// Sets, for hashing the left and the right side: the share of its rows that a probe visits,
    /// and the share that its most frequent key has.
    pub fn set_hash_buckets(self, visited: [f64; 2], most_frequent: [f64; 2]) {
        let info = self.0;
        // SAFETY: the fields are caches that any value from 0 up is valid for.
        unsafe {
            [(*info).left_bucketsize, (*info).right_bucketsize] = visited.map(|share| share.max(0.0));
            [(*info).left_mcvfreq, (*info).right_mcvfreq] = most_frequent.map(|share| share.max(0.0));
        }
    }

    /// Like [`Self::set_selectivity`], but only for what the clause would keep in an inner join.
    pub fn set_inner_selectivity(self, selectivity: f64) {
        // Above 1 marks a clause that constants made redundant.
        if self.info().norm_selec <= 1.0 && !selectivity.is_nan() {
            // SAFETY: the field is a cache that any value from 0 to 1 is valid for.
            unsafe { (*self.0).norm_selec = selectivity.clamp(0.0, 1.0) };
        }
    }
}
