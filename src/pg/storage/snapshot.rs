//! Keeps the snapshot that a scan reads with.

use pgrx::pg_sys;

/// Gives `work` the active snapshot, which lasts even if it is popped meanwhile. After an error,
/// the abort lets go of it.
pub(super) fn with_active<T>(work: impl FnOnce(pg_sys::Snapshot) -> T) -> T {
    // SAFETY: there is a snapshot to register, and it is unregistered once.
    unsafe {
        assert!(pg_sys::ActiveSnapshotSet(), "a scan has a snapshot");
        let snapshot = pg_sys::RegisterSnapshot(pg_sys::GetActiveSnapshot());
        let result = work(snapshot);
        pg_sys::UnregisterSnapshot(snapshot);
        result
    }
}
