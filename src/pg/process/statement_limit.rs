//! A `statement_timeout` for part of a statement.

use super::timer::{Timer, has_statement_timeout};
use pgrx::pg_sys;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

// SAFETY: the handler only sets flags.
static TIMER: Timer = unsafe { Timer::new(cancel) };
static IS_SET: AtomicBool = AtomicBool::new(false);
static HAS_CANCELLED: AtomicBool = AtomicBool::new(false);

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
        struct Running<'l>(&'l StatementLimit);
        impl Drop for Running<'_> {
            fn drop(&mut self) {
                TIMER.stop();
                if self.0.was_reached() {
                    // SAFETY: the backend's own flag. A cancel of ours that came too late is withdrawn.
                    unsafe { pg_sys::QueryCancelPending = 0 };
                }
                IS_SET.store(false, SeqCst);
            }
        }
        HAS_CANCELLED.store(false, SeqCst);
        IS_SET.store(true, SeqCst);
        TIMER.start(self.milliseconds);
        let _running = Running(self);
        body()
    }

    /// Whether a cancel in the last [`Self::enforce`] came from this limit alone.
    pub fn was_reached(&self) -> bool {
        HAS_CANCELLED.load(SeqCst) && self.had_statement_timeout == has_statement_timeout()
    }
}
