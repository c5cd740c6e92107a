//! What users chose and what workloads showed, kept in `tkhist_internal.choice`.
//!
//! A row names each column twice. Its number survives a rename, and its name survives a restore. The
//! numbers hold while the `regclass`, which a dump writes as a name, equals the plain OID beside it
//! and the cluster is the same: a new cluster can hand out the same OIDs again.

use super::Key;
use super::tables::{self, numbers};
use crate::pg::data::value::Value;
use crate::pg::executor::spi::Row;
use crate::pg::schema::catalog;
use crate::pg::schema::types;
use crate::store::tables::query;
use pgrx::pg_sys::{self, Oid};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    Declared,
    Removed,
    Workload,
    Template,
    Filtered,
    Excluded,
    Categorical,
}

impl Kind {
    const NAMES: [(Self, &str); 7] = [
        (Self::Declared, "declared"),
        (Self::Removed, "removed"),
        (Self::Workload, "workload"),
        (Self::Template, "template"),
        (Self::Filtered, "filtered"),
        (Self::Excluded, "excluded"),
        (Self::Categorical, "categorical"),
    ];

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
        let columns =
            self.keys.iter().enumerate().flat_map(|(i, key)| key.columns.iter().map(move |&c| (i + 1, key.table, c)));
        let tables: Value = columns.clone().map(|(_, table, _)| table).collect();
        vec![
            Kind::NAMES.iter().find(|(kind, _)| *kind == self.kind).map(|(_, name)| *name).into(),
            columns.clone().map(|(key, _, _)| key).collect(),
            tables.clone(),
            columns.clone().map(|(_, table, column)| catalog::column_name(table, column).unwrap_or_default()).collect(),
            tables,
            columns.map(|(_, _, column)| column).collect(),
            cluster(),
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
    /// A table or column is gone.
    Void,
}

pub struct Stored {
    id: Value,
    row: Row,
    pub meaning: Meaning,
}

impl Stored {
    pub fn at_root(&self) -> Option<Choice> {
        if let Meaning::Valid(choice) = &self.meaning { choice.at_root() } else { None }
    }
}

const COLUMNS: &str = "kind, key_numbers, tables, column_names, table_oids, column_numbers, cluster";
const PARAMETERS: &str = "$1, $2, $3, $4, $5, $6, $7";

fn cluster() -> Value {
    // SAFETY: reads a constant of the control file.
    Value::Int(unsafe { pg_sys::GetSystemIdentifier() } as i64)
}

pub fn load() -> Vec<Stored> {
    let rows = query(&format!("SELECT {COLUMNS}, id FROM tkhist_internal.choice"), &[]);
    // The catalog must be as new as the rows, or a table created with its choice would look dropped.
    // SAFETY: both only discard cached catalog data.
    unsafe {
        pg_sys::AcceptInvalidationMessages();
        pg_sys::InvalidateCatalogSnapshot();
    }
    let stored = |mut row: Row| {
        let id = row.pop()?;
        // A kind that a newer version wrote is left alone.
        let &(kind, _) = Kind::NAMES.iter().find(|(_, name)| Some(*name) == row[0].text())?;
        Some(Stored { id, meaning: resolve(kind, &row).unwrap_or(Meaning::Void), row })
    };
    rows.into_iter().filter_map(stored).collect()
}

fn resolve(kind: Kind, row: &Row) -> Option<Meaning> {
    let [_, key_numbers, tables, names, oids, columns, written_in] = &row[..] else { return None };
    let (key_numbers, columns) = (numbers(key_numbers), numbers(columns));
    let mut keys: Vec<Key> = Vec::new();
    for (i, table) in tables.list().iter().enumerate() {
        let numbers_hold = oids.list().get(i) == Some(table) && *written_in == cluster();
        let (table, name) = (table.oid()?, names.list().get(i)?.text()?);
        catalog::class(table)?;
        let by_number =
            columns.get(i).copied().filter(|&c| numbers_hold && c > 0 && types::of_column(table, c).is_some());
        // By name also when a migration has replaced the column with a new one.
        let Some(column) = by_number.or_else(|| catalog::column_number(table, name)) else {
            return (kind == Kind::Excluded && !numbers_hold)
                .then(|| Meaning::LostExclusion { table, name: name.to_owned() });
        };
        match keys.last_mut() {
            Some(key) if key_numbers.get(i) == key_numbers.get(i - 1) => key.columns.push(column),
            _ => keys.push(Key { table, columns: vec![column] }),
        }
    }
    (!keys.is_empty()).then_some(Meaning::Valid(Choice { kind, keys }))
}

pub fn insert(choice: &Choice) {
    query(&format!("INSERT INTO tkhist_internal.choice ({COLUMNS}) VALUES ({PARAMETERS})"), &choice.to_row());
    announce();
}

/// Makes every session read the exclusions again.
fn announce() {
    crate::store::tables::find(c"members").into_iter().for_each(crate::store::write::invalidate);
}

/// Returns whether there was anything to delete.
pub fn delete<'a>(rows: impl IntoIterator<Item = &'a Stored>) -> bool {
    let ids: Vec<_> = rows.into_iter().map(|stored| stored.id.clone()).collect();
    announce();
    !ids.is_empty()
        && !query("DELETE FROM tkhist_internal.choice WHERE id = ANY ($1::uuid[]) RETURNING true", &[Value::List(ids)])
            .is_empty()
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

/// Brings names and numbers up to date, and forgets choices about dropped tables and columns.
/// Writes nothing if nothing changed, and waits for no other writer.
pub fn reconcile() {
    reconcile_where(|_| true);
}

/// As [`reconcile`], for the choices whose first table `is_wanted`.
pub fn reconcile_where(is_wanted: impl Fn(Oid) -> bool) {
    let unlocked =
        |n| format!("id = (SELECT id FROM tkhist_internal.choice WHERE id = ${n}::uuid FOR UPDATE SKIP LOCKED)");
    for Stored { id, row, meaning } in load() {
        match meaning {
            Meaning::Valid(choice) if is_wanted(tables::root_of(choice.keys[0].table)) => {
                let mut fresh = choice.to_row();
                if fresh != row {
                    fresh.push(id);
                    query(
                        &format!(
                            "UPDATE tkhist_internal.choice SET ({COLUMNS}) = ({PARAMETERS}) WHERE {}",
                            unlocked(8)
                        ),
                        &fresh,
                    );
                }
            }
            Meaning::Void => drop(query(&format!("DELETE FROM tkhist_internal.choice WHERE {}", unlocked(1)), &[id])),
            _ => {}
        }
    }
}
