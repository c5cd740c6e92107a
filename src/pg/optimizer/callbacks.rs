//! Notice of the end of a planning that an error cut short.

use super::query::Root;
use pgrx::{pg_guard, pg_sys};
use std::ffi::c_void;

#[repr(C)]
struct OnReset {
    callback: pg_sys::MemoryContextCallback,
    notice: fn(usize),
    argument: usize,
}

/// Calls `notice` when the memory of the level is freed, or else that of the current context.
pub fn on_memory_reset(level: Option<Root>, notice: fn(usize), argument: usize) {
    #[pg_guard]
    unsafe extern "C-unwind" fn call(record: *mut c_void) {
        // SAFETY: the argument is the record below, whose memory is freed only afterwards.
        let record = unsafe { &*record.cast::<OnReset>() };
        (record.notice)(record.argument);
    }
    // SAFETY: the record lies in the context that it is registered with, as it must.
    unsafe {
        let context = level.map_or(pg_sys::CurrentMemoryContext, |level| level.info().planner_cxt);
        let record = pg_sys::MemoryContextAlloc(context, size_of::<OnReset>()).cast::<OnReset>();
        let callback = pg_sys::MemoryContextCallback { func: Some(call), arg: record.cast(), ..Default::default() };
        record.write(OnReset { callback, notice, argument });
        pg_sys::MemoryContextRegisterResetCallback(context, record.cast());
    }
}

/// Calls `notice` after every transaction.
pub fn on_transaction_end(notice: fn()) {
    #[pg_guard]
    unsafe extern "C-unwind" fn call(event: pg_sys::XactEvent::Type, notice: *mut c_void) {
        use pg_sys::XactEvent::*;
        if !matches!(event, XACT_EVENT_PRE_COMMIT | XACT_EVENT_PARALLEL_PRE_COMMIT | XACT_EVENT_PRE_PREPARE) {
            // SAFETY: the argument is the function registered below.
            unsafe { std::mem::transmute::<*mut c_void, fn()>(notice)() };
        }
    }
    // SAFETY: both functions live as long as the process.
    unsafe { pg_sys::RegisterXactCallback(Some(call), notice as *mut c_void) };
}
