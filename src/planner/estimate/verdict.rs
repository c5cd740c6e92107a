//! What became of one estimate.

use crate::planner::evidence::probes::Usage;
use crate::reason::Reason;
use tkhist_core::estimate::Source;

#[derive(Clone, Copy, Debug)]
pub struct Verdict {
    /// The evidence that decided it. `None` if tkhist stood aside.
    pub source: Option<Source>,
    /// Why the estimate, or a part of it if it was served, is PostgreSQL's.
    pub reason: Option<Reason>,
    pub usage: Usage,
}

impl Verdict {
    pub fn served(source: Source) -> Self {
        Self { source: Some(source), reason: None, usage: Usage::default() }
    }

    pub fn declined(reason: Reason) -> Self {
        Self { source: None, reason: Some(reason), usage: Usage::default() }
    }
}
