//! The counts of a table's changed rows, read past the transaction's snapshot of the statistics.
//!
//! PostgreSQL's own readers take that snapshot, add to it, or make it be taken again, and the
//! user's queries would see that.

use crate::pg::version::StatisticsId;
use pgrx::pg_sys::{self, Oid};

// From pgstat_internal.h, which the bindings lack.
const KIND_RELATION: u32 = 2;

/// The start of a `PgStat_EntryRef`.
#[repr(C)]
struct EntryRef {
    hash_entry: *const std::ffi::c_void,
    shared: *const SharedRelation,
}

#[repr(C)]
struct SharedRelation {
    magic: u32,
    lock: pg_sys::LWLock,
    counts: pg_sys::PgStat_StatTabEntry,
}

unsafe extern "C-unwind" {
    fn pgstat_get_entry_ref(
        kind: u32,
        database: Oid,
        id: StatisticsId,
        create: bool,
        created: *mut bool,
    ) -> *mut EntryRef;
    fn pgstat_lock_entry_shared(entry: *mut EntryRef, nowait: bool) -> bool;
    fn pgstat_unlock_entry(entry: *mut EntryRef);
}

/// The rows ever inserted, updated, updated in place (HOT) and deleted, this session's unreported
/// work included.
pub fn change_counters(table: Oid) -> [i64; 4] {
    let unreported = [
        pg_sys::F_PG_STAT_GET_XACT_TUPLES_INSERTED,
        pg_sys::F_PG_STAT_GET_XACT_TUPLES_UPDATED,
        pg_sys::F_PG_STAT_GET_XACT_TUPLES_HOT_UPDATED,
        pg_sys::F_PG_STAT_GET_XACT_TUPLES_DELETED,
    ];
    let mut counts = reported(table);
    for (count, function) in counts.iter_mut().zip(unreported) {
        // SAFETY: each function takes an OID, and returns a bigint from the session's own counts.
        *count +=
            unsafe { pg_sys::OidFunctionCall1Coll(function.into(), pg_sys::InvalidOid, table.into()) }.value() as i64;
    }
    counts
}

fn reported(table: Oid) -> [i64; 4] {
    let id = StatisticsId::from(table.to_u32());
    // SAFETY: the backend's reference keeps the entry in shared memory, and it is read under its lock.
    // Nothing in the closure needs a drop.
    unsafe {
        pg_sys::ffi::pg_guard_ffi_boundary(|| {
            let entry = pgstat_get_entry_ref(KIND_RELATION, pg_sys::MyDatabaseId, id, false, std::ptr::null_mut());
            if entry.is_null() {
                return [0; 4];
            }
            pgstat_lock_entry_shared(entry, false);
            let counts = (*(*entry).shared).counts;
            pgstat_unlock_entry(entry);
            [counts.tuples_inserted, counts.tuples_updated, counts.tuples_hot_updated, counts.tuples_deleted]
        })
    }
}
