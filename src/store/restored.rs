//! Takes in the options and choices that a restore has brought.
//!
//! They come in two ways, often in both. The copy that `dumped` writes is part of the schema, and
//! arrives before the tables that it names. Rows for the unlogged tables `builds` and `choice` are part of
//! the data, and are all that a dump of only data, or of an earlier version, has.

use super::dumped::{self, Carrier};
use super::exclusions::{OF_COLUMN, OF_NAME};
use super::{attempts, tables};
use crate::pg::data::value::Value;
use crate::pg::entry::error::Report;
use crate::pg::entry::trigger::trigger_function;
use crate::pg::process::server;
use crate::pg::schema::catalog;
use crate::pg::xact::subtransaction;
use crate::settings;
use pgrx::PgSqlErrorCode;
use std::time::Duration;

/// The kind of a choice whose table has yet to be restored. Its one name is the restored row, as JSON.
const WAITING: &str = "waiting";

/// Whether a session seems to be restoring a dump. A wrong answer loses nothing.
const IS_RESTORING: &str = r"
    SELECT EXISTS (SELECT FROM pg_stat_activity
                   WHERE datname = current_database() AND backend_type = 'client backend' AND query ~ '\m(ALTER|COPY|CREATE)\M'
                     AND (state = 'active' OR state_change > clock_timestamp() - interval '1 s'))";

#[derive(Clone, Copy, PartialEq)]
enum Occasion {
    /// The only one at which all tables count as restored, and that waits for another session.
    Use,
    Look,
    /// The worker leaves a copy alone during a restore, whose loads its triggers and builds would slow.
    Visit,
}

/// For whoever is about to change or use the choices, and for the data of a restore.
pub fn keep() {
    take_in(Occasion::Use);
}

pub fn keep_at_visit() {
    take_in(Occasion::Visit);
}

/// For whoever only reads the choices, or renames a table.
pub fn keep_copies() {
    if !restored_carriers().is_empty() {
        take_in(Occasion::Look);
    }
}

fn restored_carriers() -> Vec<Carrier> {
    Carrier::all().into_iter().filter(|carrier| carrier.is_restored).collect()
}

fn take_in(occasion: Occasion) {
    if !tables::is_updated() {
        return;
    }
    let is_over = occasion == Occasion::Use;
    let is_due = format!(
        "kind = '{WAITING}' AND ($1::bool OR NOT EXISTS (
             SELECT FROM json_array_elements_text(column_names[1]::json -> 'tables') t WHERE to_regclass(t) IS NULL))"
    );
    let sql = format!(
        "SELECT EXISTS (TABLE tkhist_internal.builds) OR EXISTS (TABLE tkhist_internal.choice)
                OR EXISTS (SELECT FROM tkhist_internal.stored_choices WHERE {is_due}),
                current_setting('transaction_read_only')::bool"
    );
    let found = tables::query(&sql, &[is_over.into()]).remove(0);
    let (has_rows, is_read_only) = (found[0].bool(), found[1].bool());
    let has_copy = || {
        !restored_carriers().is_empty()
            && (occasion != Occasion::Visit || !tables::query(IS_RESTORING, &[])[0][0].bool())
    };
    if is_read_only || !(has_rows || has_copy()) || !dumped::lock(is_over) {
        return;
    }
    restored_carriers().iter().for_each(|carrier| keep_copy(carrier, occasion));
    let drain = |table: &str| first_column(&format!("DELETE FROM tkhist_internal.{table} t RETURNING to_json(t)"));
    keep_choices(drain("choice"), occasion);
    keep_builds(drain("builds"));
    let sql = format!("SELECT ctid, column_names[1] FROM tkhist_internal.stored_choices WHERE {is_due}");
    let waiting = tables::delete(tables::CHOICES, &sql, &[is_over.into()], true);
    keep_choices(waiting.into_iter().flatten().collect(), occasion);
    catalog::invalidate(tables::require(tables::MEMBERS));
    dumped::update_at_commit();
}

fn first_column(sql: &str) -> Value {
    tables::query(sql, &[]).into_iter().map(|mut row| row.remove(0)).collect()
}

/// A copy that cannot be read stops all builds, since it may hold an exclusion.
fn keep_copy(carrier: &Carrier, occasion: Occasion) {
    let outcome = subtransaction::attempt(|| {
        keep_choices(carrier.rows(dumped::CHOICE).collect(), occasion);
        keep_builds(carrier.rows(dumped::BUILD).collect());
    });
    if let Err(why) = outcome {
        Report::new(
            PgSqlErrorCode::ERRCODE_DATA_CORRUPTED,
            format!("tkhist cannot read the choices in {}", carrier.name),
        )
        .detail(format!("Taking them in failed: {why}."))
        .hint("Restore the function as it was dumped, or drop it and make the choices again.")
        .raise();
    }
    carrier.mark();
}

/// Restored options take the place of those that the role has for the schema.
fn keep_builds(rows: Value) {
    let sql =
        "SELECT b.* FROM unnest($1::text[]) line, json_populate_record(NULL::tkhist_internal.builds, line::json) b
               WHERE schema_name IS NOT NULL AND built_by IS NOT NULL";
    for mut row in tables::query(sql, &[rows]) {
        let sql = "SELECT ctid, id FROM tkhist_internal.stored_builds WHERE (schema_name, built_by) = ($1, $2)";
        let earlier = tables::delete(tables::BUILDS, sql, &row[1..3], true).pop();
        let build = earlier.and_then(|row| row[0].int()).unwrap_or_else(server::random_id);
        row[0] = build.into();
        tables::insert(tables::BUILDS, &row);
        // The exclusions may come in a later transaction, and must be there before any build.
        attempts::record(build, 0, Duration::ZERO, Duration::from_secs(settings::NAPTIME_S.get() as u64));
    }
}

/// A choice about a table that is not here waits or is dropped, but an exclusion stays for the name.
fn keep_choices(rows: Value, occasion: Occasion) {
    let sql = format!(
        "WITH restored AS (
             SELECT line, c.*, ARRAY(SELECT to_regclass(t) FROM unnest(c.tables) t) AS found
             FROM unnest($1::text[]) line, json_populate_record(NULL::tkhist_internal.choice, line::json) c),
         kept AS (
             SELECT kind, key_numbers, found AS tables, column_names,
                    coalesce(table_oids, ARRAY(SELECT 0::oid FROM unnest(found))), column_numbers, coalesce(cluster, 0)
             FROM restored WHERE array_position(found, NULL) IS NULL
             UNION ALL
             SELECT '{OF_NAME}', '{{}}', '{{}}', parse_ident(tables[1]) || column_names[1], '{{}}', '{{}}', 0
             FROM restored WHERE kind = '{OF_COLUMN}' AND found[1] IS NULL
             UNION ALL
             SELECT '{WAITING}', '{{}}', '{{}}', ARRAY[line], '{{}}', '{{}}', 0
             FROM restored WHERE $2::bool AND array_position(found, NULL) IS NOT NULL)
         SELECT DISTINCT ON (kind, key_numbers, tables, column_names) gen_random_uuid(), * FROM kept
         WHERE NOT EXISTS (SELECT FROM tkhist_internal.stored_choices s
                           WHERE (s.kind, s.key_numbers, s.tables, s.column_names)
                               = (kept.kind, kept.key_numbers, kept.tables, kept.column_names))"
    );
    let rows = tables::query(&sql, &[rows, (occasion != Occasion::Use).into()]);
    rows.iter().for_each(|row| tables::insert(tables::CHOICES, row));
}

trigger_function! {
    fn tkhist_keep_restored(_firing) {
        keep();
    }
}
