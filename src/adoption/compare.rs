//! The function `tkhist_compare`.

use super::comparison::{Comparison, Verdict};
use super::disabled;
use super::subjects::{self, Subject};
use super::trial::{Contender, Planned, Setback, Trial};
use crate::pg::data::value::Value;
use crate::pg::entry::call::{Call, sql_function};
use crate::pg::entry::error::Report;
use crate::pg::executor::rehearsal::NoPlan;
use crate::pg::executor::spi;
use crate::pg::process::statement_limit::StatementLimit;
use crate::pg::schema::role;
use pgrx::PgSqlErrorCode;
use tkhist_core::inference::normalized;

const DEFAULT_TOP: usize = 20;
/// The very first run warms the cache, so a second round follows. A third confirms a regression.
const FURTHER_ROUNDS: [[Contender; 2]; 2] =
    [[Contender::Tkhist, Contender::Postgres], [Contender::Postgres, Contender::Tkhist]];

sql_function! {
    fn tkhist_compare(call) {
        let mut comparisons = compare_all(&call);
        comparisons.sort_by(Comparison::worst_first);
        call.returns_rows(comparisons.into_iter().map(Comparison::into_row))
    }
}

fn compare_all(call: &Call) -> Vec<Comparison> {
    let (is_run, limit) = (call.required(2, "analyze").bool(), limit(call.required(3, "timeout")));
    let (subjects, most) = match (call.argument(0), call.argument(1).int()) {
        (Value::Null, Some(top @ ..=0)) => Report::invalid_argument("argument \"top\" must be at least 1")
            .detail(format!("It is {top}."))
            .hint("Pass the number of statements to take from pg_stat_statements.")
            .raise(),
        (Value::Null, top) => (subjects::recorded(), top.map_or(DEFAULT_TOP, |top| top as usize)),
        (queries, None) => (subjects::listed(queries.list()), usize::MAX),
        (_, Some(_)) => Report::invalid_argument("arguments \"queries\" and \"top\" cannot be used together")
            .detail("\"top\" takes the statements from pg_stat_statements.")
            .hint("Pass one of them.")
            .raise(),
    };
    let mut comparisons = Vec::new();
    for subject in &subjects {
        if comparisons.len() == most {
            break;
        }
        pgrx::check_for_interrupts!();
        let mut comparison = compare(subject, is_run, &limit);
        if disabled::contains(comparison.id) {
            comparison.notes.push("in tkhist_disabled_queries".to_owned());
        }
        // COMMIT and VACUUM must not crowd queries out of the top.
        if !(comparison.is_utility && subject.recorded_id.is_some()) {
            comparisons.push(comparison);
        }
    }
    comparisons
}

fn limit(timeout: &Value) -> StatementLimit {
    let sql = "SELECT (extract(epoch FROM $1::interval) * 1000)::float8";
    let rows = role::run_as(role::current(), || spi::query(sql, std::slice::from_ref(timeout)));
    let Some(milliseconds) = rows[0][0].float().filter(|ms| (1.0..=f64::from(i32::MAX)).contains(ms)) else {
        Report::invalid_argument("argument \"timeout\" must be between 1 millisecond and 24 days")
            .detail(format!("It is {}.", timeout.text().unwrap_or_default()))
            .hint("Pass the time that one plan may take, such as '10 s'.")
            .raise()
    };
    StatementLimit::new(milliseconds as i32).unwrap_or_else(|| {
        Report::new(PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED, "tkhist_compare cannot run within itself")
            .hint("Leave its own calls out of the queries.")
            .raise()
    })
}

fn compare(subject: &Subject, is_run: bool, limit: &StatementLimit) -> Comparison {
    let mut comparison = Comparison::of(&subject.sql, subject.recorded_id.unwrap_or(0));
    let Some(role) = subject.role else {
        comparison.notes.push("it ran as a role that the current one cannot become".to_owned());
        return comparison;
    };
    let repaired = normalized::repair(&subject.sql);
    let mut trial = Trial { sql: &subject.sql, role, limit };
    let mut stock = trial.plan(Contender::Postgres);
    if matches!(stock, Err(Setback::Error(_))) && repaired != subject.sql {
        trial.sql = &repaired;
        stock = trial.plan(Contender::Postgres).or(stock);
    }
    let stock = match stock {
        Ok(stock) => stock,
        Err(setback) => {
            comparison.is_utility = setback == Setback::NoPlan(NoPlan::Utility);
            comparison.notes.push(setback.describe());
            return comparison;
        }
    };
    comparison.id = subject.recorded_id.unwrap_or(stock.id);
    let ours = match trial.plan(Contender::Tkhist) {
        Ok(ours) => ours,
        Err(setback) => {
            comparison.fails_only_with_tkhist = true;
            comparison.notes.push(format!("planning with tkhist: {}", setback.describe()));
            return comparison;
        }
    };
    if stock.is_generic {
        comparison.notes.push("generic plan".to_owned());
    }
    let obstacle = obstacle_to_running(subject, &stock);
    comparison.set_plans(stock.explained, ours.explained);
    match obstacle {
        _ if !is_run => {}
        Some(obstacle) => comparison.notes.push(format!("not run: {obstacle}")),
        None => time(&trial, &mut comparison),
    }
    comparison
}

fn obstacle_to_running(subject: &Subject, planned: &Planned) -> Option<&'static str> {
    if planned.explained.writes {
        Some("it changes or locks rows")
    } else if planned.is_generic {
        Some("its parameters have no values")
    } else if planned.is_volatile && subject.recorded_id.is_some() {
        // Nobody chose this statement, and a rollback does not undo pg_terminate_backend.
        Some("it calls a volatile function")
    } else {
        None
    }
}

/// Keeps each side's least time. A side is not run again after an error or a timeout.
fn time(trial: &Trial<'_>, comparison: &mut Comparison) {
    let allowed_ms = trial.limit.milliseconds().into();
    let mut runs = [trial.run(Contender::Postgres), trial.run(Contender::Tkhist)];
    for sides in FURTHER_ROUNDS {
        for side in sides {
            if let Ok(least) = &mut runs[side as usize] {
                *least = least.min(trial.run(side).unwrap_or(allowed_ms));
            }
        }
        comparison.set_times(&runs, allowed_ms);
        if comparison.verdict() != Verdict::Slower {
            break;
        }
    }
    for (run, side) in runs.iter().zip(["without", "with"]) {
        if let Err(setback) = run {
            comparison.notes.push(format!("{side} tkhist: {}", setback.describe()));
        }
    }
}
