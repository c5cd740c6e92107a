//! Snapshots, and the transactions of a background worker.

use crate::pg::data::value::Value;
use pgrx::pg_sys::panic::CaughtError;
use pgrx::{PgSqlErrorCode, PgTryBuilder, pg_sys};
use std::panic::AssertUnwindSafe;

/// Keeps a snapshot active until it is dropped.
pub struct Snapshot(());

impl Snapshot {
    /// Under READ COMMITTED the snapshot is new, and else the transaction's. Either way it sees
    /// all that this transaction has written.
    pub fn push() -> Self {
        Self::push_copy(pg_sys::GetTransactionSnapshot)
    }

    /// A new snapshot at any isolation level.
    pub fn push_latest() -> Self {
        Self::push_copy(pg_sys::GetLatestSnapshot)
    }

    fn push_copy(take: unsafe fn() -> pg_sys::Snapshot) -> Self {
        // SAFETY: popped on drop.
        unsafe {
            pg_sys::CommandCounterIncrement();
            pg_sys::PushCopiedSnapshot(take());
            pg_sys::UpdateActiveSnapshotCommandId();
        }
        Self(())
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: this snapshot is the top one. While an error unwinds, the abort pops it instead.
            unsafe { pg_sys::PopActiveSnapshot() }
        }
    }
}

/// The active snapshot, as a `pg_snapshot`.
pub fn active_snapshot() -> Value {
    // SAFETY: the function takes no argument and returns that type.
    unsafe {
        let datum = pg_sys::OidFunctionCall0Coll(pg_sys::F_PG_CURRENT_SNAPSHOT.into(), pg_sys::InvalidOid);
        Value::read(datum, pg_sys::PG_SNAPSHOTOID)
    }
}

pub fn is_read_committed() -> bool {
    // SAFETY: reads the backend's own state.
    unsafe { pg_sys::XactIsoLevel < pg_sys::XACT_REPEATABLE_READ as i32 }
}

/// 1 outside any savepoint.
pub fn depth() -> i32 {
    // SAFETY: reads the backend's own state.
    unsafe { pg_sys::GetCurrentTransactionNestLevel() }
}

pub struct Failure {
    pub message: String,
    /// Whether the transaction was cancelled or gave up on a lock, rather than met a fault.
    pub has_yielded: bool,
}

/// Runs `body` in a transaction of its own, which is rolled back after any error.
/// Only for a background worker that is outside a transaction.
pub fn run<T>(body: impl FnOnce() -> T) -> Result<T, Failure> {
    let attempt = || {
        // SAFETY: no transaction is open.
        unsafe {
            pg_sys::SetCurrentStatementStartTimestamp();
            pg_sys::StartTransactionCommand();
        }
        let result = {
            let _snapshot = Snapshot::push();
            body()
        };
        // SAFETY: ends the transaction that was started above.
        unsafe { pg_sys::CommitTransactionCommand() };
        Ok(result)
    };
    let describe = |error: CaughtError| {
        use PgSqlErrorCode::*;
        let (CaughtError::PostgresError(report)
        | CaughtError::ErrorReport(report)
        | CaughtError::RustPanic { ereport: report, .. }) = &error;
        let has_yielded = matches!(
            report.sql_error_code(),
            ERRCODE_QUERY_CANCELED | ERRCODE_LOCK_NOT_AVAILABLE | ERRCODE_T_R_DEADLOCK_DETECTED
        );
        Err(Failure { message: crate::pg::data::text::decode(report.message().as_bytes()), has_yielded })
    };
    let outcome = PgTryBuilder::new(AssertUnwindSafe(attempt)).catch_others(describe).execute();
    if outcome.is_err() {
        // SAFETY: the recovery of any main loop. A second cancel must not interrupt it.
        unsafe {
            pg_sys::InterruptHoldoffCount += 1;
            pg_sys::AbortOutOfAnyTransaction();
            pg_sys::QueryCancelPending = 0;
            pg_sys::InterruptHoldoffCount -= 1;
        }
    }
    outcome
}
