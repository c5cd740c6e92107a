//! Tells the rows that a build saw from those written since. This is part of the stored format.

use crate::pg::schema::relation::Writer;
use pgrx::pg_sys;
use serde::{Deserialize, Serialize};

/// The oldest are kept: they are the ones that may be writing much.
const MOST_RUNNING: usize = 8;

/// A snapshot, cut down to a fixed size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Horizon {
    /// Transactions from this one on were not seen.
    next: u32,
    /// Nor were these earlier ones. 0 fills the rest.
    running: [u32; MOST_RUNNING],
    /// The snapshot's own transaction, or 0, and the first of its commands that was not seen.
    own: (u32, u32),
}

impl Horizon {
    /// That of the active snapshot, or else of this moment.
    pub fn current() -> Self {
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
            let mut running = running.into_iter().chain(past_end.filter(is_foreign));
            Self {
                next,
                running: std::array::from_fn(|_| running.next().unwrap_or(0)),
                own: (pg_sys::GetTopTransactionIdIfAny().into_inner(), snapshot.curcid),
            }
        }
    }

    /// A test for writers that the snapshot did not see.
    pub fn newer(self) -> impl Fn(Writer) -> bool {
        // SAFETY: reads the server's state.
        let now = unsafe { pg_sys::ReadNextFullTransactionId() }.value as u32;
        // Ids wrap around, and a frozen row keeps its own. Only those given out since then count.
        let given_out = now.wrapping_sub(self.next);
        move |Writer { transaction, command }| {
            transaction >= pg_sys::TransactionId::FIRST_NORMAL.into_inner()
                && (transaction.wrapping_sub(self.next) < given_out
                    || self.running.contains(&transaction)
                    || transaction == self.own.0 && command >= self.own.1)
        }
    }
}
