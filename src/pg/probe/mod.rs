//! Reading a few of a table's rows while planning.
//!
//! The planner holds the locks on a query's tables and indexes already. Rows are judged by
//! `SnapshotSelf`, which sees what is committed and takes no predicate locks. Nothing is pruned or
//! marked dead. All of it must run in a subtransaction, whose rollback releases what is left open.

mod gin;
pub mod heap;
pub mod index_scan;
pub mod page_cache;
pub mod row;

/// The pages that this backend has asked for, in the cache or not.
pub fn pages_read() -> i64 {
    // SAFETY: reads the backend's own counters.
    let usage = unsafe { &*std::ptr::addr_of!(pgrx::pg_sys::pgBufferUsage).cast_mut() };
    usage.shared_blks_hit + usage.shared_blks_read + usage.local_blks_hit + usage.local_blks_read
}
