//! Which columns join which: the input of a build.

mod arguments;
mod choices;
mod discovery;
mod exclusions;
mod functions;
mod inference;
mod outlines;
mod tables;
pub mod tracked;
mod workload;

pub use arguments::written_term;
pub use discovery::{discover, preview};
pub use tables::{may_quote, roots};

use crate::pg::schema::catalog;
use crate::store::dumped;
use crate::terms::term::Term;
use pgrx::pg_sys::Oid;
use std::fmt;

pub const MAX_KEY_COLUMNS: usize = 8;

/// Brings the stored choices in line with the catalog. Waits for no other writer.
pub fn reconcile() {
    choices::reconcile_where(|_| true);
    exclusions::reconcile(|_| true);
    dumped::update_at_commit();
}

/// The columns and expressions of one table that form a join key. `table` is never a partition, but its root.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Key {
    pub table: Oid,
    pub terms: Vec<Term>,
}

impl Key {
    pub fn of_columns(table: Oid, columns: &[i16]) -> Self {
        Self { table, terms: columns.iter().copied().map(Term::Column).collect() }
    }

    /// The columns that it reads.
    pub fn inputs(&self) -> impl Iterator<Item = i16> {
        self.terms.iter().flat_map(Term::inputs).copied()
    }

    /// Each of those with its table.
    pub fn columns(&self) -> impl Iterator<Item = (Oid, i16)> {
        self.inputs().map(|number| (self.table, number))
    }

    pub fn has_expression(&self) -> bool {
        self.terms.iter().any(|term| term.formula().is_some())
    }

    /// Each term as tkhist's functions take it.
    pub fn names(&self) -> Vec<String> {
        self.terms.iter().map(|term| term.name(self.table)).collect()
    }

    /// Each term as SQL writes it, with `prefix` before each column.
    pub fn sql(&self, prefix: &str) -> Vec<String> {
        self.terms.iter().map(|term| term.sql(self.table, prefix)).collect()
    }

    pub fn sorted(&self) -> Self {
        let mut sorted = self.clone();
        sorted.terms.sort_unstable();
        sorted
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}({})", catalog::table_name(self.table), self.sql("").join(", "))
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

/// `from.terms[i]` equals `to.terms[i]`. Where one side is unique, it is `to`.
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
