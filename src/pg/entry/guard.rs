//! How errors cross between PostgreSQL and Rust.
//!
//! pgrx turns an error of PostgreSQL's into a panic, so that Rust's values are dropped. But it keeps
//! only part of the error. So [`guard`], which stands at each entry from C, has an error context
//! callback copy every error as it is raised, and raises the last copy again once the panic arrives.

use crate::pg::data::text;
use crate::pg::entry::error::Report;
use crate::pg::process::out_of_memory::{self, Shortage};
use pgrx::pg_sys::panic::{CaughtError, ErrorReportWithLevel};
use pgrx::pg_sys::{self, ErrorData};
use pgrx::{PgSqlErrorCode, PgTryBuilder};
use std::any::Any;
use std::ffi::c_void;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

// Declared again without pgrx's guard: these run while an error is being raised, or raise one.
unsafe extern "C-unwind" {
    fn geterrcode() -> i32;
    fn CopyErrorData() -> *mut ErrorData;
    fn FreeErrorData(error: *mut ErrorData);
    fn ThrowErrorData(error: *mut ErrorData);
}

/// An error of PostgreSQL's or of tkhist's, or a panic, on its way out.
pub struct Error(Box<dyn Any + Send>);

impl Error {
    fn report(&self) -> Option<&ErrorReportWithLevel> {
        match self.0.downcast_ref() {
            Some(CaughtError::PostgresError(report) | CaughtError::ErrorReport(report)) => Some(report),
            _ => self.0.downcast_ref(),
        }
    }

    pub fn code(&self) -> PgSqlErrorCode {
        match self.report() {
            Some(report) => report.sql_error_code(),
            None if self.0.is::<Shortage>() => PgSqlErrorCode::ERRCODE_OUT_OF_MEMORY,
            None => PgSqlErrorCode::ERRCODE_INTERNAL_ERROR,
        }
    }

    pub fn message(&self) -> String {
        let of_panic = || self.0.downcast_ref::<String>().map(String::as_str).or(self.0.downcast_ref().copied());
        let message = self.report().map(ErrorReportWithLevel::message).or_else(of_panic);
        text::decode(message.unwrap_or("out of memory").as_bytes())
    }

    /// Whether Rust code panicked.
    pub fn is_bug(&self) -> bool {
        self.report().is_none() && !self.0.is::<Shortage>()
    }

    /// Whether it says nothing about the work that met it, and must end the user's statement: a
    /// cancel, a timeout, a conflict with another session or with recovery, or a lack of memory.
    pub fn is_for_statement(&self) -> bool {
        use PgSqlErrorCode::*;
        matches!(
            self.code(),
            ERRCODE_QUERY_CANCELED
                | ERRCODE_LOCK_NOT_AVAILABLE
                | ERRCODE_T_R_DEADLOCK_DETECTED
                | ERRCODE_T_R_SERIALIZATION_FAILURE
                | ERRCODE_OUT_OF_MEMORY
        )
    }

    /// The user gets it as it was raised.
    pub fn pass_on(self) -> ! {
        resume_unwind(self.0)
    }
}

/// Whoever catches an error of PostgreSQL's must clean up after it, or pass it on.
pub(in crate::pg) fn catch<T>(body: impl FnOnce() -> T) -> Result<T, Error> {
    // SAFETY: the backend's own state. If memory ends while pgrx catches an error, it leaves both
    // pointing into frames that are gone.
    unsafe {
        let stacks = (pg_sys::PG_exception_stack, pg_sys::error_context_stack);
        catch_unwind(AssertUnwindSafe(body)).map_err(|payload| {
            (pg_sys::PG_exception_stack, pg_sys::error_context_stack) = stacks;
            Error(payload)
        })
    }
}

/// Runs a part of planning, and returns `None` if Rust code in it panics. Errors pass through.
pub fn contain_panic<T>(body: impl FnOnce() -> T) -> Option<T> {
    let error = match catch(body) {
        Ok(result) => return Some(result),
        Err(error) if error.is_bug() => error,
        Err(error) => error.pass_on(),
    };
    // Only pgrx knows where the panic was.
    let log = |caught| {
        if let CaughtError::RustPanic { ereport: panic, .. } = caught {
            Report::warning(format!("tkhist failed at {}:{}: {}", panic.file(), panic.line_number(), panic.message()))
                .detail("PostgreSQL's own estimates are used for the rest of this query.")
                .hint("Please report this as a bug in tkhist.")
                .log();
        }
    };
    PgTryBuilder::new(AssertUnwindSafe(|| error.pass_on())).catch_others(log).execute();
    None
}

