//! Messages to the user: a fact, its consequence and a remedy, as message, detail and hint.

use crate::pg::data::text;
use pgrx::pg_sys::panic::ErrorReport;
use pgrx::{PgLogLevel, PgSqlErrorCode};

#[must_use]
pub struct Report(ErrorReport);

impl Report {
    #[track_caller]
    pub fn new(code: PgSqlErrorCode, message: impl AsRef<str>) -> Self {
        Self(ErrorReport::new(code, server_bytes(message.as_ref()), "tkhist"))
    }

    #[track_caller]
    pub fn invalid_argument(message: impl AsRef<str>) -> Self {
        Self::new(PgSqlErrorCode::ERRCODE_INVALID_PARAMETER_VALUE, message)
    }

    #[track_caller]
    pub fn warning(message: impl AsRef<str>) -> Self {
        Self::new(PgSqlErrorCode::ERRCODE_WARNING, message)
    }

    pub fn detail(self, detail: impl AsRef<str>) -> Self {
        Self(self.0.set_detail(server_bytes(detail.as_ref())))
    }

    pub fn hint(self, hint: impl AsRef<str>) -> Self {
        Self(self.0.set_hint(server_bytes(hint.as_ref())))
    }

    pub fn raise(self) -> ! {
        self.0.report(PgLogLevel::ERROR);
        unreachable!("an ERROR unwinds")
    }

    pub fn warn(self) {
        self.send(PgLogLevel::WARNING);
    }

    pub fn log(self) {
        self.send(PgLogLevel::LOG);
    }

    /// Reporting ends with a check for a cancel, whose error pgrx would not catch.
    fn send(self, level: PgLogLevel) {
        // SAFETY: HOLD_INTERRUPTS and RESUME_INTERRUPTS, around a call that returns.
        unsafe {
            pgrx::pg_sys::InterruptHoldoffCount += 1;
            self.0.report(level);
            pgrx::pg_sys::InterruptHoldoffCount -= 1;
        }
    }
}

fn server_bytes(message: &str) -> String {
    // SAFETY: pgrx takes a `String` but only copies its bytes to `errmsg`, which wants the
    // database's encoding. Nothing reads them as characters.
    unsafe { String::from_utf8_unchecked(text::encode(message)) }
}
