//! How many estimates were served and declined, over the whole server.

use crate::pg::process::server;
use crate::pg::process::shared::Integers;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use tkhist_estimate::Reason;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Counter {
    ScansServed,
    JoinsServed,
    Probes,
    ProbePages,
    PlannedAgain,
    Declined(Reason),
}

/// Room for more reasons than there are.
const COUNTERS: usize = 64;
/// Backends count in different copies, so that they seldom share a cache line.
const COPIES: usize = 16;

static ALL: Integers<{ COUNTERS * COPIES }> = Integers::new(c"tkhist counters");

pub fn request() {
    ALL.request();
}

fn copies() -> &'static [[AtomicI64; COUNTERS]] {
    ALL.all().as_chunks().0
}

impl Counter {
    pub fn all() -> impl Iterator<Item = Self> {
        [Self::ScansServed, Self::JoinsServed, Self::Probes, Self::ProbePages, Self::PlannedAgain]
            .into_iter()
            .chain(Reason::ALL.iter().copied().map(Self::Declined))
    }

    pub fn increment(self) {
        self.add(1);
    }

    pub fn add(self, count: u64) {
        let process = server::process_id() as usize;
        copies()[process % COPIES][self.index()].fetch_add(count as i64, Relaxed);
    }

    pub fn read(self) -> u64 {
        copies().iter().map(|copy| copy[self.index()].load(Relaxed) as u64).sum()
    }

    pub fn reset(self) {
        copies().iter().for_each(|copy| copy[self.index()].store(0, Relaxed));
    }

    fn index(self) -> usize {
        match self {
            Self::ScansServed => 0,
            Self::JoinsServed => 1,
            Self::Probes => 2,
            Self::ProbePages => 3,
            Self::PlannedAgain => 4,
            Self::Declined(reason) => 5 + reason as usize,
        }
    }
}
