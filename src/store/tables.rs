//! Access to the relations in the schema `tkhist_internal`.
//!
//! They are materialized views, which no publication takes, so SQL reads them and the rest is done
//! here. In 0.1.0 they were tables, and the same works for those.

use crate::pg::data::value::Value;
use crate::pg::entry::call::{Call, sql_function};
use crate::pg::entry::error::Report;
use crate::pg::executor::spi::{self, Row};
use crate::pg::process::locks;
use crate::pg::schema::{catalog, role};
use crate::pg::storage::heap::{Place, Writer};
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, Oid};
use std::ffi::CStr;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

pub const BUILDS: &CStr = c"stored_builds";
pub const CHOICES: &CStr = c"stored_choices";
pub const MEMBERS: &CStr = c"members";
pub const STATE: &CStr = c"state";
pub const CHANGES: &CStr = c"changes";
pub const ATTEMPTS: &CStr = c"attempts";
pub const EXTENSION: &CStr = c"tkhist";
const SCHEMA: &CStr = c"tkhist_internal";
/// What these were called while they were tables.
const OLD_NAMES: [(&CStr, &CStr); 2] = [(BUILDS, c"builds"), (CHOICES, c"choice")];

/// One of the extension's relations, if the extension exists in this database.
pub fn find(name: &CStr) -> Option<Oid> {
    let old_name = || OLD_NAMES.iter().find(|(new, _)| *new == name).map(|(_, old)| old);
    catalog::find_relation(SCHEMA, name).or_else(|| catalog::find_relation(SCHEMA, old_name()?))
}

/// False on the SQL objects of 0.1.0.
pub fn is_updated() -> bool {
    catalog::find_relation(SCHEMA, BUILDS).is_some()
}

/// False on the SQL objects of 0.1.0 and 0.2.0, and where the extension is gone.
pub fn is_current() -> bool {
    find(STATE).is_some_and(is_genuine)
        && query("SELECT to_regproc('tkhist_internal.note_rename') IS NOT NULL", &[])[0][0].bool()
}

/// Whether the table belongs to the extension. Where the extension does not exist, any user could
/// create a look-alike and feed the planner forged values.
pub fn is_genuine(table: Oid) -> bool {
    static KNOWN: [AtomicU32; 32] = [const { AtomicU32::new(0) }; 32];
    let known = &KNOWN[table.to_u32() as usize % KNOWN.len()];
    known.load(Relaxed) == table.to_u32()
        || catalog::is_in_extension(table, EXTENSION).then(|| known.store(table.to_u32(), Relaxed)).is_some()
}

fn missing() -> ! {
    Report::new(PgSqlErrorCode::ERRCODE_UNDEFINED_TABLE, "the tables of extension \"tkhist\" are missing")
        .detail("Schema \"tkhist_internal\" or a table in it was renamed.")
        .hint("Rename it back, or drop and create the extension.")
        .raise()
}

pub fn require(name: &CStr) -> Oid {
    find(name).filter(|&table| is_genuine(table)).unwrap_or_else(|| missing())
}

/// Locks the relations for writing, if they exist and no DDL on them is in the way.
pub fn try_lock_all() -> bool {
    [BUILDS, MEMBERS, STATE, CHANGES].into_iter().all(|name| {
        // Taking the lock may bring the news that the relation was dropped.
        find(name).is_some_and(|table| {
            locks::try_table(table, pg_sys::RowExclusiveLock) && find(name) == Some(table) && is_genuine(table)
        })
    })
}

/// The superuser who created the extension.
pub fn owner() -> Oid {
    catalog::owner(require(STATE)).unwrap_or_else(|| missing())
}

/// Runs a statement as the owner of the extension's tables. It must not touch users' tables, and
/// the caller must have checked what its own role may see or change.
pub fn query(sql: &str, parameters: &[Value]) -> Vec<Row> {
    let rename =
        |sql: String, (new, old): &(&CStr, &CStr)| sql.replace(&*new.to_string_lossy(), &old.to_string_lossy());
    let sql = OLD_NAMES.iter().filter(|_| !is_updated()).fold(sql.to_owned(), rename);
    role::run_as(owner(), || {
        // These statements are cheap, whatever the statistics of the relations suggest.
        role::set_inside_run_as(c"jit", c"off");
        spi::query(&sql, parameters)
    })
}

pub fn writer(name: &CStr) -> Writer {
    if [BUILDS, CHOICES].contains(&name) {
        super::dumped::update_at_commit();
    }
    Writer::open(require(name)).unwrap_or_else(|| missing())
}

pub fn insert(name: &CStr, row: &[Value]) {
    let writer = writer(name);
    writer.insert(row);
    writer.finish();
}

/// Deletes the rows whose `ctid` is the first column that `sql` selects, and returns the other
/// columns. Passes over a row that another transaction deletes: without `wait`, even if that one
/// may still roll back.
pub fn delete(name: &CStr, sql: &str, parameters: &[Value], wait: bool) -> Vec<Row> {
    let mut rows = query(sql, parameters);
    if !rows.is_empty() {
        let writer = writer(name);
        rows.retain_mut(|row| Place::of(&row.remove(0)).is_some_and(|place| writer.delete(place, wait)));
        writer.finish();
    }
    rows
}

/// As [`delete`], and inserts the other columns as new rows. Returns whether there were any.
pub fn update(name: &CStr, sql: &str, parameters: &[Value], wait: bool) -> bool {
    delete(name, sql, parameters, wait).iter().inspect(|row| insert(name, row)).count() > 0
}

sql_function! {
    fn tkhist_sealed_out(_call) {
        Call::c_string(c"sealed")
    }
}
