//! Takes in the options and choices that a restore has copied into `builds` and `choice`.

use super::exclusions::{OF_COLUMN, OF_NAME};
use super::{attempts, tables};
use crate::pg::data::value::Value;
use crate::pg::entry::trigger::trigger_function;
use crate::pg::process::server;
use crate::pg::schema::catalog;
use crate::settings;
use std::time::Duration;

/// A trigger calls this, and so does whoever builds, in case the restore disabled triggers.
pub fn keep() {
    if !tables::is_updated() {
        return;
    }
    let is_any = "SELECT EXISTS (TABLE tkhist_internal.builds) OR EXISTS (TABLE tkhist_internal.choice)";
    if tables::query(is_any, &[])[0][0].bool() {
        keep_choices();
        keep_builds();
    }
}

/// Restored options take the place of those that the role has for the schema.
fn keep_builds() {
    let sql = "DELETE FROM tkhist_internal.builds RETURNING *";
    for mut row in tables::query(sql, &[]).into_iter().filter(|row| !row[..3].iter().any(Value::is_null)) {
        let sql = "SELECT ctid, id FROM tkhist_internal.stored_builds WHERE (schema_name, built_by) = ($1, $2)";
        let is_taken =
            || !tables::query("SELECT FROM tkhist_internal.stored_builds WHERE id = $1", &row[..1]).is_empty();
        match tables::delete(tables::BUILDS, sql, &row[1..3], true).pop() {
            Some(mut earlier) => row[0] = earlier.remove(0),
            None if is_taken() => row[0] = server::random_id().into(),
            None => {}
        }
        tables::insert(tables::BUILDS, &row);
        // The exclusions may come in a later transaction, and must be there before any build.
        let nap = Duration::from_secs(settings::NAPTIME_S.get() as u64);
        row[0].int().into_iter().for_each(|build| attempts::record(build, 0, Duration::ZERO, nap));
    }
}

/// A choice about a table that is not here is dropped, but an exclusion stays for the name.
fn keep_choices() {
    let sql = format!(
        "WITH restored AS (DELETE FROM tkhist_internal.choice RETURNING *),
         found AS (SELECT id, kind, key_numbers, ARRAY(SELECT to_regclass(t) FROM unnest(tables) t) AS tables,
                          column_names, table_oids, column_numbers, cluster FROM restored)
         SELECT DISTINCT ON (id) * FROM found
         WHERE array_position(tables, NULL) IS NULL AND NOT EXISTS (SELECT FROM tkhist_internal.stored_choices s WHERE s.id = found.id)
         UNION ALL
         SELECT gen_random_uuid(), '{OF_NAME}', '{{}}', '{{}}', parse_ident(tables[1]) || column_names[1], '{{}}', '{{}}', cluster
         FROM restored WHERE kind = '{OF_COLUMN}' AND to_regclass(tables[1]) IS NULL"
    );
    tables::query(&sql, &[])
        .iter()
        .filter(|row| !row[0].is_null())
        .for_each(|row| tables::insert(tables::CHOICES, row));
    catalog::invalidate(tables::require(tables::MEMBERS));
}

trigger_function! {
    fn tkhist_keep_restored(_firing) {
        keep();
    }
}
