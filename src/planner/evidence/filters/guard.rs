//! The conditions under which a function may run on stored values: it may see them, its errors do
//! not fail the query, and its time is bounded.

use super::Target;
use crate::pg::schema::role;
use crate::pg::xact::subtransaction;
use crate::reason::Reason;
use crate::settings;
use pgrx::pg_sys;
use std::cell::Cell;
use std::time::{Duration, Instant};

/// The time that one query level has spent in functions.
#[derive(Default)]
pub struct Clock {
    spent: Cell<Duration>,
    running_since: Cell<Option<Instant>>,
}

impl Clock {
    pub fn check(&self) -> Result<(), Reason> {
        pg_sys::check_for_interrupts!();
        let spent = self.spent.get() + self.running_since.get().map_or(Duration::ZERO, |since| since.elapsed());
        if spent >= Duration::from_millis(settings::FILTER_TIME_LIMIT_MS.get() as u64) {
            Err(Reason::FilterTooSlow)
        } else {
            Ok(())
        }
    }

    pub(super) fn guarded<T>(&self, work: impl FnOnce() -> Result<T, Reason>) -> Result<T, Reason> {
        self.check()?;
        // SAFETY: reads the backend's own state. Functions written in SQL need a snapshot.
        if !unsafe { pg_sys::ActiveSnapshotSet() } || subtransaction::is_impossible() {
            return Err(Reason::UnknownFilter);
        }
        let start = Instant::now();
        self.running_since.set(Some(start));
        let outcome = subtransaction::attempt(work);
        self.running_since.set(None);
        self.spent.set(self.spent.get() + start.elapsed());
        outcome.unwrap_or(Err(Reason::FilterFailed))
    }
}

impl Target<'_> {
    /// PostgreSQL's rule for its own statistics, but always for the current role: the privileges
    /// of a view's owner do not pass to the functions of those who query the view.
    pub(super) fn require_visible(&self, is_leakproof: bool, numbers: &[i16]) -> Result<(), Reason> {
        let in_root = numbers.iter().filter_map(|&number| self.binding.number_in_root(number));
        let is_visible = is_leakproof
            || self.root.entry(self.rel).securityQuals.is_null()
                && role::may_read_all_rows(self.state.address.object.into(), in_root);
        if is_visible { Ok(()) } else { Err(Reason::NotPermitted) }
    }
}
