//! Recovery from errors that must not fail the user's statement.

use pgrx::pg_sys;
use pgrx::pg_sys::panic::{CaughtError, ErrorReportWithLevel};
use pgrx::{PgLogLevel, PgSqlErrorCode, PgTryBuilder};
use std::panic::AssertUnwindSafe;

pub struct Failed {
    pub code: PgSqlErrorCode,
    pub message: String,
}

/// Runs `body` in a subtransaction, and returns its error's message if it fails. Cancels,
/// timeouts and conflicts are raised again: they are meant for the statement.
pub fn attempt<T>(body: impl FnOnce() -> T) -> Result<T, String> {
    run(true, body).map_err(|failed| failed.message)
}

/// As [`attempt`], for an error that is passed on to the user.
pub fn attempt_with_code<T>(body: impl FnOnce() -> T) -> Result<T, Failed> {
    run(true, body)
}

/// Holds until the current subtransaction ends.
pub fn forbid_writes() {
    // SAFETY: the backend's own flag, which the end of a subtransaction restores.
    unsafe { pg_sys::XactReadOnly = true };
}

/// As [`attempt`], but always rolls back, which releases the locks that `body` took.
pub fn attempt_and_undo<T>(body: impl FnOnce() -> T) -> Result<T, String> {
    run(false, body).map_err(|failed| failed.message)
}

fn run<T>(keeps_work: bool, body: impl FnOnce() -> T) -> Result<T, Failed> {
    // SAFETY: the sequence of a PL/pgSQL exception block. The caller's memory context and
    // resource owner outlive the subtransaction and are restored on both paths.
    unsafe {
        if is_impossible() {
            let message = "a subtransaction cannot start during a parallel operation".to_owned();
            return Err(Failed { code: PgSqlErrorCode::ERRCODE_INVALID_TRANSACTION_STATE, message });
        }
        let (context, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::CurrentMemoryContext = context;
        let outcome = catch(body);
        match outcome {
            Ok(_) if keeps_work => pg_sys::ReleaseCurrentSubTransaction(),
            _ => pg_sys::RollbackAndReleaseCurrentSubTransaction(),
        }
        pg_sys::CurrentMemoryContext = context;
        pg_sys::CurrentResourceOwner = owner;
        outcome.map_err(|error| {
            let (CaughtError::PostgresError(report)
            | CaughtError::ErrorReport(report)
            | CaughtError::RustPanic { ereport: report, .. }) = &*error;
            if interrupts_statement(report.sql_error_code()) {
                error.rethrow();
            }
            Failed {
                code: report.sql_error_code(),
                message: crate::pg::data::text::decode(report.message().as_bytes()),
            }
        })
    }
}

pub fn is_impossible() -> bool {
    // SAFETY: reads the backend's own state.
    unsafe { pg_sys::IsInParallelMode() }
}

/// Runs `body`, and returns `None` if Rust code in it panics. Errors that PostgreSQL raises pass
/// through, since only an abort cleans up after them.
pub fn contain_panic<T>(body: impl FnOnce() -> T) -> Option<T> {
    match catch(body).map_err(|error| *error) {
        Ok(result) => Some(result),
        Err(CaughtError::RustPanic { ereport, .. }) => {
            let place = format!("{}:{}", ereport.file(), ereport.line_number());
            crate::pg::entry::error::Report::warning(format!("tkhist failed at {place}: {}", ereport.message()))
                .detail("PostgreSQL's own estimates are used for the rest of this query.")
                .hint("Please report this as a bug in tkhist.")
                .log();
            None
        }
        Err(error) => error.rethrow(),
    }
}

/// Stands between PostgreSQL and Rust code that it calls. Unlike pgrx's guard, it raises an error
/// of PostgreSQL's again as it was: with any SQLSTATE, its context and its encoding.
///
/// # Safety
/// The frames between this and PostgreSQL have nothing to drop, and the current memory context
/// outlives the call.
pub unsafe fn guard<T>(body: impl FnOnce() -> T) -> T {
    struct Latest {
        context: pg_sys::MemoryContext,
        error: *mut pg_sys::ErrorData,
    }
    unsafe extern "C-unwind" {
        // Declared again without pgrx's guard, which must not run while an error is being raised.
        fn CopyErrorData() -> *mut pg_sys::ErrorData;
        fn FreeErrorData(error: *mut pg_sys::ErrorData);
        fn ThrowErrorData(error: *mut pg_sys::ErrorData);
    }
    // Runs for each message, once the callbacks further in have added their context.
    unsafe extern "C-unwind" fn keep_copy(latest: *mut std::ffi::c_void) {
        // SAFETY: the argument is the `Latest` below, and the copy is made outside the error's context.
        unsafe {
            let latest = latest.cast::<Latest>();
            let context = std::ptr::replace(&raw mut pg_sys::CurrentMemoryContext, (*latest).context);
            let mut spare = CopyErrorData();
            if (*spare).elevel == PgLogLevel::ERROR as i32 {
                spare = std::ptr::replace(&raw mut (*latest).error, spare);
            }
            if !spare.is_null() {
                FreeErrorData(spare);
            }
            pg_sys::CurrentMemoryContext = context;
        }
    }
    // SAFETY: the callback is off the stack before its frame ends, and the caller's promise lets an
    // error be raised from here.
    unsafe {
        let mut latest = Latest { context: pg_sys::CurrentMemoryContext, error: std::ptr::null_mut() };
        let (latest, previous) = (&raw mut latest, pg_sys::error_context_stack);
        let mut callback = pg_sys::ErrorContextCallback { previous, callback: Some(keep_copy), arg: latest.cast() };
        pg_sys::error_context_stack = &raw mut callback;
        let outcome = catch(body);
        pg_sys::error_context_stack = previous;
        let error = match outcome {
            Ok(result) => return result,
            Err(error) => error,
        };
        let original = (*latest).error;
        let is_original = |report: &ErrorReportWithLevel| {
            original.as_ref().is_some_and(|original| original.lineno as u32 == report.line_number())
        };
        if matches!(&*error, CaughtError::PostgresError(report) if is_original(report)) {
            drop(error);
            ThrowErrorData(original);
            unreachable!("an ERROR does not return");
        }
        pg_sys::panic::pgrx_extern_c_guard(|| (*error).rethrow())
    }
}

pub(super) fn catch<T>(body: impl FnOnce() -> T) -> Result<T, Box<CaughtError>> {
    // Catching first keeps the handler's allocation off the path that succeeds.
    std::panic::catch_unwind(AssertUnwindSafe(body)).or_else(|payload| {
        PgTryBuilder::new(AssertUnwindSafe(|| std::panic::resume_unwind(payload)))
            .catch_others(|error| Err(Box::new(error)))
            .execute()
    })
}

pub(super) fn interrupts_statement(code: PgSqlErrorCode) -> bool {
    use PgSqlErrorCode::*;
    matches!(
        code,
        ERRCODE_QUERY_CANCELED
            | ERRCODE_LOCK_NOT_AVAILABLE
            | ERRCODE_T_R_DEADLOCK_DETECTED
            | ERRCODE_T_R_SERIALIZATION_FAILURE
    )
}
