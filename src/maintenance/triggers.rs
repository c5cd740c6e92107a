//! The triggers of tracked tables.
//!
//! Each table that holds rows has its own, because one that partitions inherit would make ATTACH
//! PARTITION refuse a tracked table. The trigger for TRUNCATE on a root marks the family as tracked.
//!
//! A dump must restore where tkhist is absent, so it carries the choice to track in place of the
//! triggers. pg_dump passes over a trigger that has a parent, and each of these is its own. Marking
//! them as internal would do too, but only a superuser could then DISABLE TRIGGER ALL.

use crate::joins::tracked;
use crate::pg::entry::error::Report;
use crate::pg::executor::spi;
use crate::pg::process::locks;
use crate::pg::process::server;
use crate::pg::schema::{catalog, inheritance, role};
use crate::store::tables;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, Oid};
use std::ffi::CStr;

pub const FOR_ROWS: &CStr = c"tkhist_track";
pub const FOR_TRUNCATE: &CStr = c"tkhist_truncate";
/// CREATE TRIGGER's own, which lets reads go on.
const CREATING_LOCK: u32 = pg_sys::ShareRowExclusiveLock;
const IS_OURS: &str =
    "t.tgname IN ('tkhist_track', 'tkhist_truncate') AND t.tgfoid = 'tkhist_internal.note_change'::regproc";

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
    locks::table(table, lock);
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
        hide_from_dumps(Some(table));
    }
}

/// Does so for one table's triggers, or for all.
fn hide_from_dumps(table: Option<Oid>) {
    const FIRST_SUPERUSER: Oid = Oid::from_u32(10);
    let sql = format!(
        "UPDATE pg_trigger t SET tgparentid = oid WHERE tgparentid = 0 AND {IS_OURS} AND {}",
        if table.is_some() { "tgrelid = $1" } else { "$1::oid IS NULL" }
    );
    // Before the update, a restore could not make them again.
    if tables::is_updated() {
        role::run_as(FIRST_SUPERUSER, || spi::query(&sql, &[table.into()]));
    }
}

/// The root first, which is the order in which queries lock them.
fn family(root: Oid) -> Vec<Oid> {
    [root].into_iter().chain(inheritance::family(root).into_iter().filter(|&table| table != root)).collect()
}

/// Creating or dropping a trigger locks its table until the commit. Refuses to take more than half
/// of the server's lock table, which would make other sessions fail.
fn check_locks(tables: usize, verb: &str) {
    /// The table, and each trigger that is created or dropped.
    const LOCKS_PER_TABLE: f64 = 3.0;
    let sessions = server::setting(c"max_connections") + server::setting(c"max_prepared_transactions");
    let needed = (2.0 * LOCKS_PER_TABLE * tables as f64 / sessions).ceil();
    if needed > server::setting(c"max_locks_per_transaction") {
        Report::new(
            PgSqlErrorCode::ERRCODE_CONFIGURATION_LIMIT_EXCEEDED,
            format!("too many tables and partitions to {verb} in one transaction"),
        )
        .detail(format!("Locking all {tables} could leave other sessions without room in the lock table."))
        .hint(format!("Raise max_locks_per_transaction to {needed}."))
        .raise();
    }
}

/// Returns the tables that were not tracked before.
pub fn track(roots: &[Oid]) -> Vec<Oid> {
    let new = roots.iter().copied().filter(|&root| !has(root, FOR_TRUNCATE)).collect();
    let mut tables: Vec<Oid> = roots.iter().copied().flat_map(family).collect();
    tables.retain(|&table| wanted(table).iter().any(|name| !has(table, name)));
    check_locks(tables.len(), "track");
    tables.into_iter().for_each(create);
    tracked::add(roots);
    new
}

/// Returns how many of the tables were tracked.
pub fn untrack(roots: &[Oid]) -> usize {
    let count = roots.iter().filter(|&&root| has(root, FOR_TRUNCATE)).count();
    let present = |table: Oid| [FOR_ROWS, FOR_TRUNCATE].into_iter().filter(move |name| has(table, name));
    let mut tables: Vec<Oid> = roots.iter().copied().flat_map(family).collect();
    tables.retain(|&table| present(table).next().is_some());
    check_locks(tables.len(), "untrack");
    tracked::remove(roots);
    for table in tables {
        let statement = |table: &str, name: &CStr| format!("DROP TRIGGER {} ON {table}", name.to_string_lossy());
        alter(table, pg_sys::AccessExclusiveLock, |name| {
            present(table).map(|trigger| statement(name, trigger)).collect()
        });
    }
    count
}

/// Makes a choice of the triggers that version 0.1.0 or a dump of it has left.
pub fn reconcile() -> bool {
    let sql = format!(
        "SELECT tgrelid FROM pg_trigger t WHERE {IS_OURS} AND tgname = 'tkhist_truncate' AND tgparentid = 0
         AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = tgrelid)"
    );
    tracked::reconcile();
    tracked::add(&tables::query(&sql, &[]).iter().filter_map(|row| row[0].oid()).collect::<Vec<_>>());
    hide_from_dumps(None);
    true
}

/// The tables that are to be tracked and lack a trigger: new partitions, and all after a restore.
pub fn lacking() -> Vec<Oid> {
    let rows = tables::query(&format!("SELECT tgrelid, count(*) FROM pg_trigger t WHERE {IS_OURS} GROUP BY 1"), &[]);
    let counts: hashbrown::HashMap<Oid, i64> = rows.iter().filter_map(|row| row[0].oid().zip(row[1].int())).collect();
    let tables = tracked::all().into_iter().flat_map(family);
    tables.filter(|&table| counts.get(&table).copied().unwrap_or(0) < wanted(table).len() as i64).collect()
}

/// Does nothing, and returns false, while anyone is writing to the table.
pub fn try_create(table: Oid) -> bool {
    // tkhist_untrack may have come in between.
    locks::try_table(table, CREATING_LOCK) && {
        let ancestors = std::iter::successors(Some(table), |&table| inheritance::parent(table));
        tracked::has_any(ancestors.collect()).then(|| create(table));
        true
    }
}
