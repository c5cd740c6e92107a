//! A `statement_timeout` for part of a statement, on PostgreSQL's own timer for that.

use crate::pg::entry::guard::catch;
use pgrx::{PgSqlErrorCode, pg_sys};
use std::ffi::c_int;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

// pgrx leaves these out. They raise no error.
unsafe extern "C-unwind" {
    fn enable_timeout_at(id: c_int, end: pg_sys::TimestampTz);
    fn disable_timeout(id: c_int, keep_indicator: bool);
    fn get_timeout_active(id: c_int) -> bool;
    fn get_timeout_indicator(id: c_int, reset: bool) -> bool;
    fn get_timeout_finish_time(id: c_int) -> pg_sys::TimestampTz;
}
const STATEMENT_TIMEOUT: c_int = 3;

static IS_ENFORCED: AtomicBool = AtomicBool::new(false);

pub struct StatementLimit {
    milliseconds: i32,
}

impl StatementLimit {
    /// `None` within [`Self::enforce`].
    pub fn new(milliseconds: i32) -> Option<Self> {
        (!IS_ENFORCED.load(Relaxed)).then_some(Self { milliseconds })
    }

    pub fn milliseconds(&self) -> i32 {
        self.milliseconds
    }

    /// Runs `body`, in which a statement timeout is raised once the time is up. `was_reached` then
    /// tells that error from a cancel, and from the user's own timeout, which stays in force.
    pub fn enforce<T>(&self, was_reached: &mut bool, body: impl FnOnce() -> T) -> T {
        // SAFETY: the backend's own timer, which is set as it was on every path.
        unsafe {
            let end = pg_sys::GetCurrentTimestamp() + i64::from(self.milliseconds) * 1000;
            let users_end = get_timeout_active(STATEMENT_TIMEOUT).then(|| get_timeout_finish_time(STATEMENT_TIMEOUT));
            // If the user's timeout fired before this check, the check raises it.
            pg_sys::check_for_interrupts!();
            let is_first = users_end.is_none_or(|users_end| end < users_end);
            if is_first {
                enable_timeout_at(STATEMENT_TIMEOUT, end);
            }
            IS_ENFORCED.store(true, Relaxed);
            let outcome = catch(body);
            IS_ENFORCED.store(false, Relaxed);
            if is_first {
                let has_fired = !get_timeout_active(STATEMENT_TIMEOUT);
                disable_timeout(STATEMENT_TIMEOUT, true);
                // Raising the timeout clears the indicator. One that came too late is raised and dropped here.
                let is_late = get_timeout_indicator(STATEMENT_TIMEOUT, false);
                let late = if is_late {
                    catch(|| {
                        pg_sys::check_for_interrupts!();
                    })
                    .err()
                } else {
                    None
                };
                *was_reached = has_fired && !is_late;
                users_end.inspect(|&users_end| enable_timeout_at(STATEMENT_TIMEOUT, users_end));
                if let Some(other) = late.filter(|error| error.code() != PgSqlErrorCode::ERRCODE_QUERY_CANCELED) {
                    other.pass_on();
                }
            }
            outcome.unwrap_or_else(|error| error.pass_on())
        }
    }
}
