//! The choice to track a table. It is what a dump carries, in place of the triggers.

use super::Key;
use super::choices::{self, Choice, Kind, Meaning, Stored};
use hashbrown::HashSet;
use pgrx::pg_sys::Oid;

fn table_of(stored: &Stored) -> Option<Oid> {
    if let Meaning::Valid(choice) = &stored.meaning { Some(choice.keys[0].table) } else { None }
}

pub fn all() -> HashSet<Oid> {
    choices::load_tracked().iter().filter_map(table_of).collect()
}

pub fn add(tables: &[Oid]) {
    let mut known = all();
    for &table in tables.iter().filter(|&&table| known.insert(table)) {
        choices::insert(&Choice { kind: Kind::Tracked, keys: vec![Key { table, columns: vec![0] }] });
    }
}

pub fn remove(tables: &[Oid]) {
    let tables: HashSet<Oid> = tables.iter().copied().collect();
    choices::delete(
        choices::load_tracked().iter().filter(|stored| table_of(stored).is_some_and(|own| tables.contains(&own))),
    );
}

/// Forgets the tables that were dropped.
pub fn reconcile() {
    choices::reconcile(choices::load_tracked(), |_| true);
}

pub fn has_any(tables: Vec<Oid>) -> bool {
    let sql = "SELECT FROM tkhist_internal.stored_choices WHERE kind = 'tracked' AND tables[1]::oid = ANY ($1)";
    !crate::store::tables::query(sql, &[tables.into_iter().collect()]).is_empty()
}
