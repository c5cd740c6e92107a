//! Reading a few of a table's rows while planning.
//!
//! The planner holds the locks on a query's tables and indexes already. No predicate lock is taken,
//! nothing is pruned or marked dead, and no scan is counted.

mod gin;
mod gist;
pub mod heap;
mod index_page;
pub mod index_scan;
pub mod row;

/// Where a search of an index stops.
#[derive(Clone, Copy)]
pub struct Limits {
    pub entries: usize,
    /// In the count of [`pages_read`].
    pub last_page: i64,
}

/// The pages that this backend has asked for, in the cache or not.
pub fn pages_read() -> i64 {
    // SAFETY: reads the backend's own counters.
    let usage = unsafe { &*std::ptr::addr_of!(pgrx::pg_sys::pgBufferUsage).cast_mut() };
    usage.shared_blks_hit + usage.shared_blks_read + usage.local_blks_hit + usage.local_blks_read
}