/// Calls `callback` with `argument` for each message that is reported while `body` runs.
///
/// # Safety
/// The callback can be called with that argument, and does not unwind.
pub(in crate::pg) unsafe fn with_error_callback<T>(
    callback: unsafe extern "C-unwind" fn(*mut c_void),
    argument: *mut c_void,
    body: impl FnOnce() -> T,
) -> Result<T, Error> {
    // SAFETY: the entry is off the stack before its frame ends.
    unsafe {
        let previous = pg_sys::error_context_stack;
        let mut entry = pg_sys::ErrorContextCallback { previous, callback: Some(callback), arg: argument };
        pg_sys::error_context_stack = &raw mut entry;
        let outcome = catch(body);
        pg_sys::error_context_stack = previous;
        outcome
    }
}

struct Latest {
    context: pg_sys::MemoryContext,
    error: *mut ErrorData,
    has_run_out: bool,
}

/// Stands between PostgreSQL and Rust code that it calls, and turns what unwinds into an ERROR.
///
/// # Safety
/// The frames between this and PostgreSQL have nothing to drop, and the current memory context
/// outlives the call.
pub unsafe fn guard<T>(body: impl FnOnce() -> T) -> T {
    // SAFETY: the callback gets the `Latest` that it expects, and the caller's promise lets an error
    // be raised from here.
    unsafe {
        let mut latest =
            Latest { context: pg_sys::CurrentMemoryContext, error: std::ptr::null_mut(), has_run_out: false };
        match with_error_callback(keep_copy, (&raw mut latest).cast(), body) {
            Ok(result) => result,
            Err(error) => raise(error, latest.error),
        }
    }
}

/// # Safety
/// As for [`guard`]. `latest` is null, or the copy of the last error that PostgreSQL raised.
#[cold]
unsafe fn raise(error: Error, latest: *mut ErrorData) -> ! {
    // SAFETY: the caller's promise, and `error` is gone before each jump.
    unsafe {
        if error.code() == PgSqlErrorCode::ERRCODE_OUT_OF_MEMORY && latest.is_null() || error.0.is::<Shortage>() {
            drop(error);
            out_of_memory::raise()
        }
        if matches!(error.0.downcast_ref(), Some(CaughtError::PostgresError(_))) && !latest.is_null() {
            drop(error);
            ThrowErrorData(latest);
            unreachable!("an ERROR does not return");
        }
        // pgrx would abort if it found no memory for the message.
        out_of_memory::release_reserve();
        pg_sys::panic::pgrx_extern_c_guard(|| error.pass_on())
    }
}

/// Runs for each message, once the callbacks further in have added their context.
unsafe extern "C-unwind" fn keep_copy(latest: *mut c_void) {
    // SAFETY: the argument is a guard's `Latest`, and the copy is made outside the error's context.
    unsafe {
        let latest = latest.cast::<Latest>();
        if geterrcode() == PgSqlErrorCode::ERRCODE_OUT_OF_MEMORY as i32 {
            (*latest).error = std::ptr::null_mut();
            // pgrx is about to copy the error. Each time that fails it tries again, up to a PANIC.
            if std::mem::replace(&mut (*latest).has_run_out, true) && !out_of_memory::ensure_reserve() {
                pg_sys::error_context_stack = std::ptr::null_mut();
                out_of_memory::end_session();
            }
            return out_of_memory::release_reserve();
        }
        let context = std::ptr::replace(&raw mut pg_sys::CurrentMemoryContext, (*latest).context);
        let mut spare = CopyErrorData();
        if (*spare).elevel == pg_sys::PGERROR as i32 {
            spare = std::ptr::replace(&raw mut (*latest).error, spare);
        }
        if !spare.is_null() {
            FreeErrorData(spare);
        }
        pg_sys::CurrentMemoryContext = context;
    }
}
