//! Runs functions and probes for an estimate, so that they neither fail the statement nor hold it up.
//!
//! Nothing interrupts the work. It looks at a [`Deadline`] between calls, so it overruns by one call at most.

use super::functions;
use crate::pg::entry::error::Report;
use crate::pg::entry::guard::Error;
use crate::pg::optimizer::expression::Expression;
use crate::pg::process::clock::processor_time;
use crate::pg::xact::reading::{self, Reading};
use crate::pg::xact::subtransaction::{self, Ending};
use crate::pg::xact::transaction;
use crate::settings;
use std::cell::Cell;
use std::time::{Duration, Instant};
use tkhist_estimate::Reason;

/// Ends a probe that waits for a slow disk.
const BACKSTOP: Duration = Duration::from_millis(100);
/// The processor time that bringing a page into memory may take, which is no function's.
const PER_PAGE: Duration = Duration::from_micros(25);

thread_local! {
    static IS_IN_USER_FUNCTION: Cell<bool> = const { Cell::new(false) };
}

/// The time that one statement has spent in functions.
#[derive(Default)]
pub struct Clock {
    spent: Cell<Duration>,
}

pub struct Deadline {
    start: Instant,
    limit: Duration,
    /// For a probe with functions: the processor time at its start, and how much of that they may use.
    computing: Option<(Duration, Duration)>,
    has_passed: Cell<bool>,
}

impl Deadline {
    fn after(limit: Duration) -> Self {
        Self { start: Instant::now(), limit, computing: None, has_passed: Cell::new(false) }
    }

    pub fn check(&self) -> Result<(), Reason> {
        if self.has_passed(0) { Err(Reason::FilterTooSlow) } else { Ok(()) }
    }

    /// `pages` were read so far.
    pub fn has_passed(&self, pages: u32) -> bool {
        let elapsed = self.start.elapsed();
        let has_computed_enough = |(start, allowed): (Duration, Duration)| {
            let allowed = allowed + PER_PAGE * pages;
            elapsed > allowed && processor_time() - start > allowed
        };
        if elapsed > self.limit || self.computing.is_some_and(has_computed_enough) {
            self.has_passed.set(true);
        }
        self.has_passed.get()
    }
}

impl Clock {
    fn left(&self) -> Duration {
        Duration::from_millis(settings::FILTER_TIME_LIMIT_MS.get() as u64).saturating_sub(self.spent.get())
    }

    /// Runs `work`, which evaluates the expression, for no longer than the statement has left.
    pub fn run<T>(
        &self,
        expression: Expression,
        work: impl FnOnce(&Deadline) -> Result<T, Reason>,
    ) -> Result<T, Reason> {
        if settings::USER_FUNCTIONS.get() && !functions::is_native(expression) {
            self.timed(|deadline| in_subtransaction(|| work(deadline))?)
        } else {
            self.run_native(work)
        }
    }

    /// Like [`Self::run`], for work that calls no function of users.
    pub fn run_native<T>(&self, work: impl FnOnce(&Deadline) -> Result<T, Reason>) -> Result<T, Reason> {
        self.timed(|deadline| attempt(|_| work(deadline))?)
    }

    fn timed<T>(&self, work: impl FnOnce(&Deadline) -> Result<T, Reason>) -> Result<T, Reason> {
        if self.left().is_zero() {
            return Err(Reason::FilterTooSlow);
        }
        let deadline = Deadline::after(self.left());
        let outcome = work(&deadline);
        self.spent.set(self.spent.get() + deadline.start.elapsed());
        outcome
    }

    /// A probe's waits do not count as the time of its functions, and its meter bounds the sum of those
    /// that end in time. `None` if it fails or overruns.
    pub fn run_probe<T>(&self, has_functions: bool, probe: impl FnOnce(&Reading, &Deadline) -> Option<T>) -> Option<T> {
        let left = self.left();
        if has_functions && left.is_zero() {
            return None;
        }
        let computing = has_functions.then(|| (processor_time(), left));
        let deadline = Deadline { computing, ..Deadline::after(BACKSTOP.max(left)) };
        let found = attempt(|reading| probe(reading, &deadline));
        if deadline.has_passed.get() {
            self.spent.set(self.spent.get() + if has_functions { left } else { Duration::ZERO });
            return None;
        }
        found.ok()?
    }
}

/// Runs native code on values that may make it fail.
pub fn attempt<T>(work: impl FnOnce(&Reading) -> T) -> Result<T, Reason> {
    if !transaction::has_snapshot() {
        return Err(Reason::UnknownFilter);
    }
    reading::silently(|| reading::attempt(work)).map_err(reason)
}

/// A user's function may do anything, which only a rollback undoes. On a standby that is too dear: a
/// conflict with recovery ends a session that is in a subtransaction.
fn in_subtransaction<T>(work: impl FnOnce() -> T) -> Result<T, Reason> {
    if transaction::is_in_recovery() {
        return Err(Reason::UserFunction);
    } else if IS_IN_USER_FUNCTION.get() || subtransaction::is_impossible() || !transaction::has_snapshot() {
        return Err(Reason::UnknownFilter);
    }
    let outcome = subtransaction::run(Ending::RollBack, || {
        subtransaction::forbid_writes();
        IS_IN_USER_FUNCTION.set(true);
        reading::silently(work)
    });
    IS_IN_USER_FUNCTION.set(false);
    outcome.map_err(reason)
}

fn reason(error: Error) -> Reason {
    if error.is_bug() || error.is_for_statement() { error.pass_on() } else { Reason::FilterFailed }
}

/// Fails a user's function that has come to plan a query: estimates for that could call the same function.
pub fn refuse_planning() {
    if IS_IN_USER_FUNCTION.get() {
        let code = pgrx::PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED;
        Report::new(code, "a function that is run for an estimate cannot plan a query").raise();
    }
}
