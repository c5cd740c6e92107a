//! What the server is doing.

use pgrx::pg_sys;
use std::ffi::CStr;

pub fn is_preloading() -> bool {
    // SAFETY: reads the process's own state.
    unsafe { pg_sys::process_shared_preload_libraries_in_progress }
}

pub fn is_binary_upgrade() -> bool {
    // SAFETY: set once, when the server starts.
    unsafe { pg_sys::IsBinaryUpgrade }
}

pub fn process_id() -> i32 {
    // SAFETY: set once, when the backend starts.
    unsafe { pg_sys::MyProcPid }
}

/// Makes an unknown setting under this prefix an error.
pub fn reserve_settings(prefix: &CStr) {
    // SAFETY: the prefix is copied.
    unsafe { pg_sys::MarkGUCPrefixReserved(prefix.as_ptr()) };
}
