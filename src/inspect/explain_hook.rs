//! Makes EXPLAIN (VERBOSE) say when tkhist shaped a plan.
//!
//! Like the planner's hooks, this calls onward outside any guard, with nothing to drop.

use crate::pg::entry::guard::guard;
use crate::pg::executor::explain;
use crate::pg::optimizer::query::QueryMark;
use crate::pg::version;
use crate::planner::trace::{self, Detail};
use pgrx::pg_sys::{self, ExplainState};
use std::ffi::{CStr, c_char};

pub(super) const PROPERTY: &CStr = c"Row Estimates";

static mut EARLIER_HOOK: pg_sys::ExplainOneQuery_hook_type = None;

pub fn install() {
    // SAFETY: a backend has one thread.
    unsafe { EARLIER_HOOK = std::ptr::replace(&raw mut pg_sys::ExplainOneQuery_hook, Some(explain_query)) };
}

unsafe extern "C-unwind" fn explain_query(
    query: *mut pg_sys::Query,
    cursor_options: i32,
    into: *mut pg_sys::IntoClause,
    state: *mut ExplainState,
    source: *const c_char,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
) {
    // SAFETY: EXPLAIN passes valid nodes, which go on unchanged.
    unsafe {
        let traced = guard(|| {
            #[cfg(feature = "pg18")]
            if super::explain_option::start_if_asked(&*query, state) {
                return None;
            }
            (*state).verbose.then(|| trace::start(QueryMark::new(query), Detail::WhetherServed))
        });
        match EARLIER_HOOK {
            Some(earlier) => earlier(query, cursor_options, into, state, source, parameters, environment),
            None => version::plan_and_explain(query, cursor_options, into, state, source, parameters, environment),
        }
        guard(|| {
            if traced.and_then(trace::take).is_some_and(|trace| trace.has_served) {
                explain::add_to_last_query(state, PROPERTY, c"tkhist");
            }
        });
    }
}
