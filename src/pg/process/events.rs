//! Callbacks on what happens in this process. Each lasts as long as the process.

use crate::pg::entry::guard::guard;
use pgrx::pg_sys::{self, Datum, Oid, SubXactEvent, XactEvent};
use std::ffi::c_void;

/// Runs as the process detaches from shared memory. `before_shmem_exit` would upset the cleanup
/// blocks of a command in progress, which expect their own callback to be the latest.
pub fn on_exit(callback: fn()) {
    unsafe extern "C-unwind" fn call(_code: i32, callback: Datum) {
        // SAFETY: the argument is the function that was registered below.
        unsafe { guard(|| std::mem::transmute::<usize, fn()>(callback.value())()) }
    }
    // SAFETY: registers a callback with the argument that it expects.
    unsafe { pg_sys::on_shmem_exit(Some(call), Datum::from(callback as usize)) }
}

/// The callback gets the relation whose cache entry was invalidated, or `None` for all.
pub fn on_relation_change(callback: fn(Option<Oid>)) {
    unsafe extern "C-unwind" fn call(callback: Datum, table: Oid) {
        // SAFETY: the argument is the function that was registered below.
        unsafe {
            let callback = std::mem::transmute::<usize, fn(Option<Oid>)>(callback.value());
            guard(|| callback((table != pg_sys::InvalidOid).then_some(table)));
        }
    }
    // SAFETY: registers a callback with the argument that it expects.
    unsafe { pg_sys::CacheRegisterRelcacheCallback(Some(call), Datum::from(callback as usize)) }
}

/// Runs when the statistics of any column have changed.
pub fn on_analyze(callback: fn()) {
    unsafe extern "C-unwind" fn call(callback: Datum, _cache: i32, _hash: u32) {
        // SAFETY: the argument is the function that was registered below.
        unsafe { guard(|| std::mem::transmute::<usize, fn()>(callback.value())()) }
    }
    let cache = pg_sys::SysCacheIdentifier::STATRELATTINH as i32;
    // SAFETY: registers a callback with the argument that it expects.
    unsafe { pg_sys::CacheRegisterSyscacheCallback(cache, Some(call), Datum::from(callback as usize)) }
}

pub fn on_transaction(callback: fn(XactEvent::Type)) {
    unsafe extern "C-unwind" fn call(event: XactEvent::Type, callback: *mut c_void) {
        // SAFETY: the argument is the function that was registered below.
        unsafe { guard(|| std::mem::transmute::<*mut c_void, fn(XactEvent::Type)>(callback)(event)) }
    }
    // SAFETY: registers a callback with the argument that it expects.
    unsafe { pg_sys::RegisterXactCallback(Some(call), callback as *mut c_void) }
}

pub fn on_savepoint(callback: fn(SubXactEvent::Type)) {
    unsafe extern "C-unwind" fn call(
        event: SubXactEvent::Type,
        _own: pg_sys::SubTransactionId,
        _parent: pg_sys::SubTransactionId,
        callback: *mut c_void,
    ) {
        // SAFETY: the argument is the function that was registered below.
        unsafe { guard(|| std::mem::transmute::<*mut c_void, fn(SubXactEvent::Type)>(callback)(event)) }
    }
    // SAFETY: registers a callback with the argument that it expects.
    unsafe { pg_sys::RegisterSubXactCallback(Some(call), callback as *mut c_void) }
}

/// Whether the event comes after the transaction's work, and not just before its commit.
pub fn ends_transaction(event: XactEvent::Type) -> bool {
    use XactEvent::*;
    !matches!(event, XACT_EVENT_PRE_COMMIT | XACT_EVENT_PARALLEL_PRE_COMMIT | XACT_EVENT_PRE_PREPARE)
}
