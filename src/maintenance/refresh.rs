//! Reads again those tables of a build that are stale or new, one job after another.
//!
//! A job that fails or gives way holds up no other. Its tables get an obstacle, which says why they
//! wait and until when.

use super::census::Count;
use super::launcher::naptime;
use super::record::Record;
use super::staleness::Staleness;
use super::step::{report, step, try_step};
use crate::build::options::BuildOptions;
use crate::build::pace::Pace;
use crate::build::plan::{Job, Occasion, Planner};
use crate::build::progress::Progress;
use crate::build::summary::Summary;
use crate::joins::{self, Discovery, Request};
use crate::pg::entry::error::Report;
use crate::pg::process::{server, worker};
use crate::pg::schema::catalog::{self, Schema};
use crate::pg::schema::{inheritance, role};
use crate::pg::xact::transaction::{self, Failure};
use crate::store::attempts::{self, Mark, Obstacle};
use crate::store::{builds, clear, format_1, read};
use crate::{build, settings};
use hashbrown::HashSet;
use pgrx::pg_sys::Oid;
use std::time::{Duration, Instant};

/// After a refresh, a table rests this many times as long as it took, and a quarter of that after
/// giving way.
const REST_PER_WORK: u32 = 20;
/// Each failure in a row doubles the rest, from two naps up to this.
const MOST_REST_AFTER_FAILURE: Duration = Duration::from_secs(3600);

struct Work {
    schema: Schema,
    options: BuildOptions,
    discovery: Discovery,
    jobs: Vec<Job>,
    /// Whether the joins were looked for anew.
    is_thorough: bool,
    locked: Vec<Oid>,
}

/// Returns whether there should be another look soon: a refresh can show that hot keys have shifted.
pub fn if_due(count: &Count) -> bool {
    let (build, started) = (count.build, Instant::now());
    if !(count.activity.is_new || count.structure.is_new && settings::AUTO_REBUILD.get()) {
        return false;
    }
    let work = match try_step("looking for stale tables", || plan(count)) {
        Ok(work) => work.flatten(),
        Err(failure) => {
            step("noting an attempt", || {
                let failures = attempts::last(build).0 + 1;
                attempts::record(build, failures, started.elapsed(), rest_after(&failure, failures, started.elapsed()));
            });
            None
        }
    };
    let Some(work) = work else { return false };
    let progress = Progress::start(work.schema.id);
    progress.set_tables(&work.jobs);
    let outcomes: Vec<Option<bool>> = work.jobs.iter().map(|job| run(build, job, &work, &progress)).collect();
    step("noting an attempt", || {
        if !builds::lock(build, false) || builds::options(build).is_none() {
            return;
        }
        let obstacles = Obstacle::of_build(build);
        if outcomes.iter().any(Option::is_some) || obstacles.is_empty() && attempts::last(build).0 > 0 {
            let failures = obstacles.iter().map(|obstacle| obstacle.failures).max().unwrap_or(0);
            let rest = obstacles.iter().map(|obstacle| (obstacle.not_before - server::now()).max(0)).min().unwrap_or(0);
            attempts::record(build, failures, started.elapsed(), Duration::from_micros(rest as u64));
        }
        // The marks wait for a look that finds nothing to do.
        if outcomes.is_empty() {
            obstacles
                .iter()
                .filter(|obstacle| !obstacle.reason.is_empty() && !work.locked.contains(&obstacle.table))
                .for_each(|obstacle| Obstacle::clear(build, Some(obstacle.table)));
            if work.locked.is_empty() {
                attempts::put_mark(build, Mark::Activity, count.activity.value);
            }
            if work.is_thorough {
                attempts::put_mark(build, Mark::Structure, count.structure.value);
            }
        }
    });
    outcomes.contains(&Some(true))
}

