//! Discarding cached plans, in every session of this database and on its standbys.
//!
//! PostgreSQL discards them all when `pg_namespace` changes. Announcing such a change is
//! transactional, and cheaper than invalidating every relation, which reaches all databases.

use pgrx::pg_sys::{self, Datum};

/// Takes effect at once in this session, and in the others when the transaction commits.
pub fn reset_everywhere() {
    // SAFETY: queues a message, which the new command then delivers here.
    unsafe {
        pg_sys::CacheInvalidateCatalog(pg_sys::NamespaceRelationId);
        // A command that has written nothing would keep the message until the commit.
        pg_sys::GetCurrentCommandId(true);
        pg_sys::CommandCounterIncrement();
    }
}

/// Calls `notice` after [`reset_everywhere`], after its rollback, and when any schema is created or
/// dropped. It must not read the catalogs.
pub fn on_reset(notice: fn()) {
    #[pgrx::pg_guard]
    unsafe extern "C-unwind" fn call(notice: Datum, _cache: i32, _hash: u32) {
        // SAFETY: the argument is the function registered below.
        unsafe { std::mem::transmute::<usize, fn()>(notice.value())() }
    }
    let cache = pg_sys::SysCacheIdentifier::NAMESPACEOID as i32;
    // SAFETY: both functions live as long as the process.
    unsafe { pg_sys::CacheRegisterSyscacheCallback(cache, Some(call), Datum::from(notice as usize)) };
}
