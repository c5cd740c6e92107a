//! Interrupts work that overruns a time limit, and tells that from a user's cancel.
//!
//! The only interrupt that any code answers with an error is a cancel, so the timer raises one.
//! From then on SIGINT, which also carries `statement_timeout`, is noted apart so that none is lost.

use crate::pg::probe::pages_read;
use crate::pg::process::timer::Timer;
use pgrx::pg_sys;
use std::ffi::c_int;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::time::Duration;

const SIGINT: c_int = pg_sys::SIGINT as c_int;

/// Room for a `struct sigaction`, which is only saved and put back.
type Action = [u64; 32];

unsafe extern "C" {
    fn sigaction(signal: c_int, new: *const Action, old: *mut Action) -> c_int;
    fn signal(signal: c_int, handler: unsafe extern "C" fn(c_int)) -> usize;
    fn raise(signal: c_int) -> c_int;
    /// The processor time of this process, in microseconds.
    fn clock() -> std::ffi::c_long;
}

// SAFETY: the handler does only what a signal handler may.
static TIMER: Timer = unsafe { Timer::new(on_timeout) };
// SAFETY: as above.
static TICKS: Timer = unsafe { Timer::new(on_tick) };
static LAST_PAGE: AtomicI64 = AtomicI64::new(i64::MAX);
/// The greatest value unless something is watched.
static LAST_CLOCK: AtomicI64 = AtomicI64::new(i64::MAX);
static HAS_FIRED: AtomicBool = AtomicBool::new(false);
static IS_CANCELLED: AtomicBool = AtomicBool::new(false);
static mut EARLIER_ACTION: Action = [0; 32];

/// Microseconds of computing, less what it may take to bring the pages that were read into memory.
fn computed() -> i64 {
    const PER_PAGE: i64 = 25;
    // SAFETY: reads a clock.
    let all = unsafe { clock() };
    all - PER_PAGE * pages_read()
}

extern "C" fn on_tick() {
    if pages_read() > LAST_PAGE.load(SeqCst) || computed() > LAST_CLOCK.load(SeqCst) {
        on_timeout();
    }
}

extern "C" fn on_timeout() {
    if HAS_FIRED.load(SeqCst) {
        return;
    }
    // SAFETY: runs as a signal handler, and does only what one may.
    unsafe {
        sigaction(SIGINT, std::ptr::null(), &raw mut EARLIER_ACTION);
        signal(SIGINT, on_cancel);
        if (&raw const pg_sys::QueryCancelPending).read_volatile() != 0 {
            IS_CANCELLED.store(true, SeqCst);
        }
        HAS_FIRED.store(true, SeqCst);
        interrupt();
    }
}

unsafe extern "C" fn on_cancel(_signal: c_int) {
    IS_CANCELLED.store(true, SeqCst);
    interrupt();
}

fn interrupt() {
    // SAFETY: flags that are meant to be set by signal handlers. The timer's own sets the latch.
    unsafe {
        (&raw mut pg_sys::QueryCancelPending).write_volatile(1);
        (&raw mut pg_sys::InterruptPending).write_volatile(1);
    }
}

/// Only one may run at a time.
pub struct Deadline(());

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    InTime,
    Overrun,
    /// Overrun, and cancelled in earnest too. That cancel is pending again.
    Cancelled,
}

impl Deadline {
    pub fn after(limit: Duration) -> Self {
        TIMER.start(limit.as_micros().div_ceil(1000).clamp(1, 1 << 30) as c_int);
        Self(())
    }

    pub fn end(self) -> Ending {
        // SAFETY: once the timer is off, only `on_cancel` sets the flag, and it leaves a note.
        unsafe {
            TIMER.stop();
            TICKS.stop();
            [&LAST_PAGE, &LAST_CLOCK].iter().for_each(|last| last.store(i64::MAX, SeqCst));
            if !HAS_FIRED.swap(false, SeqCst) {
                return Ending::InTime;
            }
            (&raw mut pg_sys::QueryCancelPending).write_volatile(0);
            sigaction(SIGINT, &raw const EARLIER_ACTION, std::ptr::null_mut());
            if !IS_CANCELLED.swap(false, SeqCst) {
                return Ending::Overrun;
            }
            raise(SIGINT);
        }
        Ending::Cancelled
    }
}

/// Brings the running deadline forward to when the backend has read `last_page` pages in all, or
/// `work` has computed for `limit`. It is for a call that cannot be told where to stop. Unlike the
/// time on a clock, neither depends on how busy the machine is.
pub fn watch<T>(last_page: i64, limit: Duration, work: impl FnOnce() -> T) -> T {
    let last_clock = computed() + limit.as_micros() as i64;
    let outer = [LAST_PAGE.fetch_min(last_page, SeqCst), LAST_CLOCK.fetch_min(last_clock, SeqCst)];
    let is_outermost = outer[1] == i64::MAX;
    if is_outermost {
        TICKS.repeat(1);
    }
    let outcome = work();
    if is_outermost {
        TICKS.stop();
    }
    LAST_PAGE.store(outer[0], SeqCst);
    LAST_CLOCK.store(outer[1], SeqCst);
    outcome
}