/// `None` if nothing can be done for the build now.
fn plan(count: &Count) -> Option<Work> {
    let record = Record::find(count.build)?;
    let (build, stale) = (record.id, Staleness::of_build(record.id));
    // A build whose tables moved into another's schema would take that one's new tables.
    let schema = record.schema.filter(|schema| schema.name == record.schema_name)?;
    if attempts::last(build).1 && Obstacle::of_build(build).is_empty() {
        return None;
    }
    let (options, may_refresh) = (BuildOptions::new(&record.options), settings::AUTO_REBUILD.get());
    let is_thorough = may_refresh && (count.structure.is_new || stale.needs_discovery);
    if !may_refresh || !is_thorough && stale.due.is_empty() && !stale.has_shifted_keys {
        return Some(Work {
            schema,
            options,
            discovery: Discovery::default(),
            jobs: Vec::new(),
            is_thorough,
            locked: stale.locked,
        });
    }
    let may_maintain = |table: &Oid| catalog::class(*table).is_some() && role::may_maintain(record.role, *table);
    let is_free = |&table: &Oid| {
        read::memberships_patiently(table)
            .iter()
            .all(|membership| !membership.is_home || membership.address.build == build || membership.root() != table)
    };
    let (mut homes, mut seen) = (joins::roots(&schema), HashSet::new());
    homes.retain(is_free);
    // A table keeps its state when it moves to another schema.
    homes.extend(builds::home_tables(&[build]).into_iter().filter(|&table| inheritance::root(table) == table));
    homes.retain(|table| may_maintain(table) && seen.insert(*table));

    let request =
        Request { infer_only: (!is_thorough).then(|| stale.due.keys().copied().collect()), ..Request::default() };
    let discovery = joins::preview(&schema, &homes, &request);
    let mut guests = build::guests(&homes, &discovery);
    guests.retain(may_maintain);
    if !builds::lock(build, false) {
        return None;
    }
    format_1::convert(build);
    let occasion = Occasion::Upkeep { due: &stale.due, keeps_keys: !is_thorough };
    let plan = Planner { build, options: &options, discovery: &discovery, occasion }.plan(&homes, &guests);
    clear::roots(&[build], &plan.obsolete);
    Some(Work { schema, options, discovery, jobs: plan.jobs, is_thorough, locked: stale.locked })
}

fn rest_after(failure: &Failure, failures: i64, took: Duration) -> Duration {
    match failure.has_yielded {
        true => took * REST_PER_WORK / 4,
        false => (naptime() * (1 << failures.clamp(1, 12))).min(MOST_REST_AFTER_FAILURE).max(took * REST_PER_WORK),
    }
}

/// Returns whether the job succeeded, or `None` if it has to wait.
fn run(build: i64, job: &Job, work: &Work, progress: &Progress) -> Option<bool> {
    // The table that is due in its own right names the job.
    let cause = job.tables.iter().min_by_key(|entry| entry.is_drawn_in())?;
    let reason = cause.reason.clone().unwrap_or_default();
    let obstacle = |message: &str, failures: i64, rest: Duration| {
        let (last_attempt, reason) = (server::now(), if message.is_empty() { String::new() } else { reason.clone() });
        let not_before = last_attempt + rest.as_micros() as i64;
        Obstacle { table: cause.table, reason, message: message.to_owned(), failures, last_attempt, not_before }
    };
    let (name, failures) = step("noting an attempt", || {
        if !builds::lock(build, false) {
            return None;
        }
        let earlier = Obstacle::of_table(build, cause.table);
        let failures = earlier.as_ref().map_or(0, |earlier| earlier.failures) + 1;
        if let Some(earlier) = earlier.filter(|earlier| earlier.not_before > server::now()) {
            if earlier.reason.is_empty() {
                Obstacle { reason: reason.clone(), message: "it rests after its last refresh".to_owned(), ..earlier }
                    .put(build);
            }
            return None;
        }
        // Noted beforehand, so that an attempt that ends this process is not repeated at once.
        let crash = Failure { message: "its refresh is under way, or ended the worker".to_owned(), has_yielded: false };
        obstacle(&crash.message, failures - 1, rest_after(&crash, failures, Duration::ZERO)).put(build);
        let others = if job.tables.len() > 1 { format!(" and {} more", job.tables.len() - 1) } else { String::new() };
        Some((format!("table {}{others}", catalog::table_name(cause.table)), failures))
    })??;

    let (started, activity) = (Instant::now(), format!("refreshing {name}"));
    worker::report_activity(&format!("tkhist: {activity}"));
    let outcome = transaction::recover(|| {
        job.run(Pace::Worker, &work.options, &work.discovery, progress, &mut Summary::default())
    });
    let took = started.elapsed();
    match &outcome {
        Ok(()) => Report::warning(format!("tkhist refreshed {name} in {:.2} s: it {reason}", took.as_secs_f64())).log(),
        Err(failure) => report(&activity, failure),
    }
    step("noting an attempt", || match &outcome {
        _ if builds::options(build).is_none() => {}
        Ok(()) if took * REST_PER_WORK <= naptime() => Obstacle::clear(build, Some(cause.table)),
        Ok(()) => obstacle("", 0, took * REST_PER_WORK).put(build),
        Err(failure) => obstacle(&failure.message, failures, rest_after(failure, failures, took)).put(build),
    });
    Some(outcome.is_ok())
}
