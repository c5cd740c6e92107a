//! What users chose and what workloads showed, kept in `tkhist_internal.stored_choices`.
//!
//! A row names each column twice. Its number survives a rename, and its name survives a restore. The
//! numbers hold while the `regclass`, which a dump writes as a name, equals the plain OID beside it
//! and the cluster is the same: a new cluster can hand out the same OIDs again.
//!
//! An expression has its formula's text for a name. Its number is minus the count of its inputs,
//! which follow it.

use super::Key;
use super::tables::{self, numbers};
use crate::pg::data::value::Value;
use crate::pg::executor::spi::Row;
use crate::pg::process::server;
use crate::pg::schema::catalog;
use crate::pg::schema::inheritance;
use crate::pg::schema::types;
use crate::store::exclusions::{OF_COLUMN, OF_NAME};
use crate::store::tables::{self as store, CHOICES, query};
use crate::terms::term::{Formula, Term};
use pgrx::pg_sys::Oid;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    Declared,
    Removed,
    Workload,
    Template,
    Filtered,
    Excluded,
    Categorical,
    /// About a whole table, so its key has the one column 0. Its names are those of schema and table.
    Tracked,
}

impl Kind {
    const NAMES: [(Self, &str); 8] = [
        (Self::Declared, "declared"),
        (Self::Removed, "removed"),
        (Self::Workload, "workload"),
        (Self::Template, "template"),
        (Self::Filtered, "filtered"),
        (Self::Excluded, OF_COLUMN),
        (Self::Categorical, "categorical"),
        (Self::Tracked, "tracked"),
    ];

    fn may_have_expressions(self) -> bool {
        matches!(self, Self::Declared | Self::Removed | Self::Workload | Self::Template)
    }

    pub fn is_from_workload(self) -> bool {
        matches!(self, Self::Workload | Self::Template | Self::Filtered)
    }
}

/// A join has two keys, a template several, and a choice about a column has one.
#[derive(Clone, PartialEq)]
pub struct Choice {
    pub kind: Kind,
    pub keys: Vec<Key>,
}

impl Choice {
    /// A table can become a partition after the choice was made.
    pub fn at_root(&self) -> Option<Self> {
        Some(Self { kind: self.kind, keys: self.keys.iter().map(tables::at_root).collect::<Option<_>>()? })
    }

    /// The row's columns, from `kind` to `cluster`.
    fn to_row(&self) -> Row {
        let mut elements = Vec::new();
        for (key, position) in self.keys.iter().zip(1usize..) {
            for term in &key.terms {
                let head = term.formula().map(|formula| (-(formula.inputs.len() as i16), formula.text.clone()));
                let column = |&number: &i16| (number, catalog::column_name(key.table, number).unwrap_or_default());
                let parts = head.into_iter().chain(term.inputs().iter().map(column));
                elements.extend(parts.map(|(number, name)| (position, key.table, number, name)));
            }
        }
        let tables: Value = elements.iter().map(|element| element.1).collect();
        let names = match self.kind {
            Kind::Tracked => catalog::names(self.keys[0].table).unwrap_or_default().into_iter().collect(),
            _ => elements.iter().map(|element| element.3.as_str()).collect(),
        };
        vec![
            Kind::NAMES.iter().find(|(kind, _)| *kind == self.kind).map(|(_, name)| *name).into(),
            elements.iter().map(|element| element.0).collect(),
            tables.clone(),
            names,
            tables,
            elements.iter().map(|element| element.2).collect(),
            catalog::cluster_id().into(),
        ]
    }
}

pub enum Meaning {
    Valid(Choice),
    /// An exclusion of a column that was renamed, then dumped and restored: it could be any column.
    LostExclusion {
        table: Oid,
        name: String,
    },
    /// An exclusion of whatever column has these names of schema, table and column.
    ExcludedName([String; 3]),
    /// A table or column is gone.
    Void,
}

pub struct Stored {
    id: Value,
    row: Row,
    pub meaning: Meaning,
}

impl Stored {
    /// As they were when the row was written.
    pub fn names(&self) -> Vec<&str> {
        self.row[3].list().iter().filter_map(Value::text).collect()
    }

    pub fn at_root(&self) -> Option<Choice> {
        if let Meaning::Valid(choice) = &self.meaning { choice.at_root() } else { None }
    }
}

const COLUMNS: &str = "kind, key_numbers, tables, column_names, table_oids, column_numbers, cluster";

pub fn load() -> Vec<Stored> {
    select("kind <> 'tracked'")
}

/// These are kept apart because there can be one for every table.
pub fn load_tracked() -> Vec<Stored> {
    select("kind = 'tracked'")
}

fn select(condition: &str) -> Vec<Stored> {
    let rows = query(&format!("SELECT {COLUMNS}, id FROM tkhist_internal.stored_choices WHERE {condition}"), &[]);
    // The catalog must be as new as the rows, or a table created with its choice would look dropped.
    catalog::catch_up();
    let stored = |mut row: Row| {
        let id = row.pop()?;
        if row[0].text() == Some(OF_NAME) {
            let names: Vec<String> = row[3].list().iter().filter_map(|name| Some(name.text()?.to_owned())).collect();
            return Some(Stored { id, meaning: Meaning::ExcludedName(names.try_into().ok()?), row });
        }
        // A kind that a newer version wrote is left alone.
        let &(kind, _) = Kind::NAMES.iter().find(|(_, name)| Some(*name) == row[0].text())?;
        Some(Stored { id, meaning: resolve(kind, &row).unwrap_or(Meaning::Void), row })
    };
    rows.into_iter().filter_map(stored).collect()
}

