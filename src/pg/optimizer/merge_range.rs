//! Tells the cost model how much of each input a merge join reads.
//!
//! PostgreSQL works that out for every join clause, from histograms and up to four index probes,
//! which is a large part of its planning time. A clause that has the answer cached is spared it.

use crate::pg::nodes::list;
use crate::pg::optimizer::clause::Clause;
use crate::pg::optimizer::query::Root;
use pgrx::pg_sys;
use std::ops::Range;

impl<'p> Clause<'p> {
    /// `shares` are where the join starts and stops in the clause's left and right input, in ascending order
    /// with NULLs last. PostgreSQL works out any other order itself. An earlier answer stays.
    pub fn set_merge_range(self, root: Root<'p>, [left, right]: &[Range<f64>; 2]) {
        let info = self.expression().pointer().cast::<pg_sys::RestrictInfo>();
        // SAFETY: a clause's node is a `RestrictInfo`, and its cache lives in the planner's context.
        root.memory().run(|| unsafe {
            let class = (*info).parent_ec.as_ref().filter(|_| (*info).scansel_cache.is_null())?;
            let family = list::oids(class.ec_opfamilies).next()?;
            let entry =
                &mut *pg_sys::palloc0(size_of::<pg_sys::MergeScanSelCache>()).cast::<pg_sys::MergeScanSelCache>();
            (entry.opfamily, entry.collation) = (family, class.ec_collation);
            (entry.leftstartsel, entry.leftendsel) = (left.start, left.end);
            (entry.rightstartsel, entry.rightendsel) = (right.start, right.end);
            crate::pg::version::set_ascending(entry);
            (*info).scansel_cache = list::of([&raw mut *entry]);
            Some(())
        });
    }
}
