//! What the server is doing.

use crate::pg::data::text;
use pgrx::pg_sys;
use std::ffi::CStr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub fn is_preloading() -> bool {
    // SAFETY: reads the process's own state.
    unsafe { pg_sys::process_shared_preload_libraries_in_progress }
}

pub fn is_binary_upgrade() -> bool {
    // SAFETY: set once, when the server starts.
    unsafe { pg_sys::IsBinaryUpgrade }
}

pub fn is_creating_extension() -> bool {
    // SAFETY: reads the backend's state.
    unsafe { pg_sys::creating_extension }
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

/// Raises an error before a recursion would overflow the stack.
pub fn check_stack_depth() {
    // SAFETY: only compares the stack pointer.
    unsafe { pg_sys::check_stack_depth() };
}

pub fn database_id() -> pg_sys::Oid {
    // SAFETY: set once, when the backend starts.
    unsafe { pg_sys::MyDatabaseId }
}

/// Raises an error on a standby and in a read-only transaction.
pub fn require_writable(command: &CStr) {
    // SAFETY: each raises an error or returns.
    unsafe {
        pg_sys::PreventCommandDuringRecovery(command.as_ptr());
        pg_sys::PreventCommandIfReadOnly(command.as_ptr());
    }
}

/// The text of a setting. An unknown name raises an error.
pub fn setting_text(name: &CStr) -> Option<String> {
    // SAFETY: the result is null or a C string, which is copied before the next call.
    unsafe { text::from_c(pg_sys::GetConfigOption(name.as_ptr(), false, false)) }
}

/// The value of a numeric setting, in its base unit.
pub fn setting(name: &CStr) -> f64 {
    setting_text(name).and_then(|text| text.parse().ok()).expect("the setting is a number")
}

/// Leaves the user's seeded `random()` alone.
pub fn random_id() -> i64 {
    let mut bytes = [0; 8];
    // SAFETY: fills the buffer.
    assert!(unsafe { pg_sys::pg_strong_random(bytes.as_mut_ptr().cast(), bytes.len()) }, "no random numbers");
    i64::from_ne_bytes(bytes)
}

/// A number from 0 up to 1, which leaves the user's seeded `random()` alone.
pub fn draw() -> f64 {
    static STATE: AtomicU64 = AtomicU64::new(0);
    if STATE.load(Relaxed) == 0 {
        STATE.store(random_id() as u64, Relaxed);
    }
    (tkhist_core::key::mix(STATE.fetch_add(1, Relaxed)) >> 11) as f64 / (1u64 << 53) as f64
}

/// Microseconds since 2000, as a `timestamptz` has them.
pub fn now() -> i64 {
    // SAFETY: reads the clock.
    unsafe { pg_sys::GetCurrentTimestamp() }
}

pub fn wal_position() -> i64 {
    // SAFETY: reads the server's state.
    unsafe { pg_sys::GetXLogInsertRecPtr() as i64 }
}

/// Runs `body`, and returns what its reads of pages cost by VACUUM's measure.
pub fn vacuum_cost(body: impl FnOnce()) -> f64 {
    struct Stop;
    impl Drop for Stop {
        fn drop(&mut self) {
            // SAFETY: the process's own flag.
            unsafe { pg_sys::VacuumCostActive = false }
        }
    }
    // SAFETY: the process's own variables, which the buffer manager adds to while the flag is set.
    unsafe {
        let _stop = Stop;
        (pg_sys::VacuumCostActive, pg_sys::VacuumCostBalance) = (true, 0);
        body();
        std::ptr::replace(&raw mut pg_sys::VacuumCostBalance, 0).into()
    }
}
