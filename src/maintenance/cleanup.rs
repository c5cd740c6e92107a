//! Brings the records of builds in line with DDL, which never waits for tkhist or tells it.
//! Each function returns false if a build was locked, so that something is left to do.

use super::record::Record;
use crate::store::{attempts, builds, clear, domains, log, tables};

/// Deletes what is stored about tables and schemas that are gone. A schema that lost its tables
/// keeps its options, and is built again when it has new ones.
pub fn follow_drops() -> bool {
    let sql = "SELECT DISTINCT build FROM tkhist_internal.members WHERE NOT EXISTS (SELECT FROM pg_class WHERE oid = relation)";
    let bereft: Vec<i64> = tables::query(sql, &[]).iter().filter_map(|row| row[0].int()).collect();
    let mut records = Record::all();
    records.retain(|record| record.schema.is_none() || bereft.contains(&record.id));
    let is_done = lock(&mut records);
    for record in records {
        if record.schema.is_none() {
            clear::build(record.id);
            builds::delete(record.id);
        } else {
            clear::dropped(record.id);
        }
    }
    log::discard_orphans(None);
    attempts::discard_orphans();
    domains::delete_unlinked();
    is_done
}

/// Keeps the records whose builds are free, and no more than a bounded number of locks allows.
fn lock(records: &mut Vec<Record>) -> bool {
    const MOST_LOCKS: usize = 32;
    let all = records.len();
    if all > MOST_LOCKS && !builds::lock_all(false) {
        records.truncate(MOST_LOCKS);
    }
    records.retain(|record| builds::lock(record.id, false));
    records.len() == all
}

/// Files each build under the name that its schema has now.
pub fn follow_renames() -> bool {
    let mut moved = Record::all();
    moved.retain(|record| record.schema.as_ref().is_some_and(|schema| schema.name != record.schema_name));
    let is_done = lock(&mut moved);
    // Schemas may have swapped their names. No schema of a user can have a name that starts with pg_.
    moved.retain(|record| builds::rename(record.id, &format!("pg_tkhist_{}", record.id)));
    for record in &moved {
        let Some(schema) = &record.schema else { continue };
        // A build that has the name but none of the schema's tables was for a predecessor.
        let namesakes = tables::query(
            "SELECT id FROM tkhist_internal.stored_builds WHERE schema_name = $2
             AND built_by = (SELECT built_by FROM tkhist_internal.stored_builds WHERE id = $1)",
            &[record.id.into(), schema.name.as_str().into()],
        );
        builds::delete_emptied(
            &namesakes.iter().filter_map(|row| row[0].int()).filter(|&id| builds::lock(id, false)).collect::<Vec<_>>(),
        );
        // Else the tables moved into a schema with a build of its own, whose rebuild takes them over.
        _ = builds::rename(record.id, &schema.name) || builds::rename(record.id, &record.schema_name);
    }
    is_done
}
