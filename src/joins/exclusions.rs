//! Columns whose values are never stored.
//!
//! An exclusion fails closed. It follows its column through renames, and it also stays with each
//! name that the column has had, for whichever column takes that name, until someone lifts it.

use super::choices::{self, Choice, Kind, Meaning, Stored};
use super::{Key, arguments, tables};
use crate::pg::schema::{catalog, inheritance};
use hashbrown::HashSet;
use pgrx::pg_sys::Oid;

fn by_column(stored: &[Stored]) -> Vec<Key> {
    let key = |stored: &Stored| match &stored.meaning {
        Meaning::Valid(Choice { kind: Kind::Excluded, keys }) => keys.first().cloned(),
        _ => None,
    };
    stored.iter().filter_map(key).collect()
}

fn name(stored: &Stored) -> Option<&[String; 3]> {
    if let Meaning::ExcludedName(names) = &stored.meaning { Some(names) } else { None }
}

/// The columns that have an excluded name now.
pub fn by_name(stored: &[Stored]) -> Vec<Key> {
    let key = |[schema, table, column]: &[String; 3]| {
        let table = catalog::find_table(schema, table)?;
        Some(Key::of_columns(table, &[catalog::column_number(table, column)?]))
    };
    stored.iter().filter_map(name).filter_map(key).collect()
}

/// Exclusions only accumulate, so that no build lifts one by accident. Each stays with the table that
/// was named, and so follows a partition that is detached.
pub fn add(columns: &[Key]) {
    add_to(&choices::load(), columns);
}

fn add_to(stored: &[Stored], columns: &[Key]) {
    let mut keys: HashSet<Key> = by_column(stored).into_iter().collect();
    let mut names: HashSet<[String; 3]> = stored.iter().filter_map(name).cloned().collect();
    for key in columns {
        let Some(([schema, table], column)) = catalog::names(key.table).zip(key.names().pop()) else { continue };
        if keys.insert(key.clone()) {
            choices::insert(&Choice { kind: Kind::Excluded, keys: vec![key.clone()] });
        }
        let full_name = [schema, table, column];
        if names.insert(full_name.clone()) {
            choices::insert_excluded_name(&full_name);
        }
    }
}

/// Excludes the present name of each excluded column, and the present column of each excluded name.
pub fn reconcile(is_wanted: impl Fn(Oid) -> bool) {
    let stored = choices::load();
    let mut columns = [by_column(&stored), by_name(&stored)].concat();
    columns.retain(|key| is_wanted(inheritance::root(key.table)));
    add_to(&stored, &columns);
}

/// Lifts the exclusion for the table's whole family. Returns whether there was one.
pub fn lift(table: Oid, column: &str) -> bool {
    let (stored, root) = (choices::load(), inheritance::root(table));
    let has_name = |stored: &Stored, wanted: &str| match &stored.meaning {
        Meaning::LostExclusion { table, name } => inheritance::root(*table) == root && name == wanted,
        Meaning::ExcludedName([schema, table, name]) => {
            name == wanted && catalog::find_table(schema, table).is_some_and(|table| inheritance::root(table) == root)
        }
        _ => false,
    };
    // The name need not be that of a column any more.
    let had_name = choices::delete(stored.iter().filter(|stored| has_name(stored, column)));
    if had_name && catalog::column_number(table, column).is_none() {
        return true;
    }
    let lifted = Key::of_columns(table, &[arguments::column(table, column)]);
    let (at_root, exact_name) = (tables::at_root(&lifted), lifted.names().concat());
    let is_lifted = |stored: &&Stored| {
        let is_same = |key: &Key| *key == lifted || at_root.is_some() && tables::at_root(key) == at_root;
        has_name(stored, &exact_name) || by_column(std::slice::from_ref(stored)).iter().any(is_same)
    };
    choices::delete(stored.iter().filter(is_lifted)) || had_name
}
