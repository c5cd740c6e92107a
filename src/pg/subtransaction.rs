//! Recovery from errors that must not fail the user's statement.

use pgrx::pg_sys::{self, panic::CaughtError};
use pgrx::{PgSqlErrorCode, PgTryBuilder};
use std::panic::AssertUnwindSafe;

/// Runs `body` in a subtransaction, and returns its error's message if it fails. Cancels,
/// timeouts and conflicts are raised again: they are meant for the statement.
pub fn attempt<T>(body: impl FnOnce() -> T) -> Result<T, String> {
    // SAFETY: the sequence of a PL/pgSQL exception block. The caller's memory context and
    // resource owner outlive the subtransaction and are restored on both paths.
    unsafe {
        if is_impossible() {
            return Err("a subtransaction cannot start during a parallel operation".to_owned());
        }
        let (context, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::CurrentMemoryContext = context;
        let outcome = catch(body);
        match outcome {
            Ok(_) => pg_sys::ReleaseCurrentSubTransaction(),
            Err(_) => pg_sys::RollbackAndReleaseCurrentSubTransaction(),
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
            super::text::decode(report.message().as_bytes())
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
            super::error::Report::warning(format!("tkhist failed at {place}: {}", ereport.message()))
                .detail("PostgreSQL's own estimates are used for the rest of this query.")
                .hint("Please report this as a bug in tkhist.")
                .log();
            None
        }
        Err(error) => error.rethrow(),
    }
}

fn catch<T>(body: impl FnOnce() -> T) -> Result<T, Box<CaughtError>> {
    // Catching first keeps the handler's allocation off the path that succeeds.
    std::panic::catch_unwind(AssertUnwindSafe(body)).or_else(|payload| {
        PgTryBuilder::new(AssertUnwindSafe(|| std::panic::resume_unwind(payload)))
            .catch_others(|error| Err(Box::new(error)))
            .execute()
    })
}

fn interrupts_statement(code: PgSqlErrorCode) -> bool {
    use PgSqlErrorCode::*;
    matches!(
        code,
        ERRCODE_QUERY_CANCELED
            | ERRCODE_LOCK_NOT_AVAILABLE
            | ERRCODE_T_R_DEADLOCK_DETECTED
            | ERRCODE_T_R_SERIALIZATION_FAILURE
    )
}
