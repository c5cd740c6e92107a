//! Tells the cost model how much of each input a merge join reads.
//!
//! PostgreSQL works that out for every join clause, from histograms and up to four index probes,
//! which is a large part of its planning time. A clause that has the answer cached is spared it.

use crate::pg::nodes::list;
use crate::pg::optimizer::clause::Clause;
use crate::pg::optimizer::query::Root;
use pgrx::pg_sys;
use std::marker::PhantomData;
use std::ops::Range;

/// A clause's answer for ascending order with NULLs last. PostgreSQL works out any other order itself.
#[derive(Clone, Copy)]
pub struct MergeRange<'p>(*mut pg_sys::MergeScanSelCache, PhantomData<&'p ()>);

impl<'p> MergeRange<'p> {
    /// `None` if the clause has an answer already.
    pub fn new(root: Root<'p>, clause: Clause<'p>, shares: [Range<f64>; 2]) -> Option<Self> {
        let info = clause.expression().pointer().cast::<pg_sys::RestrictInfo>();
        // SAFETY: a clause's node is a `RestrictInfo`, and its cache lives in the planner's context.
        let range = root.memory().run(|| unsafe {
            let class = (*info).parent_ec.as_ref().filter(|_| (*info).scansel_cache.is_null())?;
            let family = list::oids(class.ec_opfamilies).next()?;
            let entry = pg_sys::palloc0(size_of::<pg_sys::MergeScanSelCache>()).cast::<pg_sys::MergeScanSelCache>();
            ((*entry).opfamily, (*entry).collation) = (family, class.ec_collation);
            crate::pg::version::set_ascending(&mut *entry);
            (*info).scansel_cache = list::of([entry]);
            Some(Self(entry, PhantomData))
        })?;
        range.set(shares);
        Some(range)
    }

    /// `shares` are where the join starts and stops in the clause's left and right input.
    pub fn set(self, [left, right]: [Range<f64>; 2]) {
        // SAFETY: the entry lasts as long as its clause.
        let entry = unsafe { &mut *self.0 };
        (entry.leftstartsel, entry.leftendsel) = (left.start, left.end);
        (entry.rightstartsel, entry.rightendsel) = (right.start, right.end);
    }
}
