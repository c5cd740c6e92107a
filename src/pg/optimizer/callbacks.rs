//! Notice of the end of a planning that an error cut short.

use crate::pg::entry::guard::guard;
use pgrx::pg_sys;
use std::ffi::c_void;

#[repr(C)]
struct OnReset {
    callback: pg_sys::MemoryContextCallback,
    notice: fn(usize),
    argument: usize,
}

/// Calls `notice` when the memory of the current context is freed.
pub fn on_memory_reset(notice: fn(usize), argument: usize) {
    unsafe extern "C-unwind" fn call(record: *mut c_void) {
        // SAFETY: the argument is the record below, whose memory is freed only afterwards.
        unsafe {
            let record = &*record.cast::<OnReset>();
            guard(|| (record.notice)(record.argument));
        }
    }
    // SAFETY: the record lies in the context that it is registered with, as it must.
    unsafe {
        let record = pg_sys::palloc(size_of::<OnReset>()).cast::<OnReset>();
        let callback = pg_sys::MemoryContextCallback { func: Some(call), arg: record.cast(), ..Default::default() };
        record.write(OnReset { callback, notice, argument });
        pg_sys::MemoryContextRegisterResetCallback(pg_sys::CurrentMemoryContext, record.cast());
    }
}