fn resolve(kind: Kind, row: &Row) -> Option<Meaning> {
    let [_, key_numbers, tables, names, oids, columns, written_in] = &row[..] else { return None };
    let (key_numbers, columns) = (numbers(key_numbers), numbers(columns));
    let (mut keys, mut inputs_due): (Vec<Key>, _) = (Vec::new(), 0);
    for (i, table) in tables.list().iter().enumerate() {
        let numbers_hold = oids.list().get(i) == Some(table) && *written_in == catalog::cluster_id().into();
        let (table, name) = (table.oid()?, names.list().get(i)?.text()?);
        catalog::class(table)?;
        if kind == Kind::Tracked {
            return Some(Meaning::Valid(Choice { kind, keys: vec![Key::of_columns(table, &[0])] }));
        }
        if keys.is_empty() || key_numbers.get(i) != key_numbers.get(i - 1) {
            keys.push(Key { table, terms: Vec::new() });
        }
        let terms = &mut keys.last_mut()?.terms;
        if let Some(&count) = columns.get(i).filter(|&&number| number < 0 && kind.may_have_expressions()) {
            terms.push(Term::Expression(Formula { text: name.to_owned(), inputs: Vec::new() }));
            inputs_due = count.unsigned_abs();
            continue;
        }
        let by_number =
            columns.get(i).copied().filter(|&c| numbers_hold && c > 0 && types::of_column(table, c).is_some());
        // By name also when a migration has replaced the column with a new one.
        let Some(column) = by_number.or_else(|| catalog::column_number(table, name)) else {
            return (kind == Kind::Excluded && !numbers_hold)
                .then(|| Meaning::LostExclusion { table, name: name.to_owned() });
        };
        match terms.last_mut() {
            Some(Term::Expression(formula)) if inputs_due > 0 => {
                formula.inputs.push(column);
                inputs_due -= 1;
            }
            _ => terms.push(Term::Column(column)),
        }
    }
    (!keys.is_empty() && inputs_due == 0).then_some(Meaning::Valid(Choice { kind, keys }))
}

pub fn insert(choice: &Choice) {
    insert_row(choice.to_row());
}

pub fn insert_excluded_name(names: &[String; 3]) {
    let (none, names) = (Value::List(Vec::new()), names.iter().map(String::as_str).collect());
    insert_row(vec![
        OF_NAME.into(),
        none.clone(),
        none.clone(),
        names,
        none.clone(),
        none,
        catalog::cluster_id().into(),
    ]);
}

fn insert_row(row: Row) {
    let id = format!("{:016x}{:016x}", server::random_id(), server::random_id());
    store::insert(CHOICES, &[vec![id.into()], row].concat());
    announce();
}

/// Makes every session read the exclusions again.
fn announce() {
    catalog::invalidate(store::require(store::MEMBERS));
}

/// Returns whether there was anything to delete.
pub fn delete<'a>(rows: impl IntoIterator<Item = &'a Stored>) -> bool {
    delete_ids(rows.into_iter().map(|stored| stored.id.clone()).collect(), true)
}

fn delete_ids(ids: Vec<Value>, wait: bool) -> bool {
    let sql = "SELECT ctid FROM tkhist_internal.stored_choices WHERE id = ANY ($1::uuid[])";
    let is_any = !ids.is_empty() && !store::delete(CHOICES, sql, &[Value::List(ids)], wait).is_empty();
    is_any.then(announce).is_some()
}

/// Makes `wanted` the choices among those that `is_replaced` selects, writing only the difference.
pub fn replace(is_replaced: impl Fn(&Choice) -> bool, wanted: &[Choice]) {
    let mut missing: hashbrown::HashSet<_> = wanted.iter().map(|choice| (choice.kind, choice.keys.clone())).collect();
    let stored = load();
    delete(stored.iter().filter(|stored| {
        stored.at_root().is_some_and(|choice| is_replaced(&choice) && !missing.remove(&(choice.kind, choice.keys)))
    }));
    wanted.iter().filter(|choice| missing.remove(&(choice.kind, choice.keys.clone()))).for_each(insert);
}

/// Brings names and numbers up to date in the choices whose first table `is_wanted`, and forgets those
/// about dropped tables and columns. Writes nothing if nothing changed, and waits for no other writer.
pub fn reconcile_where(is_wanted: impl Fn(Oid) -> bool) {
    reconcile(load(), is_wanted);
}

/// As [`reconcile_where`], for these rows.
pub fn reconcile(rows: Vec<Stored>, is_wanted: impl Fn(Oid) -> bool) {
    for Stored { id, row, meaning } in rows {
        match meaning {
            Meaning::Valid(choice) if is_wanted(inheritance::root(choice.keys[0].table)) => {
                let fresh = choice.to_row();
                if fresh != row && delete_ids(vec![id.clone()], false) {
                    store::insert(CHOICES, &[vec![id], fresh].concat());
                }
            }
            Meaning::Void => _ = delete_ids(vec![id], false),
            _ => {}
        }
    }
}
