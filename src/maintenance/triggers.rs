//! The triggers of tracked tables.
//!
//! Each table that holds rows has its own, because one that partitions inherit would make ATTACH
//! PARTITION refuse a tracked table. The trigger for TRUNCATE on a root marks the family as tracked.
//!
//! A dump must restore where tkhist is absent, so it carries the choice to track in place of the
//! triggers. pg_dump passes over a trigger that has a parent, and each of these is its own. Marking
//! them as internal would do too, but only a superuser could then DISABLE TRIGGER ALL.

use super::{commit, signals};
use crate::joins::tracked;
use crate::pg::entry::error::Report;
use crate::pg::executor::spi;
use crate::pg::process::locks;
use crate::pg::process::server;
use crate::pg::schema::{catalog, inheritance, role};
use crate::store::tables;
use hashbrown::{HashMap, HashSet};
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, Oid};
use std::ffi::CStr;

pub const FOR_ROWS: &CStr = c"tkhist_track";
pub const FOR_TRUNCATE: &CStr = c"tkhist_truncate";
/// CREATE TRIGGER's own, which lets reads go on.
const CREATING_LOCK: u32 = pg_sys::ShareRowExclusiveLock;
const DROPPING_LOCK: u32 = pg_sys::AccessExclusiveLock;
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

fn remove(table: Oid) {
    let present = || [FOR_ROWS, FOR_TRUNCATE].into_iter().filter(|name| has(table, name));
    let statement = |table: &str, name: &CStr| format!("DROP TRIGGER {} ON {table}", name.to_string_lossy());
    alter(table, DROPPING_LOCK, |table| present().map(|name| statement(table, name)).collect());
}

/// The roots first, which is the order in which queries lock a family.
fn families(roots: &[Oid]) -> Vec<Oid> {
    let others = |&root: &Oid| inheritance::family(root).into_iter().filter(move |&table| table != root);
    roots.iter().copied().chain(roots.iter().flat_map(others)).collect()
}

/// Creating or dropping a trigger locks its table until the commit. So this changes no more tables
/// than fit in half of the server's lock table, and returns how many it has left to the worker.
fn change_in_bounds(tables: &[Oid], change: fn(Oid), verb: &str) -> usize {
    /// The table, and each trigger that is created or dropped.
    const LOCKS_PER_TABLE: f64 = 3.0;
    let sessions = server::setting(c"max_connections") + server::setting(c"max_prepared_transactions");
    let tables_per_lock = sessions / 2.0 / LOCKS_PER_TABLE;
    let room = (server::setting(c"max_locks_per_transaction") * tables_per_lock) as usize;
    if tables.len() > room {
        if !signals::has_worker() || !tables::is_updated() {
            Report::new(
                PgSqlErrorCode::ERRCODE_CONFIGURATION_LIMIT_EXCEEDED,
                format!("too many tables and partitions to {verb} in one transaction"),
            )
            .detail(format!("Locking all {} could leave other sessions without room in the lock table.", tables.len()))
            .hint(format!(
                "Raise max_locks_per_transaction to {}, or preload and update tkhist so that its worker does the rest.",
                (tables.len() as f64 / tables_per_lock).ceil()
            ))
            .raise();
        }
        commit::wake_worker_afterwards();
    }
    tables.iter().take(room).copied().for_each(change);
    tables.len().saturating_sub(room)
}

pub fn is_tracked(root: Oid) -> bool {
    has(root, FOR_TRUNCATE)
}

/// Returns how many tables and partitions are left to the worker.
pub fn track(roots: &[Oid]) -> usize {
    let mut tables = families(roots);
    tables.retain(|&table| wanted(table).iter().any(|name| !has(table, name)));
    let left = change_in_bounds(&tables, create, "track");
    tracked::add(roots);
    left
}

/// Returns how many tables and partitions are left to the worker.
pub fn untrack(roots: &[Oid]) -> usize {
    let mut tables = families(roots);
    tables.retain(|&table| has(table, FOR_ROWS) || has(table, FOR_TRUNCATE));
    tracked::remove(roots);
    change_in_bounds(&tables, remove, "untrack")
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

/// The tables whose triggers are not as chosen: new partitions, all after a restore, and those that
/// a call had no room for.
pub fn out_of_line() -> Vec<Oid> {
    let sql =
        format!("SELECT tgrelid, count(*), bool_and(tgparentid <> 0) FROM pg_trigger t WHERE {IS_OURS} GROUP BY 1");
    let rows = tables::query(&sql, &[]);
    let counts: HashMap<Oid, i64> = rows.iter().filter_map(|row| row[0].oid().zip(row[1].int())).collect();
    let chosen: HashSet<Oid> = tracked::all().into_iter().flat_map(inheritance::family).collect();
    let is_lacking = |&table: &Oid| counts.get(&table).copied().unwrap_or(0) < wanted(table).len() as i64;
    // Triggers that a dump would carry are a choice in themselves.
    let needless = rows.iter().filter(|row| row[2].bool()).filter_map(|row| row[0].oid());
    chosen.iter().copied().filter(is_lacking).chain(needless.filter(|table| !chosen.contains(table))).collect()
}

/// Does nothing, and returns false, while anyone is in the way.
pub fn try_to_align(table: Oid) -> bool {
    let is_chosen = || tracked::has_any(std::iter::successors(Some(table), |&own| inheritance::parent(own)).collect());
    let (was_chosen, change): (bool, fn(Oid)) = if is_chosen() { (true, create) } else { (false, remove) };
    // A user's call may have come in between.
    let is_free = locks::try_table(table, if was_chosen { CREATING_LOCK } else { DROPPING_LOCK });
    (is_free && is_chosen() == was_chosen).then(|| change(table)).is_some()
}
