//! Decides whether a build is stale, and builds it again.

use super::launcher::naptime;
use super::record::Record;
use super::visit::{step, try_step};
use crate::build::options::BuildOptions;
use crate::cache::health::Health;
use crate::joins::{self, Request};
use crate::pg::entry::error::Report;
use crate::pg::schema::catalog::{self, Schema};
use crate::pg::schema::role;
use crate::store::attempts::{self, Attempt};
use crate::store::origin::{Activity, Described};
use crate::store::{Address, builds, folded, survey, tables, write};
use crate::{build, settings};
use pgrx::pg_sys::Oid;
use std::time::{Duration, Instant};

/// After an attempt, a build rests this many times as long as it took.
const REST_PER_WORK: u32 = 20;
/// Each failure in a row doubles the rest, from one nap up to this.
const MOST_REST_AFTER_FAILURE: Duration = Duration::from_secs(3600);

pub fn if_due(record: &Record) {
    let Some(schema) = &record.schema else { return };
    let check = || {
        let last = attempts::last(record.id);
        let reason = why_stale(record, schema, last).filter(|_| settings::AUTO_REBUILD.get() && !last.is_resting)?;
        // Noted beforehand, so that an attempt that ends this process is not repeated at once.
        let failed = Attempt { failures: last.failures + 1, ..last };
        attempts::record(record.id, failed, Duration::ZERO, rest_after_failure(failed));
        Some((reason, last, failed))
    };
    let Some((reason, last, failed)) = step(&format!("checking schema \"{}\"", schema.name), check).flatten() else {
        return;
    };

    let started = Instant::now();
    let outcome = try_step(&format!("rebuilding schema \"{}\"", schema.name), || {
        // A user's build or drop may have come in between.
        let record = record.try_lock().then(|| Record::find(record.id))??;
        let foreign_keys = count_foreign_keys(schema);
        role::run_as(record.role, || build::run(schema, &BuildOptions::new(&record.options), &Request::default()));
        let took = started.elapsed();
        let done = Attempt { foreign_keys: Some(foreign_keys), ..Attempt::default() };
        attempts::record(record.id, done, took, took * REST_PER_WORK);
        Some(())
    });
    let took = started.elapsed();
    let (attempt, rest) = match outcome {
        Ok(Some(Some(()))) => {
            let message = format!("tkhist rebuilt schema \"{}\" in {:.2} s: {reason}", schema.name, took.as_secs_f64());
            return Report::warning(message).log();
        }
        Err(failure) if !failure.has_yielded => (failed, rest_after_failure(failed).max(took * REST_PER_WORK)),
        _ => (last, took * REST_PER_WORK / 4),
    };
    step("noting an attempt", || attempts::record(record.id, attempt, took, rest));
}

fn rest_after_failure(attempt: Attempt) -> Duration {
    (naptime() * (1 << attempt.failures.clamp(1, 12))).min(MOST_REST_AFTER_FAILURE)
}

fn why_stale(record: &Record, schema: &Schema, last: Attempt) -> Option<String> {
    if builds::home_tables(&[record.id]).is_empty() {
        return (!joins::roots(schema).is_empty()).then(|| "it had no state".to_owned());
    }
    // Every table is checked, so that sessions learn of each one that is too stale.
    let reasons: Vec<String> = folded::tables(record.id).into_iter().filter_map(why_table_is_stale).collect();
    // A rebuild in the middle of a restore comes before the foreign keys do.
    let has_new_keys = || last.foreign_keys.is_some_and(|before| before != count_foreign_keys(schema));
    let reason = reasons.into_iter().next().or_else(|| has_new_keys().then(|| "its foreign keys changed".to_owned()));
    // A build whose tables moved into another's schema would replace that one's options.
    reason.filter(|_| schema.name == record.schema_name)
}

fn why_table_is_stale(address: Address) -> Option<String> {
    let table = Oid::from(address.object);
    let say = |what: &str| Some(format!("table {} {what}", catalog::table_name(table)));
    catalog::class(table)?;
    let (Ok(served), Ok(built)) = (survey::describe(address), folded::describe_as_built(address)) else {
        return say("had unreadable state");
    };
    let Some(health) = Health::of(table, &served) else { return say("was replaced") };
    let is_set_aside = health.freshness.is_too_stale();
    if is_set_aside {
        // Sessions read a table's counters of changes again only when they are told to.
        write::invalidate(table);
    }
    let since_build = Health::of(table, &built)?.freshness;
    let limit = f64::from(settings::REBUILD_THRESHOLD.get()) + settings::REBUILD_SCALE_FACTOR.get() * since_build.built;
    let changed = since_build.changed_rows().max(served.origin.tracked_share * served.table.rows);
    if health.has_changed_columns {
        say("had changed columns")
    } else if is_set_aside && is_rewritten(&served) {
        say("was rewritten")
    } else if changed > limit {
        say(&format!("had about {changed:.0} changed rows"))
    } else {
        None
    }
}

fn is_rewritten(described: &Described) -> bool {
    let mut parts = described.origin.parts.iter();
    parts.any(|part| Activity::current(part.table.into()).is_some_and(|now| now.file != part.activity.file))
}

fn count_foreign_keys(schema: &Schema) -> i64 {
    let sql = "SELECT count(*) FROM pg_constraint WHERE contype = 'f' AND conparentid = 0 AND connamespace = $1";
    tables::query(sql, &[schema.id.into()])[0][0].int().unwrap_or(0)
}
