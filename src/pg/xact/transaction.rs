//! Snapshots, and the transactions of a background worker.

use crate::pg::data::value::Value;
use crate::pg::entry::guard::catch;
use crate::pg::process::out_of_memory;
use pgrx::{PgSqlErrorCode, pg_sys};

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

pub fn has_snapshot() -> bool {
    // SAFETY: reads the backend's own state.
    unsafe { pg_sys::ActiveSnapshotSet() }
}

/// This transaction's id with its epoch. It gets one if it has none.
pub fn full_id() -> i64 {
    // SAFETY: reads the backend's own state.
    unsafe { pg_sys::GetTopFullTransactionId().value as i64 }
}

/// The id that the next transaction will get.
pub fn next_id() -> u32 {
    // SAFETY: reads the server's state.
    unsafe { pg_sys::ReadNextFullTransactionId() }.value as u32
}

/// Which writers the active snapshot, or else one of this moment, does not see.
pub struct Unseen {
    /// This transaction id and all later ones.
    pub next: u32,
    /// These earlier ones, the oldest first.
    pub running: Vec<u32>,
    /// The snapshot's own transaction, or 0, from this command on.
    pub own_commands: (u32, u32),
}

impl Unseen {
    /// Lists no more than `most` running transactions.
    pub fn current(most: usize) -> Self {
        // SAFETY: reads a snapshot, which lists `xcnt` transactions, and the backend's own state.
        unsafe {
            let snapshot =
                &*if pg_sys::ActiveSnapshotSet() { pg_sys::GetActiveSnapshot() } else { pg_sys::GetLatestSnapshot() };
            let end = snapshot.xmax.into_inner();
            let mut running: Vec<u32> =
                (0..snapshot.xcnt as usize).map(|i| (*snapshot.xip.add(i)).into_inner()).collect();
            // The transaction sees its own work, even where that lies past the snapshot's end.
            let mut released = std::ptr::null_mut();
            let latest = match pg_sys::xactGetCommittedChildren(&mut released) as usize {
                0 => pg_sys::GetCurrentTransactionIdIfAny().into_inner(),
                count => (*released.add(count - 1)).into_inner(),
            };
            let next = if latest != 0 && latest.wrapping_sub(end) as i32 >= 0 { latest.wrapping_add(1) } else { end };
            let is_foreign = |&id: &u32| !pg_sys::TransactionIdIsCurrentTransactionId(id.into());
            running.sort_unstable_by_key(|id| id.wrapping_sub(end));
            let past_end = (0..next.wrapping_sub(end)).map(|i| end.wrapping_add(i));
            Self {
                next,
                running: running.into_iter().chain(past_end.filter(is_foreign)).take(most).collect(),
                own_commands: (pg_sys::GetTopTransactionIdIfAny().into_inner(), snapshot.curcid),
            }
        }
    }
}

pub fn is_read_committed() -> bool {
    // SAFETY: reads the backend's own state.
    unsafe { pg_sys::XactIsoLevel < pg_sys::XACT_REPEATABLE_READ as i32 }
}

/// Whether the server is a standby.
pub fn is_in_recovery() -> bool {
    // SAFETY: reads the server's state.
    unsafe { pg_sys::RecoveryInProgress() }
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

/// Runs `body` in a transaction of its own. Only for a background worker that is outside a
/// transaction, and within [`recover`].
pub fn within<T>(body: impl FnOnce() -> T) -> T {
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
    result
}

/// One transaction of a background worker, which is rolled back after any error.
pub fn run<T>(body: impl FnOnce() -> T) -> Result<T, Failure> {
    recover(|| within(body))
}

/// Catches an error in a background worker, and rolls back the transaction that it left open.
pub fn recover<T>(body: impl FnOnce() -> T) -> Result<T, Failure> {
    use PgSqlErrorCode::*;
    catch(body).map_err(|error| {
        // SAFETY: the recovery of any main loop. A second cancel must not interrupt it.
        unsafe {
            pg_sys::InterruptHoldoffCount += 1;
            pg_sys::AbortOutOfAnyTransaction();
            pg_sys::QueryCancelPending = 0;
            pg_sys::InterruptHoldoffCount -= 1;
        }
        out_of_memory::ensure_reserve();
        let has_yielded =
            matches!(error.code(), ERRCODE_QUERY_CANCELED | ERRCODE_LOCK_NOT_AVAILABLE | ERRCODE_T_R_DEADLOCK_DETECTED);
        Failure { message: error.message(), has_yielded }
    })
}
