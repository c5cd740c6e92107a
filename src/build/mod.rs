//! Builds a schema's state from its tables, within the caller's transaction.
//!
//! Locks: one on the schema's state, so that builds of a schema take turns, and ACCESS SHARE on
//! each table, which blocks neither reads nor writes. All tables are read under one snapshot,
//! taken once they are locked.
//! Code that users define runs as the owner of the table whose values it sees.

mod components;
pub mod functions;
pub mod options;
pub mod progress;
mod scan;
pub mod shape;
mod source;
pub mod summary;

use crate::joins::{self, Discovery, Request};
use crate::pg::entry::error::Report;
use crate::pg::process::memory::Scratch;
use crate::pg::schema::catalog::{self, Schema};
use crate::pg::schema::role;
use crate::pg::version;
use crate::pg::xact::transaction::Snapshot;
use crate::store::{builds, log, write};
use hashbrown::HashSet;
use options::BuildOptions;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;
use progress::Progress;
use shape::Shape;
use summary::Summary;

/// Builds the tables that the current role may maintain, and returns a summary.
pub fn run(schema: &Schema, options: &BuildOptions, request: &Request) -> String {
    let tables = maintainable(joins::roots(schema));
    if tables.is_empty() {
        Report::new(
            PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            format!("schema \"{}\" has no tables to build", schema.name),
        )
        .hint("Name a schema with tables that you own.")
        .raise();
    }
    builds::lock(schema);
    let progress = Progress::start(schema.id);
    let discovery = joins::discover(schema, &tables, request);
    let homes = tables.iter().filter_map(|&table| Shape::open(table, true));
    let guests = maintainable(referenced_elsewhere(schema, &discovery))
        .into_iter()
        .filter_map(|table| Shape::open(table, false));
    let shapes: Vec<Shape> = homes.chain(guests).collect();
    progress.set_tables(shapes.len());

    let mut summary = Summary::default();
    summary.notes.clone_from(&discovery.notes);
    let components = components::split(shapes, &discovery, &mut summary.notes);

    let build = builds::save(schema, role::current(), options.given.clone());
    let earlier = builds::replaceable(&builds::of_schema(schema), role::current());
    write::clear_build(build);
    crate::maintenance::write_own_changes();
    // The statement's own snapshot is older than the locks. It misses changes that were folded in
    // between, and to it a table that was rewritten looks empty.
    let _snapshot = Snapshot::push_latest();
    log::discard_visible(build);
    write::clear_tables(&earlier, &tables);
    for component in &components {
        Scratch::new().run(|| {
            let first_domain = summary.domains as u32;
            let source = source::Tables::new(&component.shapes, build, first_domain, options.scan_percent, &progress);
            summary.add(component, &tkhist_core::build::build(&component.schema, &options.core, &source));
            summary.rows += source.rows.get();
            summary.bytes += source.bytes.get();
        });
    }
    builds::delete_emptied(&earlier);
    summary.text(options)
}

/// Drops the state of the tables that the current role may maintain, and returns their number.
pub fn drop_state(schema: &Schema) -> usize {
    let role = role::current();
    let roots = joins::roots(schema);
    let has_rights = version::owns_database(role) || roots.iter().any(|&table| role::may_maintain(role, table));
    if has_rights {
        builds::lock(schema);
    }
    let ids = builds::replaceable(&builds::of_schema(schema), role);
    let (mut existing, dropped): (Vec<Oid>, Vec<Oid>) =
        builds::home_tables(&ids).into_iter().partition(|&table| catalog::class(table).is_some());
    // A table that moved has its state in its new schema.
    existing.retain(|&table| catalog::class(table).is_some_and(|class| class.relnamespace == schema.id));
    let tables = maintainable(existing);
    // Deleting even a dropped table's rows would lock them against its schema's next build.
    if has_rights || !tables.is_empty() {
        write::clear_tables(&ids, &[&tables[..], &dropped].concat());
        builds::delete_emptied(&ids);
        log::discard_orphans(&ids);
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

fn referenced_elsewhere(schema: &Schema, discovery: &Discovery) -> Vec<Oid> {
    let mut seen = HashSet::new();
    let is_elsewhere = |&table: &Oid| catalog::class(table).is_some_and(|class| class.relnamespace != schema.id);
    discovery
        .joins
        .iter()
        .flat_map(|join| [join.from.table, join.to.table])
        .filter(|&table| seen.insert(table))
        .filter(is_elsewhere)
        .collect()
}
