//! The query ids that tkhist leaves to PostgreSQL, and each backend's copy of them.

use crate::pg::entry::error::Report;
use crate::pg::nodes::query_id::{self, QueryId};
use crate::pg::schema::plan_cache;
use crate::pg::xact::reading;
use crate::store::small_table::SmallTable;
use crate::store::tables;
use parking_lot::Mutex;
use pgrx::pg_sys::Oid;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

/// Counts the resets of the plan cache, one of which follows each change to the list.
static RESETS: AtomicU64 = AtomicU64::new(1);
/// What `RESETS` was when the copy was made.
static COPIED_AT: AtomicU64 = AtomicU64::new(0);
static HAS_ANY: AtomicBool = AtomicBool::new(false);
static SORTED_IDS: Mutex<Vec<QueryId>> = Mutex::new(Vec::new());

pub(super) fn listen() {
    plan_cache::on_reset(|| _ = RESETS.fetch_add(1, Relaxed));
    query_id::compute_while(has_any);
}

/// Never waits or fails: while the list is locked, the copy made before stands in for it.
#[inline]
pub fn has_any() -> bool {
    if COPIED_AT.load(Relaxed) != RESETS.load(Relaxed) {
        copy();
    }
    HAS_ANY.load(Relaxed)
}

pub fn contains(id: QueryId) -> bool {
    has_any() && SORTED_IDS.lock().binary_search(&id).is_ok()
}

/// `None` without the extension, or until its objects are updated to a version that has the list.
pub(super) fn table() -> Option<Oid> {
    tables::find(c"disabled_queries")
}

#[cold]
fn copy() {
    let resets = RESETS.load(Relaxed);
    let ids = match table() {
        None => Some(Vec::new()),
        Some(table) => reading::attempt(|_| read(table)).unwrap_or_else(|error| {
            Report::warning(format!("could not read tkhist's disabled queries: {}", error.message()))
                .detail("They are planned with tkhist.")
                .hint("Drop and create the extension.")
                .log();
            Some(Vec::new())
        }),
    };
    if let Some(mut ids) = ids {
        ids.sort_unstable();
        HAS_ANY.store(!ids.is_empty(), Relaxed);
        *SORTED_IDS.lock() = ids;
        COPIED_AT.store(resets, Relaxed);
    }
}

fn read(table: Oid) -> Option<Vec<QueryId>> {
    let list = SmallTable::try_to_read(table)?;
    // Each connection comes here, and mostly finds nothing. That answer needs no proof.
    if list.has_no_pages() || !tables::is_genuine(table) {
        return Some(Vec::new());
    }
    Some(list.rows(1).iter().filter_map(|row| row[0].int()).collect())
}
