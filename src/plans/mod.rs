//! Checks each finished plan, and each execution of a cached one, by one question: is it cheap even at its
//! upper bounds?
//!
//! If so, it stands. If not, a plan that PostgreSQL made alone is made again with tkhist, and a `cached` one is
//! made again for the values of the execution. `outline` reads a plan, and `bounds` works out its worst case.

mod bounds;
mod cached;
mod outline;
mod registry;
mod values;

use crate::cache::counters::Counter;
use crate::cache::lookup;
use crate::pg::executor::estimates;
use crate::pg::optimizer::query::QueryMark;
use crate::pg::plan::execution::Execution;
use crate::pg::plan::hooks::{self, Hooks};
use crate::pg::plan::notes::Note;
use crate::pg::plan::saved::Statement;
use crate::pg::plan::tree::Plan;
use crate::pg::plan::values::Parameters;
use crate::pg::process::server;
use crate::planner::{cheap, switch, trace};
use outline::Reading;
use tkhist_estimate::Reason;
use values::Values;

pub fn install() {
    hooks::install::<Plans>();
}

struct Plans;

impl Hooks for Plans {
    fn before_planning(statement: Statement) -> bool {
        // While tkhist's own tables are made, they cannot be asked for a state.
        let is_on = switch::is_on(|| statement.id()) && !server::is_creating_extension();
        let is_reviewed = is_on && statement.may_scan(lookup::has_state);
        cheap::allow_for(is_reviewed.then(|| statement.mark()));
        is_reviewed
    }

    fn review<'p>(statement: Statement<'p>, parameters: Parameters<'p>, plan: Plan<'p>) -> bool {
        let (has_stood_aside, may_be_cached) = (plan.has_note(Note::StoodAside), !parameters.are_given());
        let may_expire = || may_be_cached && (plan.has_note(Note::RestsOnProbe) || statement.may_vary());
        if !has_stood_aside && !may_expire() {
            return true;
        }
        let reading = Reading::of(plan);
        if has_stood_aside {
            // A generic plan outlives what a probe sees.
            let may_probe = || !may_be_cached || !statement.has_parameters();
            let is_cheap = |values: &Values| bounds::worst_case(&reading.outline, values, may_probe).is_cheap();
            if !values::with(&reading.values, parameters, is_cheap) {
                return false;
            }
            Counter::Declined(Reason::Cheap).increment();
        }
        if may_be_cached {
            cached::watch(statement, plan, reading);
        }
        true
    }

    fn before_second_planning(first: QueryMark, second: QueryMark) {
        cheap::allow_for(None);
        trace::start_over(first, second);
        estimates::start_over();
    }

    fn before_execution(execution: Execution, number: u32) {
        cached::check(execution, number);
    }
}
