//! The triggers of tracked tables.
//!
//! Each table that holds rows has its own, because one that partitions inherit would make ATTACH
//! PARTITION refuse a tracked table. The trigger for TRUNCATE on a root marks the family as tracked.
//!
//! They are internal, like those of a foreign key, so dumps and schema comparisons pass over them. A dump
//! carries the choice to track instead. The views of 0.1.0 and 0.2.0 know only ordinary triggers of fixed
//! names, so those are made until the update. Restored ones stand for a choice, and are replaced.

use super::{commit, signals};
use crate::joins::tracked;
use crate::pg::ddl::objects::{self, Dependency, Object};
use crate::pg::entry::error::Report;
use crate::pg::entry::trigger::Firing;
use crate::pg::executor::spi::Row;
use crate::pg::process::locks;
use crate::pg::process::server;
use crate::pg::schema::{catalog, inheritance, role};
use crate::store::tables;
use hashbrown::{HashMap, HashSet};
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, Oid};

#[derive(Clone, Copy, PartialEq)]
pub struct Kind {
    name: &'static str,
    events: &'static str,
    each: &'static str,
}

pub const ROWS: Kind = Kind { name: "tkhist_track", events: "INSERT OR UPDATE OR DELETE", each: "ROW" };
pub const TRUNCATE: Kind = Kind { name: "tkhist_truncate", events: "TRUNCATE", each: "STATEMENT" };
/// CREATE TRIGGER's own, which lets reads go on.
const CREATING_LOCK: u32 = pg_sys::ShareRowExclusiveLock;
const DROPPING_LOCK: u32 = pg_sys::AccessExclusiveLock;

impl Kind {
    /// True for one of a table's triggers at most, whatever others users make with the same function.
    pub fn counts(self, firing: &Firing<'_>) -> bool {
        firing.is_internal() || firing.name().to_bytes() == self.name.as_bytes() && !firing.has_internal_twin()
    }

    /// Those that a table should have.
    fn of(table: Oid) -> &'static [Self] {
        match catalog::class(table).map(|class| class.relkind as u8) {
            Some(pg_sys::RELKIND_RELATION) => &[ROWS, TRUNCATE],
            Some(pg_sys::RELKIND_PARTITIONED_TABLE) => &[TRUNCATE],
            _ => &[],
        }
    }
}

struct Trigger {
    id: Oid,
    table: Oid,
    kind: Kind,
    /// Its `tgenabled`.
    fires: u8,
    /// Whether a dump would have it. Version 0.2.0 hid each by naming it as its own parent.
    is_dumped: bool,
}

impl Trigger {
    fn of_table(table: Oid) -> Vec<Self> {
        Self::select(&format!("tgrelid = {}", table.to_u32()))
    }

    fn all() -> Vec<Self> {
        Self::select("true")
    }

    fn select(condition: &str) -> Vec<Self> {
        let sql = format!(
            "SELECT oid, tgrelid, tgtype & {} <> 0, ascii(tgenabled::text), NOT tgisinternal AND tgparentid = 0
             FROM pg_trigger WHERE {condition} AND tgfoid = 'tkhist_internal.note_change'::regproc
               AND (tgisinternal OR tgname IN ('{}', '{}') AND tgparentid IN (0, oid))",
            pg_sys::TRIGGER_TYPE_TRUNCATE,
            ROWS.name,
            TRUNCATE.name
        );
        let trigger = |row: &Row| {
            Some(Self {
                id: row[0].oid()?,
                table: row[1].oid()?,
                kind: if row[2].bool() { TRUNCATE } else { ROWS },
                fires: row[3].int()? as u8,
                is_dumped: row[4].bool(),
            })
        };
        tables::query(&sql, &[]).iter().filter_map(trigger).collect()
    }
}

/// Whether a tracked table with these triggers needs no change.
fn is_complete(table: Oid, present: &[Trigger], wants_internal: bool) -> bool {
    Kind::of(table).iter().all(|&kind| present.iter().any(|trigger| trigger.kind == kind))
        && !(wants_internal && present.iter().any(|trigger| trigger.is_dumped))
}

pub fn can_track(root: Oid) -> bool {
    !Kind::of(root).is_empty()
}

fn lock_for_creating(table: Oid) -> u32 {
    let replaces = Trigger::of_table(table).iter().any(|trigger| trigger.is_dumped) && tables::is_current();
    if replaces { DROPPING_LOCK } else { CREATING_LOCK }
}

