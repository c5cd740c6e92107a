//! One attempt to plan or to run a statement, with tkhist off or on. It leaves nothing behind.

use crate::pg::executor::rehearsal::{Explained, NoPlan, Rehearsal};
use crate::pg::nodes::query_id::QueryId;
use crate::pg::process::statement_limit::StatementLimit;
use crate::pg::schema::role;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;

#[derive(Clone, Copy)]
pub enum Contender {
    Postgres,
    Tkhist,
}

/// What ended a trial, though not the comparison.
#[derive(Clone, PartialEq)]
pub enum Setback {
    NoPlan(NoPlan),
    TimedOut,
    Error(String),
}

pub type Outcome<T> = Result<T, Setback>;

pub struct Planned {
    pub id: QueryId,
    pub is_generic: bool,
    pub is_volatile: bool,
    pub explained: Explained,
}

pub struct Trial<'t> {
    pub sql: &'t str,
    pub role: Oid,
    pub limit: &'t StatementLimit,
}

impl Trial<'_> {
    pub fn plan(&self, side: Contender) -> Outcome<Planned> {
        self.attempt(side, |statement| Planned {
            id: statement.id,
            is_generic: statement.has_parameters(),
            is_volatile: statement.calls_volatile_function(),
            explained: statement.explain(),
        })
    }

    /// The milliseconds to plan and run.
    pub fn run(&self, side: Contender) -> Outcome<f64> {
        self.attempt(side, |statement| statement.time().as_micros() as f64 / 1000.0)
    }

    fn attempt<T>(&self, side: Contender, body: impl FnOnce(Rehearsal<'_>) -> T) -> Outcome<T> {
        let mut was_reached = false;
        let outcome = Rehearsal::stage(self.sql, self.role, |stage| {
            role::set_inside_run_as(c"tkhist.enabled", if matches!(side, Contender::Tkhist) { c"on" } else { c"off" });
            self.limit.enforce(&mut was_reached, || Rehearsal::analyze(stage).map(body))
        });
        match outcome {
            Ok(result) => result.map_err(Setback::NoPlan),
            Err(error) if error.is_bug() => error.pass_on(),
            Err(error) if error.code() != PgSqlErrorCode::ERRCODE_QUERY_CANCELED => {
                Err(Setback::Error(error.message()))
            }
            Err(_) if was_reached => Err(Setback::TimedOut),
            Err(cancel) => cancel.pass_on(),
        }
    }
}

impl Setback {
    pub fn describe(&self) -> String {
        match self {
            Self::NoPlan(NoPlan::Statements(count)) => format!("the text has {count} statements"),
            Self::NoPlan(NoPlan::Utility) => "a utility statement has no plan".to_owned(),
            Self::NoPlan(NoPlan::Rules(count)) => format!("rules turn it into {count} statements"),
            Self::TimedOut => "timed out".to_owned(),
            Self::Error(message) => message.clone(),
        }
    }
}
