//! Plans that the plan cache may use once, because they rest on what was true just then.
//!
//! The planner is not told whether its plan will be cached. So the plan is made to depend on a
//! function that does not exist, and that function is announced as changed, in this backend alone,
//! when the plan starts to run.

use super::query::Root;
use crate::pg::entry::guard::guard;
use crate::pg::nodes::list;
use pgrx::pg_sys;

const CACHE: i32 = pg_sys::SysCacheIdentifier::PROCOID as i32;
/// A real function with this hash only has its plans made again.
const MARK: u32 = u32::from_be_bytes(*b"tkhi");

static mut EARLIER_HOOK: pg_sys::ExecutorStart_hook_type = None;

pub fn install() {
    // SAFETY: a backend has one thread.
    unsafe { EARLIER_HOOK = std::ptr::replace(&raw mut pg_sys::ExecutorStart_hook, Some(start_executor)) };
}

pub fn mark(root: Root) {
    // SAFETY: adds a node to the statement's list, in its memory.
    unsafe {
        let items = &raw mut (*root.info().glob).invalItems;
        if !is_marked(*items) {
            root.memory().run(|| {
                let item = pg_sys::palloc0(size_of::<pg_sys::PlanInvalItem>()).cast::<pg_sys::PlanInvalItem>();
                ((*item).type_, (*item).cacheId, (*item).hashValue) = (pg_sys::NodeTag::T_PlanInvalItem, CACHE, MARK);
                *items = pg_sys::lappend(*items, item.cast());
            });
        }
    }
}

/// # Safety
/// `items` is a list of `PlanInvalItem`s.
unsafe fn is_marked(items: *mut pg_sys::List) -> bool {
    // SAFETY: the caller's promise.
    unsafe { list::refs::<pg_sys::PlanInvalItem>(items) }.any(|item| (item.cacheId, item.hashValue) == (CACHE, MARK))
}

unsafe extern "C-unwind" fn start_executor(query: *mut pg_sys::QueryDesc, flags: i32) {
    unsafe extern "C-unwind" {
        fn standard_ExecutorStart(query: *mut pg_sys::QueryDesc, flags: i32);
    }
    // SAFETY: the executor passes a valid query, which goes on from a frame with nothing to drop.
    // An invalid plan runs to its end, as after any DDL.
    unsafe {
        if is_marked((*(*query).plannedstmt).invalItems) {
            guard(|| pg_sys::CallSyscacheCallbacks(CACHE, MARK));
        }
        EARLIER_HOOK.unwrap_or(standard_ExecutorStart)(query, flags);
    }
}
