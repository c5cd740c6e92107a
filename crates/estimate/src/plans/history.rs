//! What came of planning a statement again, which tells when that can be left out.
//!
//! Planning again is insurance against the cached plan's worst case. It stops once it has cost as much as that
//! case would, without once being needed. Each frequent value has an account of its own.
//!
//! Planning a large join can take far longer than running it. So beyond an allowance, slow plannings are paid
//! for only with the time that the cached plan was seen to lose.

use std::time::Duration;

/// The worst case of many plans is far too high, or unknown.
const MOST_NEEDLESS: f64 = 200.0;
/// Beyond this many, the account that was used longest ago is closed.
const MOST_ACCOUNTS: usize = 32;
/// Runs whose worst cases are this many times apart have different accounts.
const ALIKE: f64 = 4.0;
/// Only the part of a planning beyond this has to be paid for.
const QUICK_PLANNING: Duration = Duration::from_millis(2);
const ALLOWANCE: Duration = Duration::from_millis(100);

/// An execution that is not cheap at its upper bounds.
#[derive(Clone, Copy, Debug)]
pub struct Run {
    /// A hash of all its values.
    pub values: u64,
    /// A hash of those that stand out, as a frequent value or NULL does.
    pub notable_values: u64,
    /// The cached plan's worst case for them, in plannings of the statement.
    pub worst: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Advice {
    PlanAgain,
    /// The cached plan is known to suit the run.
    Keep,
    /// Nothing would pay for planning again, unless this run turns out to be slow.
    KeepAndTime,
}

#[derive(Default)]
struct Account {
    name: (u64, i32),
    /// The plannings in a row that were needless, and the values of the last.
    needless: f64,
    values: Option<u64>,
    credit: Duration,
}

#[derive(Default)]
pub struct History {
    /// The one that was used last comes first.
    accounts: Vec<Account>,
    spent: Duration,
    last_planning: Duration,
}

impl Run {
    fn account(self) -> (u64, i32) {
        (self.notable_values, self.worst.log(ALIKE) as i32)
    }
}

impl History {
    pub fn advise(&mut self, run: Run) -> Advice {
        let has_allowance = self.spent < ALLOWANCE;
        let account = self.open(run);
        if account.values == Some(run.values) || account.needless >= run.worst.min(MOST_NEEDLESS) {
            Advice::Keep
        } else if has_allowance || !account.credit.is_zero() {
            Advice::PlanAgain
        } else {
            Advice::KeepAndTime
        }
    }

    /// Notes that the statement was planned again, and whether that gave a better plan.
    pub fn note_planning(&mut self, run: Run, took: Duration, was_needed: bool) {
        let price = took.saturating_sub(QUICK_PLANNING);
        (self.spent, self.last_planning) = (self.spent + price, took);
        let account = self.open(run);
        account.credit = account.credit.saturating_sub(price);
        (account.needless, account.values) =
            if was_needed { (0.0, None) } else { (account.needless + 1.0, Some(run.values)) };
    }

    /// Notes a run of the cached plan. It does not allocate.
    pub fn note_run(&mut self, run: Run, took: Duration) {
        if let Some(account) = self.accounts.iter_mut().find(|account| account.name == run.account()) {
            account.credit += took.saturating_sub(self.last_planning);
        }
    }

    fn open(&mut self, run: Run) -> &mut Account {
        let name = run.account();
        let position = self.accounts.iter().position(|account| account.name == name).unwrap_or_else(|| {
            self.accounts.truncate(MOST_ACCOUNTS - 1);
            self.accounts.push(Account { name, ..Account::default() });
            self.accounts.len() - 1
        });
        self.accounts[..=position].rotate_right(1);
        &mut self.accounts[0]
    }
}