fn create(table: Oid) {
    locks::table(table, lock_for_creating(table));
    let is_internal = tables::is_current();
    let (replaced, kept): (Vec<_>, Vec<_>) =
        Trigger::of_table(table).into_iter().partition(|trigger| is_internal && trigger.is_dumped);
    replaced.iter().for_each(|trigger| Object::trigger(trigger.id).delete());
    for &kind in Kind::of(table).iter().filter(|&&kind| kept.iter().all(|trigger| trigger.kind != kind)) {
        let (Kind { name, events, each }, table_name) = (kind, catalog::qualified_name(table));
        let sql = format!(
            "CREATE TRIGGER {name} AFTER {events} ON {table_name} FOR EACH {each} EXECUTE FUNCTION tkhist_internal.note_change()"
        );
        // Always, so that rows that logical replication applies count too.
        let earlier = replaced.iter().find(|trigger| trigger.kind == kind);
        let fires = earlier.map_or(pg_sys::TRIGGER_FIRES_ALWAYS, |trigger| trigger.fires);
        let trigger = role::run_as(tables::owner(), || objects::create_trigger(&sql, table, is_internal, fires));
        trigger.depend_on(tables::EXTENSION, Dependency::Dumped);
    }
}

fn remove(table: Oid) {
    locks::table(table, DROPPING_LOCK);
    Trigger::of_table(table).iter().for_each(|trigger| Object::trigger(trigger.id).delete());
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
    Trigger::of_table(root).iter().any(|trigger| trigger.kind == TRUNCATE)
}

/// Returns how many tables and partitions are left to the worker.
pub fn track(roots: &[Oid]) -> usize {
    let (mut tables, wants_internal) = (families(roots), tables::is_current());
    tables.retain(|&table| !is_complete(table, &Trigger::of_table(table), wants_internal));
    let left = change_in_bounds(&tables, create, "track");
    tracked::add(roots);
    left
}

/// Returns how many tables and partitions are left to the worker.
pub fn untrack(roots: &[Oid]) -> usize {
    let mut tables = families(roots);
    tables.retain(|&table| !Trigger::of_table(table).is_empty());
    tracked::remove(roots);
    change_in_bounds(&tables, remove, "untrack")
}

/// Makes a choice of the ordinary triggers that an earlier version, or a dump of it, has left.
pub fn reconcile() -> bool {
    let marks = Trigger::all().into_iter().filter(|trigger| trigger.is_dumped && trigger.kind == TRUNCATE);
    tracked::reconcile();
    tracked::add(
        &marks.map(|trigger| trigger.table).filter(|&table| inheritance::parent(table).is_none()).collect::<Vec<_>>(),
    );
    true
}

/// The tables whose triggers are not as chosen: new partitions, all after a restore, and those that
/// a call had no room for.
pub fn out_of_line() -> Vec<Oid> {
    let mut present: HashMap<Oid, Vec<Trigger>> = HashMap::new();
    Trigger::all().into_iter().for_each(|trigger| present.entry(trigger.table).or_default().push(trigger));
    let chosen: HashSet<Oid> = tracked::all().into_iter().flat_map(inheritance::family).collect();
    let wants_internal = tables::is_current();
    let is_lacking =
        |table: &&Oid| !is_complete(**table, present.get(*table).map_or(&[], Vec::as_slice), wants_internal);
    // Triggers that a dump would carry are a choice in themselves.
    let is_needless =
        |table: &&Oid| !chosen.contains(*table) && present[*table].iter().all(|trigger| !trigger.is_dumped);
    chosen.iter().filter(is_lacking).chain(present.keys().filter(is_needless)).copied().collect()
}

/// Does nothing, and returns false, while anyone is in the way.
pub fn try_to_align(table: Oid) -> bool {
    let is_chosen =
        || tracked::has_any(std::iter::successors(Some(table), |&child| inheritance::parent(child)).collect());
    let was_chosen = is_chosen();
    let (lock, change): (u32, fn(Oid)) =
        if was_chosen { (lock_for_creating(table), create) } else { (DROPPING_LOCK, remove) };
    // A user's call may have come in between.
    if !locks::try_table(table, lock) || is_chosen() != was_chosen {
        return false;
    }
    change(table);
    true
}
