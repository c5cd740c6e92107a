//! Recovery from errors in work that may do anything, by a subtransaction.
//!
//! Planning uses one only for users' functions. On a standby it makes a conflict with recovery end the
//! session, and its rollback walks all of the transaction's deferred trigger events.

use crate::pg::entry::guard::{Error, catch};
use pgrx::{PgSqlErrorCode, pg_sys};

/// What becomes of the work, and of its locks, if it succeeds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Release,
    RollBack,
}

pub struct Failed {
    pub code: PgSqlErrorCode,
    pub message: String,
}

/// Returns any error, also one that is meant for the statement.
pub fn run<T>(ending: Ending, body: impl FnOnce() -> T) -> Result<T, Error> {
    // SAFETY: the sequence of a PL/pgSQL exception block. The caller's memory context and
    // resource owner outlive the subtransaction and are restored on both paths.
    unsafe {
        let (context, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::CurrentMemoryContext = context;
        let outcome = catch(body);
        match outcome {
            Ok(_) if ending == Ending::Release => pg_sys::ReleaseCurrentSubTransaction(),
            _ => pg_sys::RollbackAndReleaseCurrentSubTransaction(),
        }
        (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner) = (context, owner);
        outcome
    }
}

/// Returns the message if `body` fails. An error that is meant for the statement is passed on.
pub fn attempt<T>(body: impl FnOnce() -> T) -> Result<T, String> {
    attempt_with_code(body).map_err(|failed| failed.message)
}

/// As [`attempt`], for an error that the user is told of.
pub fn attempt_with_code<T>(body: impl FnOnce() -> T) -> Result<T, Failed> {
    attempt_until(Ending::Release, body)
}

/// As [`attempt`], but always rolls back, which releases the locks that `body` took.
pub fn attempt_and_undo<T>(body: impl FnOnce() -> T) -> Result<T, String> {
    attempt_until(Ending::RollBack, body).map_err(|failed| failed.message)
}

fn attempt_until<T>(ending: Ending, body: impl FnOnce() -> T) -> Result<T, Failed> {
    if is_impossible() {
        let message = "a subtransaction cannot start during a parallel operation".to_owned();
        return Err(Failed { code: PgSqlErrorCode::ERRCODE_INVALID_TRANSACTION_STATE, message });
    }
    run(ending, body).map_err(|error| {
        if error.is_for_statement() { error.pass_on() } else { Failed { code: error.code(), message: error.message() } }
    })
}

/// Holds until the current subtransaction ends.
pub fn forbid_writes() {
    assert!(super::transaction::depth() > 1, "a subtransaction is open");
    // SAFETY: the backend's own flag, which the end of a subtransaction restores.
    unsafe { pg_sys::XactReadOnly = true };
}

pub fn is_impossible() -> bool {
    // SAFETY: reads the backend's own state.
    unsafe { pg_sys::IsInParallelMode() }
}
