//! What sessions, the launcher and its worker tell each other in shared memory.

use crate::pg::process::shared::Segment;
use pgrx::pg_sys::{self, Oid};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, Ordering::SeqCst};

/// With more databases asking at once, the others wait for their regular visit.
const MOST_REQUESTS: usize = 64;

#[repr(C)]
struct Signals {
    launcher: AtomicPtr<pg_sys::Latch>,
    /// The databases that ask for a visit, and zeros.
    requests: [AtomicU32; MOST_REQUESTS],
    /// Whether the last worker found its database without the extension.
    is_absent: AtomicBool,
}

static SEGMENT: Segment = Segment::new(c"tkhist maintenance");

pub fn request_memory() {
    SEGMENT.request(size_of::<Signals>(), size_of::<Signals>());
}

fn signals() -> Option<&'static Signals> {
    // SAFETY: the segment holds the struct, whose atomics start as zeros.
    SEGMENT.base().map(|base| unsafe { &*base.cast::<Signals>() })
}

pub fn has_worker() -> bool {
    signals().is_some()
}

/// Asks for a visit to this session's database. Never fails, so it may follow a commit.
pub fn ask_for_visit() {
    let Some(signals) = signals() else { return };
    // SAFETY: set once, when the backend starts.
    let database = unsafe { pg_sys::MyDatabaseId }.to_u32();
    let is_news = signals.requests.iter().all(|request| request.load(SeqCst) != database)
        && signals.requests.iter().any(|request| request.compare_exchange(0, database, SeqCst, SeqCst).is_ok());
    let latch = signals.launcher.load(SeqCst);
    if is_news && !latch.is_null() {
        // SAFETY: the latch is in shared memory for good. If the launcher has ended, whoever has
        // its place wakes for nothing.
        unsafe { pg_sys::SetLatch(latch) };
    }
}

pub fn become_launcher() {
    // SAFETY: reads the process's own state.
    signals().inspect(|signals| signals.launcher.store(unsafe { pg_sys::MyLatch }, SeqCst));
}

pub fn take_requests() -> Vec<Oid> {
    let requests = signals().into_iter().flat_map(|signals| &signals.requests);
    requests.map(|request| request.swap(0, SeqCst)).filter(|&database| database != 0).map(Oid::from).collect()
}

pub fn report_absent() {
    signals().inspect(|signals| signals.is_absent.store(true, SeqCst));
}

pub fn take_absent() -> bool {
    signals().is_some_and(|signals| signals.is_absent.swap(false, SeqCst))
}
