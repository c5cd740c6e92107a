//! Tells the rows that a build saw from those written since. This is part of the stored format.

use crate::pg::schema::relation::Writer;
use crate::pg::xact::transaction::{self, Unseen};
use pgrx::pg_sys;
use serde::{Deserialize, Serialize};

/// The oldest are kept: they are the ones that may be writing much.
const MOST_RUNNING: usize = 8;

/// A snapshot, cut down to a fixed size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Horizon {
    /// Transactions from this one on were not seen.
    next: u32,
    /// Nor were these earlier ones. 0 fills the rest.
    running: [u32; MOST_RUNNING],
    /// The snapshot's own transaction, or 0, and the first of its commands that was not seen.
    own_commands: (u32, u32),
}

impl Horizon {
    /// That of the active snapshot, or else of this moment.
    pub fn current() -> Self {
        let Unseen { next, running, own_commands } = Unseen::current(MOST_RUNNING);
        Self { next, running: std::array::from_fn(|i| running.get(i).copied().unwrap_or(0)), own_commands }
    }

    /// A test for writers that the snapshot did not see.
    pub fn newer(self) -> impl Fn(Writer) -> bool {
        let now = transaction::next_id();
        // Ids wrap around, and a frozen row keeps its own. Only those given out since then count.
        let given_out = now.wrapping_sub(self.next);
        move |Writer { transaction, command }| {
            transaction >= pg_sys::TransactionId::FIRST_NORMAL.into_inner()
                && (transaction.wrapping_sub(self.next) < given_out
                    || self.running.contains(&transaction)
                    || transaction == self.own_commands.0 && command >= self.own_commands.1)
        }
    }
}
