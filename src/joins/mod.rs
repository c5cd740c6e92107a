//! Which columns join which: the input of a build.

mod arguments;
mod choices;
mod discovery;
mod exclusions;
mod functions;
mod inference;
mod tables;
pub mod tracked;
mod workload;

pub use discovery::{discover, preview};
pub use tables::roots;

use crate::pg::data::text;
use crate::pg::schema::catalog;
use pgrx::pg_sys::Oid;
use std::fmt;

pub const MAX_KEY_COLUMNS: usize = 8;

/// Brings the stored choices in line with the catalog. Waits for no other writer.
pub fn reconcile() {
    choices::reconcile_where(|_| true);
    exclusions::reconcile(|_| true);
}

/// The columns of one table that form a join key. `table` is never a partition, but its root.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Key {
    pub table: Oid,
    pub columns: Vec<i16>,
}

impl Key {
    /// The columns' names, unquoted.
    pub fn names(&self) -> Vec<String> {
        self.columns.iter().map(|&column| catalog::column_name(self.table, column).unwrap_or_default()).collect()
    }

    pub fn sorted(&self) -> Self {
        let mut sorted = self.clone();
        sorted.columns.sort_unstable();
        sorted
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let names: Vec<_> = self.names().iter().map(|name| text::quote(name)).collect();
        write!(f, "{}({})", catalog::table_name(self.table), names.join(", "))
    }
}

/// A join that is found in several ways has the first of these origins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    ForeignKey,
    Declared,
    Workload,
    Inferred,
}

/// `from.columns[i]` equals `to.columns[i]`. Where one side is unique, it is `to`.
#[derive(Clone, Debug)]
pub struct Join {
    pub from: Key,
    pub to: Key,
    pub origin: Origin,
}

/// What the caller of a build asks for. Each `None` keeps what earlier builds were given.
#[derive(Default)]
pub struct Request {
    pub workload: Option<Vec<String>>,
    pub use_pg_stat_statements: bool,
    /// Columns written as `table.column`. Exclusions add to earlier ones; the other lists replace them.
    pub exclude: Option<Vec<String>>,
    pub categorical: Option<Vec<String>>,
    /// The only tables whose columns inference may test, if not all.
    pub infer_only: Option<Vec<Oid>>,
}

#[derive(Default)]
pub struct Discovery {
    /// In a fixed order for the same catalog. No join uses an excluded column.
    pub joins: Vec<Join>,
    /// Sets of keys that one workload query joins to each other.
    pub templates: Vec<Vec<Key>>,
    /// Columns that workloads filter on. They are stored first when a table is too wide.
    pub filtered: Vec<(Oid, i16)>,
    /// Of the whole database, since joins lead into other schemas.
    pub excluded: Vec<(Oid, i16)>,
    pub categorical: Vec<(Oid, i16)>,
    /// Lines for the build's summary.
    pub notes: Vec<String>,
}
