//! Notes what became of each estimate.

use super::Planning;
use crate::cache::counters::Counter;
use crate::pg::query::{Rel, Root};
use crate::reason::Reason;

#[derive(Clone, Copy, Debug)]
pub struct Verdict {
    pub is_served: bool,
    /// Why the estimate, or a part of it if it was served, is PostgreSQL's.
    pub reason: Option<Reason>,
}

/// Called once for each scan and join that tkhist looked at.
pub fn record(_root: Root, rel: Rel, verdict: Verdict) {
    if verdict.is_served {
        (if rel.index() == 0 { Counter::JoinsServed } else { Counter::ScansServed }).increment();
    }
    verdict.reason.inspect(|&reason| Counter::Declined(reason).increment());
}

/// Called for every scan and every pair of a join, after any change, even if tkhist is off.
pub fn observe(_root: Root, _rel: Rel) {}

/// Called when a query level has been planned.
pub fn finish(_planning: &mut Planning) {}
