//! The copy of the options and choices that every whole dump carries.
//!
//! A table whose rows are dumped from a standby is also in each publication of all tables. So the copy
//! is a definition: the comments in the body of a function, in the schema `tkhist_choices`. The function
//! is no member of the extension, so pg_dump writes it out, and nothing ever calls it.
//!
//! The copy has only names, in a fixed order. A transaction that changes a choice or a name rewrites it
//! as it commits. A function without this database's mark came with a restore: see `restored`.

use super::builds::OPTIONS;
use super::{restored, tables};
use crate::pg::data::text;
use crate::pg::ddl::objects::{self, Dependency, Object};
use crate::pg::ddl::renames::rename_trigger_function;
use crate::pg::entry::error::Report;
use crate::pg::executor::spi::Row;
use crate::pg::process::{events, locks};
use crate::pg::schema::{catalog, role};
use crate::pg::xact::subtransaction;
use crate::pg::xact::transaction::Snapshot;
use pgrx::pg_sys::{self, Oid, XactEvent};
use std::sync::Once;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

const HEADING: &str = "-- tkhist writes this, so that a dump carries its options and choices.";
/// Each other line is one of these and then a row, as JSON.
pub(super) const BUILD: &str = "-- build ";
pub(super) const CHOICE: &str = "-- choice ";

/// A function in `tkhist_choices`. There are several once the dumps of several databases were restored.
pub(super) struct Carrier {
    id: Oid,
    /// As SQL writes it.
    pub name: String,
    body: String,
    /// Only then can the database's owner restore it.
    is_database_owners: bool,
    pub is_restored: bool,
}

impl Carrier {
    pub fn all() -> Vec<Self> {
        if !tables::is_current() {
            return Vec::new();
        }
        let rows = tables::query(
            "SELECT p.oid, p.oid::regprocedure, prosrc, proowner = 'pg_database_owner'::regrole,
                    NOT EXISTS (SELECT FROM pg_depend WHERE (classid, objid, deptype) = (d.classid, d.objid, 'a'))
             FROM pg_depend d JOIN pg_proc p ON (p.tableoid, p.oid) = (classid, objid)
             WHERE (refclassid, refobjid) = ('pg_namespace'::regclass, to_regnamespace('tkhist_choices'))
               AND prokind = 'f' AND pronargs = 0 AND prorettype = 'void'::regtype
             ORDER BY proname",
            &[],
        );
        let carrier = |row: &Row| {
            Some(Self {
                id: row[0].oid()?,
                name: row[1].text()?.to_owned(),
                body: row[2].text()?.to_owned(),
                is_database_owners: row[3].bool(),
                is_restored: row[4].bool(),
            })
        };
        rows.iter().filter_map(carrier).collect()
    }

    /// The JSON of each line that starts with `prefix`.
    pub fn rows<'c>(&'c self, prefix: &'c str) -> impl Iterator<Item = &'c str> {
        self.body.lines().filter_map(move |line| line.strip_prefix(prefix))
    }

    /// Says that the stores have all that it holds.
    pub fn mark(&self) {
        Object::function(self.id).depend_on(tables::EXTENSION, Dependency::Local);
    }
}

/// The right to take in or rewrite the copy, until the transaction ends.
pub(super) fn lock(wait: bool) -> bool {
    locks::object(tables::require(tables::CHOICES), 0, 0, pg_sys::ExclusiveLock, wait)
}

static HAS_CHANGED: AtomicBool = AtomicBool::new(false);
static HAS_RENAMED: AtomicBool = AtomicBool::new(false);

/// The commit fails if the copy cannot be written.
pub fn update_at_commit() {
    note(&HAS_CHANGED);
}

rename_trigger_function! {
    fn tkhist_note_rename() {
        // Restored names must find their tables before those are renamed.
        without_failing_ddl(restored::keep_copies);
        note(&HAS_RENAMED);
    }
}

fn note(flag: &AtomicBool) {
    static LISTENING: Once = Once::new();
    LISTENING.call_once(|| events::on_transaction(on_transaction));
    flag.store(true, Relaxed);
}

