//! Plans a cached statement again for an execution that its plan may not suit.
//!
//! The planner is not told whether its plan will be cached. So the statement of any plan that may not hold
//! for ever is saved, until the memory of that plan is freed.

use super::bounds::{self, WorstCase};
use super::outline::{Outline, Reading};
use super::registry;
use super::values::{self, Value, Values};
use crate::cache::counters::Counter;
use crate::cache::lookup;
use crate::pg::optimizer::callbacks;
use crate::pg::plan::execution::{self, Execution, Replacement};
use crate::pg::plan::notes::Note;
use crate::pg::plan::saved::{Saved, Statement};
use crate::pg::plan::tree::Plan;
use crate::pg::process::clock::processor_time;
use crate::planner::switch;
use crate::settings;
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use tkhist_core::key;
use tkhist_estimate::plans::{Advice, History, Run};

/// Plans whose costs, and whose worst cases, are within this factor of each other are about as good.
const ALIKE: f64 = 2.0;
/// What a saved statement takes beside its tree: its history, and this much for each bound of its outline.
const BYTES_PER_STATEMENT: usize = 2500;
const BYTES_PER_BOUND: usize = 500;

/// How long a plan is good for, if not until its tables are next built or analyzed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Validity {
    /// It has parameters or stable expressions, which are those of the saved ones from this position on.
    SomeValues(usize),
    /// It rests on a probe.
    OneExecution,
}

pub struct Watched {
    saved: Saved,
    outline: Outline,
    validity: Validity,
    has_run: Cell<bool>,
    history: RefCell<History>,
}

impl Watched {
    pub fn bytes(&self) -> usize {
        self.saved.bytes() + BYTES_PER_STATEMENT + BYTES_PER_BOUND * self.outline.bounds.len()
    }
}

/// Saves the statement, unless its plan is good for all executions.
pub fn watch(statement: Statement, plan: Plan, reading: Reading) {
    let Reading { outline, mut values, conditions, tables, has_custom_node, .. } = reading;
    let validity = if plan.has_note(Note::RestsOnProbe) {
        Validity::OneExecution
    } else {
        // Another extension's node may depend on work that its hook did before tkhist saw the statement.
        if has_custom_node {
            return;
        }
        let first = values.len();
        let may_vary = conditions.into_iter().filter(|condition| condition.can_fold());
        values.extend(may_vary.flat_map(|condition| condition.varying_values()));
        if values.len() == first
            || !tables.into_iter().any(lookup::has_state)
            || bounds::is_cheap_for_all(&outline, &values)
        {
            return;
        }
        Validity::SomeValues(first)
    };
    let (saved, (has_run, history)) = (Saved::new(statement, &values), Default::default());
    if let Some(number) = registry::add(Watched { saved, outline, validity, has_run, history }) {
        plan.note_saved(number);
    }
}

pub fn check(execution: Execution, number: u32) {
    let Some(watched) = registry::get(number) else { return };
    if !watched.has_run.replace(true) {
        let forget = |number| registry::remove(number as u32);
        execution.plan().memory().run(|| callbacks::on_memory_reset(forget, number as usize));
        // Without parameters, it was planned for this very execution.
        if !execution.parameters().are_given() {
            return;
        }
    }
    let statement = watched.saved.statement();
    if !switch::is_on(|| statement.id()) {
        return;
    }
    let may_be_custom =
        settings::REPLAN.get() && !execution::is_generic_plan_forced() && !statement.is_always_generic();
    let replacement = match watched.validity {
        Validity::OneExecution => plan_again(&execution, &watched, may_be_custom),
        Validity::SomeValues(first) if may_be_custom => for_values(&execution, &watched, first),
        Validity::SomeValues(_) => None,
    };
    if let Some(replacement) = replacement {
        Counter::PlannedAgain.increment();
        execution.run_instead(replacement);
    }
}

fn plan_again<'e>(execution: &Execution<'e>, watched: &Watched, is_custom: bool) -> Option<Replacement<'e>> {
    values::shielded(|| execution.plan_again(watched.saved.statement(), is_custom))?
}

fn for_values<'e>(execution: &Execution<'e>, watched: &Rc<Watched>, first: usize) -> Option<Replacement<'e>> {
    let describe = |values: &Values| {
        let worst = Some(bounds::worst_case(&watched.outline, values, || true)).filter(|worst| !worst.is_cheap())?;
        let mut run = Run { values: 0, notable_values: worst.frequent, worst: worst.plannings };
        for position in first..values.expressions().len() {
            let Value::Known(value) = values.get(position) else { return None };
            run.values = key::combine(run.values, value.hash());
            run.notable_values = key::combine(run.notable_values, value.is_null().into());
        }
        Some((run, worst))
    };
    let (run, worst) = values::with(watched.saved.expressions(), execution.parameters(), describe)?;
    let advice = watched.history.borrow_mut().advise(run);
    if advice == Advice::Keep {
        return None;
    }
    let start = processor_time();
    if advice == Advice::KeepAndTime {
        let watched = watched.clone();
        execution.when_ended(move || watched.history.borrow_mut().note_run(run, processor_time() - start));
        return None;
    }
    let replacement = plan_again(execution, watched, true);
    let took = processor_time() - start;
    let was_needed = replacement.as_ref().is_some_and(|new| is_better(new.plan(), execution, watched, worst));
    watched.history.borrow_mut().note_planning(run, took, was_needed);
    replacement
}

/// Whether a plan for the execution's values is likely to beat the cached one, whose worst case is given.
fn is_better(plan: Plan, execution: &Execution, watched: &Watched, cached: WorstCase) -> bool {
    let new = Reading::of(plan);
    if new.outline.shape == watched.outline.shape {
        return false;
    }
    // Ordinary values give either of two plans that are about as good.
    let [cost, cached_cost] = [plan, execution.plan()].map(|plan| plan.top().total_cost());
    let worst =
        values::with(&new.values, execution.parameters(), |values| bounds::worst_case(&new.outline, values, || true));
    cached.frequent != 0
        || cost.max(cached_cost) > ALIKE * cost.min(cached_cost)
        || ALIKE * worst.plannings < cached.plannings
}
