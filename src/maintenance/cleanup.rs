//! Brings the records of builds in line with DDL, which never waits for tkhist or tells it.

use super::record::Record;
use crate::store::{attempts, tables, write};

/// Deletes what is stored about tables and schemas that are gone. A schema that lost its tables
/// keeps its options, and is built again when it has new ones.
pub fn follow_drops() {
    for record in Record::all() {
        let rows = tables::query(
            "SELECT relation, relation = root FROM tkhist_internal.members
             WHERE build = $1 AND NOT EXISTS (SELECT FROM pg_class WHERE oid = relation)",
            &[record.id.into()],
        );
        if (rows.is_empty() && record.schema.is_some()) || !record.try_lock() {
            continue;
        }
        if record.schema.is_none() {
            write::clear_build(record.id);
            tables::query("DELETE FROM tkhist_internal.builds WHERE id = $1", &[record.id.into()]);
            continue;
        }
        let roots: Vec<_> = rows.iter().filter(|row| row[1].bool()).filter_map(|row| row[0].oid()).collect();
        write::clear_tables(&[record.id], &roots);
        tables::query(
            "DELETE FROM tkhist_internal.members WHERE build = $1 AND relation = ANY ($2)",
            &[record.id.into(), rows.iter().filter_map(|row| row[0].oid()).collect()],
        );
    }
    // Rows of a build that still exists are dropped by its next fold.
    tables::query(
        "DELETE FROM tkhist_internal.changes WHERE build NOT IN (SELECT id FROM tkhist_internal.builds)",
        &[],
    );
    attempts::discard_orphans();
}

/// Files each build under the name that its schema has now.
pub fn follow_renames() {
    let mut moved = Record::all();
    moved.retain(|record| {
        record.schema.as_ref().is_some_and(|schema| schema.name != record.schema_name) && record.try_lock()
    });
    let rename = |record: &Record, name: &str| {
        let sql = "UPDATE tkhist_internal.builds b SET schema_name = $2 WHERE id = $1 AND NOT EXISTS (
                       SELECT FROM tkhist_internal.builds WHERE (schema_name, built_by) = ($2, b.built_by)) RETURNING id";
        !tables::query(sql, &[record.id.into(), name.into()]).is_empty()
    };
    // Schemas may have swapped their names. No schema of a user can have a name that starts with pg_.
    moved.retain(|record| rename(record, &format!("pg_tkhist_{}", record.id)));
    for record in &moved {
        let Some(schema) = &record.schema else { continue };
        // A build that has the name but none of the schema's tables was for a predecessor.
        let superseded = tables::query(
            "DELETE FROM tkhist_internal.builds b WHERE schema_name = $2
             AND built_by = (SELECT built_by FROM tkhist_internal.builds WHERE id = $1)
             AND NOT EXISTS (SELECT FROM tkhist_internal.members WHERE build = b.id AND is_home) RETURNING id",
            &[record.id.into(), schema.name.as_str().into()],
        );
        superseded.iter().filter_map(|row| row[0].int()).for_each(write::clear_build);
        // Else the tables moved into a schema with a build of its own, whose rebuild takes them over.
        _ = rename(record, &schema.name) || rename(record, &record.schema_name);
    }
}
