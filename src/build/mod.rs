//! Builds state from tables: a `plan` divides the work into jobs, and each `job` reads its tables.
//!
//! A user's build is part of the caller's transaction. It locks the schema's state, so that builds
//! of a schema take turns. A table is locked only while it is in use, in ACCESS SHARE mode, which
//! blocks neither reads nor writes. Each table or partition is read under a snapshot of its own.
//! Code that users define runs as the owner of the table whose values it sees.

mod batch;
mod budget;
mod domains;
mod entry;
pub mod extent;
mod functions;
mod job;
mod key_index;
mod lookup;
mod memory;
pub mod options;
pub mod pace;
mod partial;
pub mod plan;
pub mod progress;
mod reading;
mod row;
mod scan;
mod shape;
mod source;
pub mod summary;

use crate::joins::{self, Discovery, Request};
use crate::pg::data::value::Value;
use crate::pg::entry::error::Report;
use crate::pg::process::memory::Scratch;
use crate::pg::schema::catalog::{self, Schema};
use crate::pg::schema::relation::Relation;
use crate::pg::schema::role;
use crate::pg::version;
use crate::store::attempts::Obstacle;
use crate::store::{buffer, builds, clear, format_1, log, read, restored, tables};
use hashbrown::{HashMap, HashSet};
use options::BuildOptions;
use pace::Pace;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;
use plan::{Occasion, Planner};
use progress::Progress;
use summary::Summary;

/// This many of a schema's tables stay locked against DDL throughout its build. The others are
/// left out if DDL comes between their scans.
const MOST_GUARDED_TABLES: usize = 32;
/// `tkhist_build_all` takes one lock for all schemas where there are more than this.
const MOST_LOCKED_SCHEMAS: usize = 16;

fn nothing_to_build(place: &str) -> ! {
    Report::new(PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, format!("{place} has no tables to build"))
        .hint("Name a schema with tables that you own.")
        .raise()
}

/// Builds the tables that the current role may maintain, and returns the build's id.
pub fn run(schema: &Schema, options: &BuildOptions, request: &Request, summary: &mut Summary) -> i64 {
    let mut tables = maintainable(joins::roots(schema));
    if tables.is_empty() {
        nothing_to_build(&format!("schema \"{}\"", schema.name));
    }
    builds::lock_schema(schema);
    restored::keep();
    let progress = Progress::start(schema.id);
    let _guards: Vec<_> = tables.iter().take(MOST_GUARDED_TABLES).map(|&table| Relation::open_for_now(table)).collect();
    tables.retain(|&table| catalog::class(table).is_some());
    let discovery = joins::discover(schema, &tables, request);

    let build = builds::save(schema, role::current(), &options.given);
    let mut earlier = builds::replaceable(&builds::of_schema(schema), role::current());
    earlier.sort_unstable();
    earlier.iter().for_each(|&other| _ = builds::lock(other, true));
    format_1::convert(build);
    buffer::flush();
    let planner = Planner { build, options, discovery: &discovery, occasion: Occasion::Request };
    let plan = planner.plan(&tables, &maintainable(guests(&tables, &discovery)));
    summary.notes.extend(discovery.notes.iter().chain(&plan.notes).cloned());
    progress.set_tables(&plan.jobs);
    for job in &plan.jobs {
        Scratch::new().run(|| job.run(Pace::Caller, options, &discovery, &progress, summary));
    }
    clear::roots(&[build], &plan.obsolete);
    clear::roots(&earlier.iter().copied().filter(|&other| other != build).collect::<Vec<_>>(), &tables);
    clear::dropped(build);
    builds::delete_emptied(&earlier);
    Obstacle::clear(build, None);
    log::discard_orphans(Some(&earlier));
    build
}

