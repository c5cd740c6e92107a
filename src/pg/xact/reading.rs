//! Recovery from errors in work that only reads and computes, without a subtransaction.
//!
//! Such work can leave behind only what a resource owner tracks, and the locks on buffers. This
//! cleans up after it as PostgreSQL's checkpointer does, which has no transaction either.

use crate::pg::entry::guard::{Error, catch};
use crate::pg::version;
use pgrx::pg_sys::{self, ResourceReleasePhase::*};

/// Proof of being within [`attempt`], at whose end all that was opened is released.
pub struct Reading(());

/// A count of rows that no statement has.
const NO_SPI_CALL: u64 = u64::MAX;

/// `body` must not write, plan or run a statement. An error that is meant for the user's statement
/// is passed on.
pub fn attempt<T>(body: impl FnOnce(&Reading) -> T) -> Result<T, Error> {
    // SAFETY: the backend's own state, which is put back on every path. No caller holds an LWLock.
    unsafe {
        let (context, parent) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        let held_off = (pg_sys::InterruptHoldoffCount, pg_sys::QueryCancelHoldoffCount);
        let owner = pg_sys::ResourceOwnerCreate(parent, c"tkhist".as_ptr());
        pg_sys::CurrentResourceOwner = owner;
        let processed = std::ptr::replace(&raw mut pg_sys::SPI_processed, NO_SPI_CALL);
        let outcome = catch(|| body(&Reading(())));
        // An extension's function in C may run SQL. SPI_connect replaces the count and SPI_finish puts
        // it back, so this shows a connection that an error left open, which only an abort can close.
        let needs_abort = std::ptr::replace(&raw mut pg_sys::SPI_processed, processed) != NO_SPI_CALL;
        (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner) = (context, parent);
        let outcome = match outcome {
            Err(error) if needs_abort || error.is_for_statement() => error.pass_on(),
            outcome => outcome,
        };
        if outcome.is_err() {
            pg_sys::InterruptHoldoffCount += 1;
            pg_sys::LWLockReleaseAll();
            pg_sys::ConditionVariableCancelSleep();
            pg_sys::my_wait_event_info.write(0);
            version::abort_buffer_io();
        }
        for phase in [RESOURCE_RELEASE_BEFORE_LOCKS, RESOURCE_RELEASE_LOCKS, RESOURCE_RELEASE_AFTER_LOCKS] {
            pg_sys::ResourceOwnerRelease(owner, phase, false, false);
        }
        pg_sys::ResourceOwnerDelete(owner);
        (pg_sys::InterruptHoldoffCount, pg_sys::QueryCancelHoldoffCount) = held_off;
        outcome
    }
}

/// Runs `body` without its notices and warnings, which would be about values that the user never asked for.
pub fn silently<T>(body: impl FnOnce() -> T) -> T {
    struct Restore([i32; 2]);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: puts the settings back.
            unsafe { [pg_sys::client_min_messages, pg_sys::log_min_messages] = self.0 };
        }
    }
    // SAFETY: both settings take any level.
    let _restore = unsafe {
        let levels = [pg_sys::client_min_messages, pg_sys::log_min_messages];
        [pg_sys::client_min_messages, pg_sys::log_min_messages] = levels.map(|level| level.max(pg_sys::PGERROR as i32));
        Restore(levels)
    };
    body()
}
