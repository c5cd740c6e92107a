//! The identifier that PostgreSQL derives from a statement's tree, as pg_stat_statements shows it.

use crate::pg::entry::guard::guard;
use crate::pg::optimizer::query::Root;
use crate::pg::version;
use pgrx::pg_sys::{self, JumbleState, ParseState, Query};
use std::ffi::c_char;

/// 0 stands for none.
pub type QueryId = i64;

static mut EARLIER_HOOK: pg_sys::post_parse_analyze_hook_type = None;
static mut IS_WANTED: fn() -> bool = || false;

/// Whether `compute_query_id` is off.
pub fn is_forbidden() -> bool {
    // SAFETY: reads a setting.
    unsafe { pg_sys::compute_query_id == pg_sys::ComputeQueryIdType::COMPUTE_QUERY_ID_OFF as i32 }
}

pub fn of(query: &Query) -> QueryId {
    QueryId::from_ne_bytes(query.queryId.to_ne_bytes())
}

/// The id of the statement that this query level belongs to.
pub fn of_statement(root: Root) -> QueryId {
    of(root.outward().last().unwrap_or(root).query())
}

/// Gives the query an id if it has none, unless `compute_query_id` is off.
///
/// # Safety
/// `query` was analyzed from `source`, and is not yet rewritten.
pub unsafe fn compute(query: *mut Query, source: *const c_char) {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: the backend's own state.
            unsafe { pg_sys::query_id_enabled = self.0 }
        }
    }
    // SAFETY: the caller's promise. The flag is how a module asks for ids under `auto`.
    unsafe {
        if (*query).queryId == 0 && !is_forbidden() {
            let _restore = Restore(std::ptr::replace(&raw mut pg_sys::query_id_enabled, true));
            version::jumble(query, source);
        }
    }
}

/// Under `compute_query_id = auto`, makes statements pay for an id only while `is_wanted`.
pub fn compute_while(is_wanted: fn() -> bool) {
    // SAFETY: a backend has one thread.
    unsafe {
        IS_WANTED = is_wanted;
        EARLIER_HOOK = std::ptr::replace(&raw mut pg_sys::post_parse_analyze_hook, Some(after_analysis));
    }
}

unsafe extern "C-unwind" fn after_analysis(state: *mut ParseState, query: *mut Query, jumble: *mut JumbleState) {
    // SAFETY: the parser passes valid nodes, and this frame has nothing to drop. Only utility
    // statements are analyzed in a failed transaction, where the catalogs cannot be read.
    unsafe {
        if let Some(earlier) = EARLIER_HOOK {
            earlier(state, query, jumble);
        }
        if (*query).queryId == 0 && (*query).commandType != pg_sys::CmdType::CMD_UTILITY && !is_forbidden() {
            guard(|| {
                if !pg_sys::IsBinaryUpgrade && IS_WANTED() {
                    compute(query, (*state).p_sourcetext);
                }
            });
        }
    }
}
