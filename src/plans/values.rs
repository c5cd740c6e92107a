//! Works out the values of a plan's expressions, each when it is first needed, without failing the statement.

use crate::pg::optimizer::expression::{Constant, Expression};
use crate::pg::plan::values::Parameters;
use crate::pg::process::memory::{Context, Scratch};
use crate::pg::xact::{reading, subtransaction, transaction};
use crate::planner::host::{clock, functions};
use std::cell::OnceCell;

#[derive(Clone, Copy)]
pub enum Value<'v> {
    Known(Constant<'v>),
    /// It has a parameter, and the plan is being made for all values of that.
    Unbound,
    /// It raised an error, which the plan itself may never do.
    Failed,
}

pub struct Values<'v> {
    expressions: &'v [Expression<'v>],
    parameters: Parameters<'v>,
    known: Vec<OnceCell<Value<'v>>>,
    pub memory: Context<'v>,
}

/// What is allocated meanwhile is freed afterwards.
pub fn with<'e, T>(expressions: &[Expression<'e>], parameters: Parameters<'e>, work: impl FnOnce(&Values) -> T) -> T {
    let (scratch, known) = (Scratch::new(), vec![OnceCell::new(); expressions.len()]);
    scratch.run(|| work(&Values { expressions, parameters, known, memory: scratch.context() }))
}

impl<'v> Values<'v> {
    pub fn expressions(&self) -> &[Expression<'v>] {
        self.expressions
    }

    pub fn get(&self, position: usize) -> Value<'v> {
        *self.known[position].get_or_init(|| {
            let expression = self.expressions[position];
            if let Some(value) = expression.constant().or_else(|| self.parameters.value_of(expression)) {
                return Value::Known(value);
            } else if !self.parameters.cover(expression) {
                return Value::Unbound;
            }
            let evaluate = || self.parameters.evaluate(expression, self.memory);
            let value = if functions::is_runnable_by_default(expression) && !expression.casts_to_domain() {
                clock::attempt(|_| evaluate()).ok()
            } else {
                shielded(|| reading::silently(evaluate))
            };
            value.map_or(Value::Failed, Value::Known)
        })
    }
}

/// Runs what PostgreSQL's planner would run for a custom plan, such as a user's stable function. `None` if it fails.
///
/// On a standby a subtransaction would turn a conflict with recovery into the end of the session, so there an
/// error reaches the user as that of a custom plan does.
pub fn shielded<T>(work: impl FnOnce() -> T) -> Option<T> {
    if !transaction::has_snapshot() {
        None
    } else if transaction::is_in_recovery() {
        Some(work())
    } else {
        // A function that is wrongly declared stable must not write twice.
        let without_writes = || {
            subtransaction::forbid_writes();
            work()
        };
        subtransaction::attempt(without_writes).ok()
    }
}
