//! The choice to track a table. It is what a dump carries, in place of the triggers.

use super::Key;
use super::choices::{self, Choice, Kind, Meaning, Stored};
use crate::pg::schema::catalog;
use hashbrown::HashSet;
use pgrx::pg_sys::Oid;

fn table_of(stored: &Stored) -> Option<Oid> {
    if let Meaning::Valid(choice) = &stored.meaning { Some(choice.keys[0].table) } else { None }
}

/// The table that now has the name that was stored.
fn namesake(stored: &Stored) -> Option<Oid> {
    let [schema, table] = stored.names()[..] else { return None };
    let is_table = |&table: &Oid| catalog::class(table).is_some_and(|class| b"rp".contains(&(class.relkind as u8)));
    catalog::find_table(schema, table).filter(is_table)
}

pub fn all() -> HashSet<Oid> {
    choices::load_tracked().iter().filter_map(table_of).collect()
}

pub fn add(tables: &[Oid]) {
    let mut known = all();
    for &table in tables.iter().filter(|&&table| known.insert(table)) {
        choices::insert(&Choice { kind: Kind::Tracked, keys: vec![Key::of_columns(table, &[0])] });
    }
}

pub fn remove(tables: &[Oid]) {
    let tables: HashSet<Oid> = tables.iter().copied().collect();
    // The choice about a table that a swap has just replaced would pass to its namesake.
    let is_meant =
        |stored: &&Stored| [table_of(stored), namesake(stored)].iter().flatten().any(|table| tables.contains(table));
    choices::delete(choices::load_tracked().iter().filter(is_meant));
}

/// Forgets the tables that were dropped, and tracks those that a swap has put in their place.
pub fn reconcile() {
    let stored = choices::load_tracked();
    add(&stored.iter().filter_map(namesake).collect::<Vec<_>>());
    choices::reconcile(stored, |_| true);
}

pub fn has_any(tables: Vec<Oid>) -> bool {
    let sql = "SELECT FROM tkhist_internal.stored_choices WHERE kind = 'tracked' AND tables[1]::oid = ANY ($1)";
    !crate::store::tables::query(sql, &[tables.into_iter().collect()]).is_empty()
}
