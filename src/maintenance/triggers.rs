//! The triggers of tracked tables.
//!
//! Each table that holds rows has its own, because one that partitions inherit would make ATTACH
//! PARTITION refuse a tracked table. The trigger for TRUNCATE on a root marks the family as tracked.

use crate::build::shape::descendants;
use crate::pg::executor::spi;
use crate::pg::process::locks;
use crate::pg::schema::{catalog, role};
use crate::store::tables;
use pgrx::pg_sys::{self, Oid};
use std::ffi::CStr;

pub const FOR_ROWS: &CStr = c"tkhist_track";
pub const FOR_TRUNCATE: &CStr = c"tkhist_truncate";
/// CREATE TRIGGER's own, which lets reads go on.
const CREATING_LOCK: u32 = pg_sys::ShareRowExclusiveLock;

fn has(table: Oid, name: &CStr) -> bool {
    let sql =
        "SELECT FROM pg_trigger WHERE tgrelid = $1 AND tgname = $2 AND tgfoid = 'tkhist_internal.note_change'::regproc";
    !tables::query(sql, &[table.into(), name.to_string_lossy().as_ref().into()]).is_empty()
}

/// The triggers that a table should have.
fn wanted(table: Oid) -> &'static [&'static CStr] {
    match catalog::class(table).map(|class| class.relkind as u8) {
        Some(pg_sys::RELKIND_RELATION) => &[FOR_ROWS, FOR_TRUNCATE],
        Some(pg_sys::RELKIND_PARTITIONED_TABLE) => &[FOR_TRUNCATE],
        _ => &[],
    }
}

pub fn can_track(root: Oid) -> bool {
    !wanted(root).is_empty()
}

/// Runs statements about a table as its owner. They get its name once it is locked.
fn alter(table: Oid, lock: u32, statements: impl FnOnce(&str) -> Vec<String>) {
    // SAFETY: any OID can be locked.
    unsafe { pg_sys::LockRelationOid(table, lock as i32) };
    if let Some(owner) = catalog::owner(table) {
        let statements = statements(&catalog::qualified_name(table));
        role::run_as(owner, || statements.iter().for_each(|statement| drop(spi::query(statement, &[]))));
    }
}

fn create(table: Oid) {
    let missing = || wanted(table).iter().filter(|name| !has(table, name));
    let statements = |table: &str, name: &CStr| {
        let (events, each) =
            if name == FOR_ROWS { ("INSERT OR UPDATE OR DELETE", "ROW") } else { ("TRUNCATE", "STATEMENT") };
        let name = name.to_string_lossy();
        [
            format!(
                "CREATE TRIGGER {name} AFTER {events} ON {table} FOR EACH {each} EXECUTE FUNCTION tkhist_internal.note_change()"
            ),
            format!("ALTER TRIGGER {name} ON {table} DEPENDS ON EXTENSION tkhist"),
            // Rows that logical replication applies count too.
            format!("ALTER TABLE ONLY {table} ENABLE ALWAYS TRIGGER {name}"),
        ]
    };
    if missing().next().is_some() {
        alter(table, CREATING_LOCK, |table| missing().flat_map(|name| statements(table, name)).collect());
    }
}

/// The root first, which is the order in which queries lock them.
fn family(root: Oid) -> Vec<Oid> {
    [root].into_iter().chain(descendants(root).into_iter().filter(|&table| table != root)).collect()
}

/// Returns whether the table was tracked already.
pub fn track(root: Oid) -> bool {
    let was_tracked = has(root, FOR_TRUNCATE);
    family(root).into_iter().for_each(create);
    was_tracked
}

/// Returns whether the table was tracked.
pub fn untrack(root: Oid) -> bool {
    let was_tracked = has(root, FOR_TRUNCATE);
    for table in family(root) {
        let present = || [FOR_ROWS, FOR_TRUNCATE].into_iter().filter(|name| has(table, name));
        if present().next().is_some() {
            let statement = |table: &str, name: &CStr| format!("DROP TRIGGER {} ON {table}", name.to_string_lossy());
            alter(table, pg_sys::AccessExclusiveLock, |table| present().map(|name| statement(table, name)).collect());
        }
    }
    was_tracked
}

/// The partitions and children that have state, but joined a tracked family after it was tracked.
pub fn newcomers() -> Vec<Oid> {
    let rows = tables::query(
        "SELECT DISTINCT m.relation FROM tkhist_internal.members m
         JOIN pg_class c ON c.oid = m.relation AND c.relkind = 'r'
         JOIN pg_trigger t ON t.tgrelid = m.root AND t.tgname = 'tkhist_truncate'
                          AND t.tgfoid = 'tkhist_internal.note_change'::regproc
         WHERE m.relation <> m.root AND EXISTS (SELECT FROM pg_inherits WHERE inhrelid = m.relation)
           AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = m.relation AND tgname = 'tkhist_track')",
        &[],
    );
    rows.iter().filter_map(|row| row[0].oid()).collect()
}

/// Does nothing while anyone is writing to the table.
pub fn try_track_newcomer(table: Oid) {
    if locks::try_table(table, CREATING_LOCK) {
        create(table);
    }
}
