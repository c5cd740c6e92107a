//! How many estimates were served and declined, over the whole server.

use crate::pg::process::server;
use crate::pg::process::shared::Segment;
use crate::reason::Reason;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Counter {
    ScansServed,
    JoinsServed,
    Probes,
    ProbePages,
    Declined(Reason),
}

/// Room for more reasons than there are.
const COUNTERS: usize = 64;
/// Backends count in different copies, so that they seldom share a cache line.
const COPIES: usize = 16;
type Counters = [[AtomicU64; COUNTERS]; COPIES];

static SEGMENT: Segment = Segment::new(c"tkhist counters");
/// Stands in where the library is not preloaded.
static PRIVATE: Counters = [const { [const { AtomicU64::new(0) }; COUNTERS] }; COPIES];

pub fn request() {
    SEGMENT.request(size_of::<Counters>(), size_of::<Counters>());
}

fn copies() -> &'static Counters {
    // SAFETY: the segment holds the atomics, which start as zeros.
    SEGMENT.base().map_or(&PRIVATE, |base| unsafe { &*base.cast() })
}

impl Counter {
    pub fn all() -> impl Iterator<Item = Self> {
        [Self::ScansServed, Self::JoinsServed, Self::Probes, Self::ProbePages]
            .into_iter()
            .chain(Reason::ALL.iter().copied().map(Self::Declined))
    }

    pub fn increment(self) {
        self.add(1);
    }

    pub fn add(self, count: u64) {
        let process = server::process_id() as usize;
        copies()[process % COPIES][self.index()].fetch_add(count, Relaxed);
    }

    pub fn read(self) -> u64 {
        copies().iter().map(|copy| copy[self.index()].load(Relaxed)).sum()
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
            Self::Declined(reason) => 4 + reason as usize,
        }
    }
}
