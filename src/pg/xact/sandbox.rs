//! Work that must leave no trace: read-only, silent, rolled back, and stopped at a time limit.

use super::deadline::{self, Deadline, Ending};
use super::subtransaction;
use pgrx::pg_sys::panic::CaughtError;
use pgrx::{PgSqlErrorCode, pg_sys};
use std::cell::Cell;
use std::time::Duration;

thread_local! {
    static IS_INSIDE: Cell<bool> = const { Cell::new(false) };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stopped {
    /// No subtransaction can start here, or there is no snapshot.
    Unavailable,
    Failed,
    Overrun,
}

pub fn is_inside() -> bool {
    IS_INSIDE.get()
}

/// Fails the work if it has come to plan a query: estimates for that could call the same function.
pub fn refuse_planning() {
    if is_inside() {
        pgrx::error!("a function that is run for an estimate cannot plan a query");
    }
}

/// What `body` allocates stays in the caller's memory context. A cancel or a timeout of the
/// statement is raised again, as is a conflict with recovery and a panic.
pub fn run<T>(limit: Duration, body: impl FnOnce() -> T) -> Result<T, Stopped> {
    // SAFETY: the sequence of a PL/pgSQL exception block. The caller's memory context, resource
    // owner and settings are restored on every path, and the rollback restores `XactReadOnly`.
    let (outcome, ending) = unsafe {
        if is_inside() || subtransaction::is_impossible() || !pg_sys::ActiveSnapshotSet() {
            return Err(Stopped::Unavailable);
        }
        let (context, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        let levels = (pg_sys::client_min_messages, pg_sys::log_min_messages);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::CurrentMemoryContext = context;
        pg_sys::XactReadOnly = true;
        pg_sys::client_min_messages = pg_sys::PGERROR as i32;
        pg_sys::log_min_messages = levels.1.max(pg_sys::PGERROR as i32);
        IS_INSIDE.set(true);

        let deadline = Deadline::after(limit);
        let outcome = subtransaction::catch(body);
        let ending = deadline.end();

        IS_INSIDE.set(false);
        pg_sys::RollbackAndReleaseCurrentSubTransaction();
        (pg_sys::client_min_messages, pg_sys::log_min_messages) = levels;
        (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner) = (context, owner);
        (outcome, ending)
    };
    outcome.map_err(|error| {
        let code = match &*error {
            CaughtError::PostgresError(report) | CaughtError::ErrorReport(report) => report.sql_error_code(),
            CaughtError::RustPanic { .. } => error.rethrow(),
        };
        match code {
            PgSqlErrorCode::ERRCODE_QUERY_CANCELED if ending == Ending::Overrun => Stopped::Overrun,
            _ if subtransaction::interrupts_statement(code) => {
                // SAFETY: the backend's own flag. This error answers the cancel that is pending.
                unsafe { pg_sys::QueryCancelPending &= i32::from(code != PgSqlErrorCode::ERRCODE_QUERY_CANCELED) };
                error.rethrow()
            }
            _ => Stopped::Failed,
        }
    })
}

/// Like [`run`], for work that may wait for the disk: it also ends once it has computed for `busy`.
pub fn run_reading<T>(limit: Duration, busy: Duration, body: impl FnOnce() -> T) -> Result<T, Stopped> {
    run(limit, || deadline::watch(i64::MAX, busy, body))
}