/// Builds each schema in which the current role may maintain a table.
pub fn run_all(options: &BuildOptions) -> Summary {
    let sql =
        "SELECT oid, nspname FROM pg_namespace WHERE nspname !~ '^pg_' AND nspname <> 'information_schema' ORDER BY 2";
    let schema = |row: &Vec<_>| Some(Schema { id: Value::oid(&row[0])?, name: Value::text(&row[1])?.to_owned() });
    let own_tables = |schema: &Schema| {
        joins::roots(schema).into_iter().filter(|&table| role::may_maintain(role::current(), table)).collect::<Vec<_>>()
    };
    let all = tables::query(sql, &[]);
    let mut schemas: Vec<_> = all.iter().filter_map(schema).map(|schema| (own_tables(&schema), schema)).collect();
    schemas.retain(|(tables, _)| !tables.is_empty());
    if schemas.is_empty() {
        nothing_to_build("the database");
    } else if schemas.len() > MOST_LOCKED_SCHEMAS {
        builds::lock_all(true);
    }
    let (mut summary, request) = (Summary::default(), Request::default());
    let build = |(_, schema): &(_, Schema)| Scratch::new().run(|| run(schema, options, &request, &mut summary));
    let built: Vec<i64> = schemas.iter().map(build).collect();
    // A domain that many schemas share was laid out for the first few. If it suits a later one
    // badly, it is laid out once more for all.
    for (build, (tables, schema)) in built.into_iter().zip(&schemas).filter(|_| version::owns_database(role::current()))
    {
        let has_shifted = |&table: &Oid| matches!(read::table(build, table), Some((_, Ok(described))) if described.origin.domains.iter().any(|key| key.has_shifted));
        if tables.iter().any(has_shifted) {
            let discovery =
                joins::preview(schema, tables, &Request { infer_only: Some(Vec::new()), ..Request::default() });
            let occasion = Occasion::Upkeep { due: &HashMap::new(), keeps_keys: true };
            let plan =
                Planner { build, options, discovery: &discovery, occasion }.plan(tables, &guests(tables, &discovery));
            let progress = Progress::start(schema.id);
            progress.set_tables(&plan.jobs);
            plan.jobs.iter().for_each(|job| job.run(Pace::Caller, options, &discovery, &progress, &mut summary));
        }
    }
    summary
}

/// Drops the state of the tables that the current role may maintain, and returns their number.
pub fn drop_state(schema: &Schema) -> usize {
    let role = role::current();
    let roots = joins::roots(schema);
    let has_rights = version::owns_database(role) || roots.iter().any(|&table| role::may_maintain(role, table));
    if has_rights {
        builds::lock_schema(schema);
        restored::keep();
    }
    let ids = builds::replaceable(&builds::of_schema(schema), role);
    let (mut existing, dropped): (Vec<Oid>, Vec<Oid>) =
        builds::home_tables(&ids).into_iter().partition(|&table| catalog::class(table).is_some());
    // A table that moved has its state in its new schema.
    existing.retain(|&table| catalog::class(table).is_some_and(|class| class.relnamespace == schema.id));
    let tables = maintainable(existing);
    // Deleting even a dropped table's rows would lock them against its schema's next build.
    if has_rights || !tables.is_empty() {
        ids.iter().for_each(|&build| _ = builds::lock(build, true));
        clear::roots(&ids, &[&tables[..], &dropped].concat());
        builds::delete_emptied(&ids);
        log::discard_orphans(Some(&ids));
    }
    tables.len()
}

/// Skips the other tables with a warning, as ANALYZE does.
pub fn maintainable(mut tables: Vec<Oid>) -> Vec<Oid> {
    tables.retain(|&table| {
        let is_allowed = catalog::class(table).is_none() || role::may_maintain(role::current(), table);
        if !is_allowed {
            Report::warning(format!(
                "skipping {}: only its owner or the database's can maintain its state",
                catalog::table_name(table)
            ))
            .warn();
        }
        is_allowed
    });
    tables
}

/// The tables beside `homes` that the joins lead to.
pub fn guests(homes: &[Oid], discovery: &Discovery) -> Vec<Oid> {
    let schema = |table: Oid| catalog::class(table).map(|class| class.relnamespace);
    let (mut seen, home): (HashSet<Oid>, _) =
        (homes.iter().copied().collect(), homes.first().and_then(|&table| schema(table)));
    let tables = discovery.joins.iter().flat_map(|join| [join.from.table, join.to.table]);
    tables
        .filter(|&table| seen.insert(table) && schema(table).is_some_and(|namespace| Some(namespace) != home))
        .collect()
}
