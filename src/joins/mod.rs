//! Which columns join which: the input of a build.

use crate::pg::catalog::Schema;
use pgrx::pg_sys::Oid;

/// The columns of one table that form a join key. `table` is never a partition, but its root.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Key {
    pub table: Oid,
    pub columns: Vec<i16>,
}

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
    /// Columns written as `table.column`.
    pub exclude: Option<Vec<String>>,
    pub categorical: Option<Vec<String>>,
}

#[derive(Default)]
pub struct Discovery {
    /// In a fixed order for the same catalog. No join uses an excluded column.
    pub joins: Vec<Join>,
    /// Sets of keys that one workload query joins to each other.
    pub templates: Vec<Vec<Key>>,
    /// Columns that the workload filters on. They are stored first when a table is too wide.
    pub filtered: Vec<(Oid, i16)>,
    pub excluded: Vec<(Oid, i16)>,
    pub categorical: Vec<(Oid, i16)>,
    /// Lines for the build's summary.
    pub notes: Vec<String>,
}

/// Finds the joins of `tables`, the roots in `schema` that the build covers, and remembers the
/// request for later builds. A join may lead to a table of another schema.
pub fn discover(_schema: &Schema, _tables: &[Oid], _request: &Request) -> Discovery {
    Discovery::default()
}