fn on_transaction(event: XactEvent::Type) {
    let [has_changed, has_renamed] = [&HAS_CHANGED, &HAS_RENAMED].map(|flag| flag.swap(false, Relaxed));
    if !matches!(event, XactEvent::XACT_EVENT_PRE_COMMIT | XactEvent::XACT_EVENT_PRE_PREPARE) {
        return;
    }
    if has_changed {
        update();
    } else if has_renamed {
        without_failing_ddl(update);
    }
}

fn without_failing_ddl(work: fn()) {
    if let Err(why) = subtransaction::attempt(work) {
        Report::warning(format!("tkhist could not follow the new name: {why}"))
            .detail("A dump from a standby may have its choices under the old name.")
            .hint("Call tkhist_build once the cause is removed.")
            .warn();
    }
}

fn update() {
    let _snapshot = Snapshot::push();
    // Most commits come no further, and so wait for nobody.
    if due_writes().is_empty() {
        return;
    }
    // With the lock, no other transaction's choices can commit between the reading and the writing.
    lock(true);
    role::run_as(tables::owner(), || due_writes().iter().for_each(Write::run));
}

struct Write {
    function: String,
    is_new: bool,
    body: String,
}

fn due_writes() -> Vec<Write> {
    let carriers = Carrier::all();
    // Whoever takes in a restored copy writes the next.
    if carriers.iter().any(|carrier| carrier.is_restored) || !tables::is_current() {
        return Vec::new();
    }
    let body = current_body();
    if carriers.is_empty() && !body.is_empty() {
        // Under this name, it does not collide with that of a database that it is restored into.
        let database = tables::query("SELECT current_database()", &[]).remove(0).remove(0);
        let function = format!("tkhist_choices.{}()", text::quote(database.text().unwrap_or_default()));
        return vec![Write { function, is_new: true, body }];
    }
    // The others are emptied and not dropped, since their restore may still be at work on them.
    let bodies = std::iter::once(body).chain(std::iter::repeat(String::new()));
    let due =
        carriers.into_iter().zip(bodies).filter(|(carrier, body)| carrier.body != *body || !carrier.is_database_owners);
    due.map(|(carrier, body)| Write { function: carrier.name, is_new: false, body }).collect()
}

impl Write {
    fn run(&self) {
        let Self { function, is_new, body } = self;
        let give_away = || objects::change_owner(&format!("ALTER FUNCTION {function} OWNER TO pg_database_owner"));
        if !is_new {
            // This comes first, for its lock.
            give_away();
        }
        let body = text_literal(body);
        let created = objects::create_function(&format!(
            "CREATE OR REPLACE FUNCTION {function} RETURNS void LANGUAGE sql AS {body}"
        ));
        created.depend_on(tables::EXTENSION, Dependency::Dumped);
        created.depend_on(tables::EXTENSION, Dependency::Local);
        if *is_new {
            give_away();
        }
    }
}

fn text_literal(text: &str) -> String {
    let quoted = tables::query("SELECT quote_literal($1::text)", &[text.into()]).remove(0).remove(0);
    quoted.text().unwrap_or_default().to_owned()
}

/// Empty if nothing is stored. Of a column's number it keeps what marks an expression.
fn current_body() -> String {
    catalog::catch_up();
    let sql = format!(
        "SELECT DISTINCT line COLLATE \"C\" FROM (
             SELECT '{BUILD}' || json_strip_nulls(to_json(b))
             FROM (SELECT schema_name, built_by, {OPTIONS} FROM tkhist_internal.stored_builds) b
             UNION ALL
             SELECT '{CHOICE}' || to_json(c) FROM (
                 SELECT kind, key_numbers, tables::text[],
                        CASE WHEN 0 < ANY (column_numbers) THEN tkhist_internal.current_names(s) ELSE column_names END
                            AS column_names,
                        ARRAY(SELECT least(number, 0) FROM unnest(column_numbers) number) AS column_numbers
                 FROM tkhist_internal.stored_choices s
                 WHERE NOT EXISTS (SELECT FROM unnest(tables) t WHERE NOT EXISTS (SELECT FROM pg_class WHERE oid = t OFFSET 0))) c
         ) lines (line) ORDER BY 1"
    );
    let rows = tables::query(&sql, &[]);
    if rows.is_empty() {
        return String::new();
    }
    let lines: Vec<&str> = rows.iter().filter_map(|row| row[0].text()).collect();
    format!("\n{HEADING}\n{}\n", lines.join("\n"))
}
