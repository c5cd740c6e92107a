//! A `statement_timeout` for part of a statement.

use pgrx::pg_sys;
use std::ffi::c_int;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

// From utils/timeout.h, which pgrx leaves out. They fail only by ending the process.
unsafe extern "C-unwind" {
    fn RegisterTimeout(id: c_int, handler: extern "C" fn()) -> c_int;
    fn enable_timeout_after(id: c_int, milliseconds: c_int);
    fn disable_timeout(id: c_int, keep_indicator: bool);
    fn get_timeout_active(id: c_int) -> bool;
}
const STATEMENT_TIMEOUT: c_int = 3;
/// Any number from `USER_TIMEOUT` up asks for a free id. That is 12 or 13, by major.
const ANY_USER_TIMEOUT: c_int = 20;

static ID: OnceLock<c_int> = OnceLock::new();
static IS_SET: AtomicBool = AtomicBool::new(false);
static HAS_CANCELLED: AtomicBool = AtomicBool::new(false);

/// Runs in the handler of SIGALRM, which then sets the latch.
extern "C" fn cancel() {
    // SAFETY: what the handler of SIGINT does. A cancel that is pending already is someone else's.
    unsafe {
        if (&raw const pg_sys::QueryCancelPending).read_volatile() == 0 {
            HAS_CANCELLED.store(true, SeqCst);
            (&raw mut pg_sys::QueryCancelPending).write_volatile(1);
            (&raw mut pg_sys::InterruptPending).write_volatile(1);
        }
    }
}

pub struct StatementLimit {
    milliseconds: i32,
    had_statement_timeout: bool,
}

impl StatementLimit {
    /// `None` within [`Self::enforce`]: there is one timer.
    pub fn new(milliseconds: i32) -> Option<Self> {
        (!IS_SET.load(SeqCst)).then(|| Self { milliseconds, had_statement_timeout: has_statement_timeout() })
    }

    pub fn milliseconds(&self) -> i32 {
        self.milliseconds
    }

    /// Runs `body`, in which a "query canceled" error is raised once the time is up.
    pub fn enforce<T>(&self, body: impl FnOnce() -> T) -> T {
        struct Timer<'l>(c_int, &'l StatementLimit);
        impl Drop for Timer<'_> {
            fn drop(&mut self) {
                // SAFETY: the id is registered. A cancel of ours that came too late is withdrawn.
                unsafe {
                    disable_timeout(self.0, false);
                    if self.1.was_reached() {
                        pg_sys::QueryCancelPending = 0;
                    }
                }
                IS_SET.store(false, SeqCst);
            }
        }
        HAS_CANCELLED.store(false, SeqCst);
        IS_SET.store(true, SeqCst);
        // SAFETY: the handler only sets flags, and the timer is stopped on every path.
        let _timer = unsafe {
            let id = *ID.get_or_init(|| RegisterTimeout(ANY_USER_TIMEOUT, cancel));
            enable_timeout_after(id, self.milliseconds);
            Timer(id, self)
        };
        body()
    }

    /// Whether a cancel in the last [`Self::enforce`] came from this limit alone.
    pub fn was_reached(&self) -> bool {
        HAS_CANCELLED.load(SeqCst) && self.had_statement_timeout == has_statement_timeout()
    }
}

fn has_statement_timeout() -> bool {
    // SAFETY: reads the backend's own state.
    unsafe { get_timeout_active(STATEMENT_TIMEOUT) }
}
