//! Which columns are excluded now, for the planner: no SQL, and no waiting for locks.

use super::read::{self, Busy};
use crate::pg::schema::{catalog, inheritance};
use pgrx::pg_sys::Oid;

/// The kind of choice that excludes a column, under whatever name it has.
pub const OF_COLUMN: &str = "excluded";
/// The kind that excludes whatever column has a name. Its `column_names` are those of the schema,
/// the table and the column.
pub const OF_NAME: &str = "excluded name";

#[derive(Default)]
pub struct Exclusions {
    /// Each column's table, its stored name, and its number unless a restore has made that void.
    columns: Vec<(Oid, String, Option<i16>)>,
    names: Vec<Vec<String>>,
}

impl Exclusions {
    pub fn read() -> Result<Self, Busy> {
        let mut all = Self::default();
        read::scan(super::tables::CHOICES, None, &[], |row| {
            let first = |number: i32| row.field(number).list().first().cloned();
            let column = || {
                let (table, name) = (first(4)?, first(5)?.text()?.to_owned());
                let numbers_hold = first(6)? == table && row.field(8).int() == Some(catalog::cluster_id());
                Some((table.oid()?, name, first(7)?.int().filter(|_| numbers_hold).map(|number| number as i16)))
            };
            match row.field(2).text() {
                Some(OF_COLUMN) => all.columns.extend(column()),
                Some(OF_NAME) => {
                    all.names
                        .push(row.field(5).list().iter().filter_map(|name| Some(name.text()?.to_owned())).collect());
                }
                _ => {}
            }
        })?;
        Ok(all)
    }

    /// The excluded columns of a table, by its own numbers. An exclusion holds for the whole family.
    pub fn of(&self, table: Oid) -> Vec<i16> {
        if self.columns.is_empty() && self.names.is_empty() {
            return Vec::new();
        }
        let root = inheritance::root(table);
        let is_kin = |other: Oid| other == table || inheritance::root(other) == root;
        let mut names = Vec::new();
        for (owner, name, number) in self.columns.iter().filter(|(owner, ..)| is_kin(*owner)) {
            match number.filter(|&number| catalog::has_column(*owner, number)) {
                Some(number) => names.extend(catalog::column_name(*owner, number)),
                // Renamed before a dump, so it could be any column.
                None if number.is_none() && catalog::column_number(*owner, name).is_none() => {
                    return (1..=catalog::class(table).map_or(0, |class| class.relnatts)).collect();
                }
                None => names.push(name.clone()),
            }
        }
        for name in &self.names {
            let [schema, owner, column] = &name[..] else { continue };
            names.extend(catalog::find_table(schema, owner).is_some_and(is_kin).then(|| column.clone()));
        }
        let mut numbers: Vec<i16> = names.iter().filter_map(|name| catalog::column_number(table, name)).collect();
        numbers.sort_unstable();
        numbers.dedup();
        numbers
    }
}
