//! The conditions under which a function may run while planning: whose code it is, and for how long.

use crate::pg::optimizer::expression::Expression;
use crate::pg::xact::sandbox::{self, Stopped};
use crate::reason::Reason;
use crate::settings;
use std::cell::Cell;
use std::time::{Duration, Instant};

pub fn require_runnable(expression: Expression) -> Result<(), Reason> {
    if expression.has_sub_select() {
        Err(Reason::UnknownFilter)
    } else if expression.is_volatile() {
        Err(Reason::VolatileFilter)
    } else if settings::USER_FUNCTIONS.get() || expression.is_native() {
        Ok(())
    } else {
        Err(Reason::UserFunction)
    }
}

/// The time that one statement has spent in functions.
#[derive(Default)]
pub struct Clock {
    spent: Cell<Duration>,
}

impl Clock {
    pub fn left(&self) -> Duration {
        Duration::from_millis(settings::FILTER_TIME_LIMIT_MS.get() as u64).saturating_sub(self.spent.get())
    }

    /// Like [`Self::run`], for a probe. Its waits do not count, up to `backstop`, and its meter bounds
    /// the sum of those that end in time.
    pub fn run_reading<T>(&self, backstop: Duration, work: impl FnOnce() -> T) -> Option<T> {
        let left = Some(self.left()).filter(|left| !left.is_zero())?;
        let outcome = sandbox::run_reading(backstop.max(left), left, work);
        if outcome.as_ref().is_err_and(|&stopped| stopped == Stopped::Overrun) {
            self.spent.set(self.spent.get() + left);
        }
        outcome.ok()
    }

    /// Runs `work` in the sandbox, for no longer than the statement has left.
    pub fn run<T>(&self, work: impl FnOnce() -> Result<T, Reason>) -> Result<T, Reason> {
        if self.left().is_zero() {
            return Err(Reason::FilterTooSlow);
        }
        let start = Instant::now();
        let outcome = sandbox::run(self.left(), work);
        self.spent.set(self.spent.get() + start.elapsed());
        outcome.unwrap_or_else(|stopped| {
            Err(match stopped {
                Stopped::Unavailable => Reason::UnknownFilter,
                Stopped::Failed => Reason::FilterFailed,
                Stopped::Overrun => Reason::FilterTooSlow,
            })
        })
    }
}
