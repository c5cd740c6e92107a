//! PostgreSQL's timeouts, which pgrx leaves out.

use std::ffi::c_int;
use std::sync::OnceLock;

// They fail only by ending the process.
unsafe extern "C-unwind" {
    fn RegisterTimeout(id: c_int, handler: extern "C" fn()) -> c_int;
    fn enable_timeout_after(id: c_int, milliseconds: c_int);
    fn enable_timeout_every(id: c_int, first: pgrx::pg_sys::TimestampTz, milliseconds: c_int);
    fn disable_timeout(id: c_int, keep_indicator: bool);
    fn get_timeout_active(id: c_int) -> bool;
}
const STATEMENT_TIMEOUT: c_int = 3;
/// Any number from `USER_TIMEOUT` up asks for a free id. That is 12 or 13, by major.
const ANY_USER_TIMEOUT: c_int = 20;

pub struct Timer {
    id: OnceLock<c_int>,
    handler: extern "C" fn(),
}

impl Timer {
    /// # Safety
    /// `handler` is safe to run in the handler of SIGALRM, which then sets the latch.
    pub const unsafe fn new(handler: extern "C" fn()) -> Self {
        Self { id: OnceLock::new(), handler }
    }

    fn id(&self) -> c_int {
        // SAFETY: the handler lives as long as the process.
        *self.id.get_or_init(|| unsafe { RegisterTimeout(ANY_USER_TIMEOUT, self.handler) })
    }

    pub fn start(&self, milliseconds: i32) {
        // SAFETY: the id is registered.
        unsafe { enable_timeout_after(self.id(), milliseconds) };
    }

    pub fn repeat(&self, milliseconds: i32) {
        // SAFETY: the id is registered.
        unsafe {
            let first = pgrx::pg_sys::GetCurrentTimestamp() + i64::from(milliseconds) * 1000;
            enable_timeout_every(self.id(), first, milliseconds);
        }
    }

    pub fn stop(&self) {
        // SAFETY: the id is registered.
        self.id.get().inspect(|&&id| unsafe { disable_timeout(id, false) });
    }
}

pub fn has_statement_timeout() -> bool {
    // SAFETY: reads the backend's own state.
    unsafe { get_timeout_active(STATEMENT_TIMEOUT) }
}
