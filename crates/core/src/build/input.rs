//! What a build is given: a schema, options, and a source of rows.

use crate::format::Blob;
use crate::key::Key;
use crate::synopsis::{Cell, Domain, KeyMap, Method, Table};
use std::cmp::Ordering;

/// The tables to scan, and the domains of their keys. Domains are numbered from 0.
#[derive(Clone, Debug, Default)]
pub struct Schema {
    pub tables: Vec<TableSpec>,
    /// For each domain, whether its keys need the host's help to print.
    pub labelled: Vec<bool>,
    /// Sets of keys, as table and key, that queries are known to join to each other.
    pub templates: Vec<Vec<(usize, usize)>>,
}

#[derive(Clone, Debug, Default)]
pub struct TableSpec {
    pub keys: Vec<KeySpec>,
    pub columns: Vec<ColumnSpec>,
}

#[derive(Clone, Copy, Debug)]
pub struct KeySpec {
    pub domain: usize,
    pub is_unique: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct ColumnSpec {
    /// Whether to order values by [`Source::compare`], rather than as [`Cell`]s order themselves.
    pub host_ordered: bool,
    pub detail: Detail,
}

/// How many distinct values a column's dictionary may hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detail {
    /// Identifiers, which are seldom filtered by range.
    Coarse,
    Normal,
    /// Named by the user as categorical: every value.
    Categorical,
}

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub method: Method,
    pub bins: u16,
    pub top_k: usize,
    /// If given, a domain without heavy keys gets this many bins, and one with very many gets more slots.
    pub uniform_bins: Option<u16>,
    /// Raises `top_k` until the error guarantee holds, as far as slots allow.
    pub epsilon: Option<f64>,
    pub sample_rows: usize,
    /// Under the paper's method, a column with at most this many values is categorical.
    pub categorical_threshold: usize,
    pub memory_bytes: usize,
}

impl Options {
    pub fn defaults(method: Method) -> Self {
        let top_k = if method == Method::Paper { 20 } else { 3 };
        Self {
            method,
            bins: 200,
            top_k,
            uniform_bins: None,
            epsilon: None,
            sample_rows: 23_000,
            categorical_threshold: 100,
            memory_bytes: 64 << 20,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pass {
    /// Reads keys and ages.
    Count,
    /// Reads keys, and the fields of few rows.
    Sample,
    /// Reads everything. Only the paper's method makes this pass.
    Histograms,
}

/// How much of a table is read.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    /// The host's guess of the table's rows.
    pub rows: f64,
    pub share: f64,
    /// The share that [`Pass::Count`] reads, which is a part of the other passes' blocks.
    pub counted_share: f64,
    /// The share of its blocks that the rows are taken from, which is at least `share`.
    pub block_share: f64,
}

impl Extent {
    pub const fn whole(rows: f64) -> Self {
        Self { rows, share: 1.0, counted_share: 1.0, block_share: 1.0 }
    }

    pub fn is_sampled(&self) -> bool {
        self.share < 1.0
    }
}

/// The rows of a table's sample, by what it turns out to need.
#[derive(Clone, Copy, Debug)]
pub struct SampleSize {
    /// If none of its keys is skewed.
    pub uniform: usize,
    pub usual: usize,
    /// If they have very many heavy values.
    pub most: usize,
}

impl SampleSize {
    pub fn exactly(rows: usize) -> Self {
        Self { uniform: rows, usual: rows, most: rows }
    }
}

/// How a row of a sampled table came to be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Draw {
    /// Its block is read in every pass.
    Counted,
    /// [`Pass::Count`] left its block out. Blocks that follow each other have different numbers.
    HeldOut { block: u32 },
    /// It may be one that [`Source::look_up`] found, and speaks for no other.
    Fetched,
}

/// A key to find in an index.
pub struct Wanted<'a> {
    pub key: Key,
    /// As [`Row::label`] gave it. Empty if the domain has no labels, or no row has shown it yet.
    pub label: &'a [u8],
}

pub enum Field<'a> {
    Null,
    TooWide,
    Value(Cell<'a>),
}

pub trait Row {
    /// One for each of the table's keys; `None` if any part is NULL.
    fn keys(&self) -> &[Option<Key>];

    fn draw(&self) -> Draw {
        Draw::Counted
    }

    /// When the key came to be, on any scale, if this row tells. Keys of one age tend to pass the
    /// same filters, so they are grouped together.
    fn age(&mut self, key: usize) -> Option<f32>;

    fn field(&mut self, column: usize) -> Field<'_>;

    /// A quick hash of each of these columns' values, `None` for NULL. It need not read all of a value.
    fn fingerprints(&mut self, columns: &[usize], out: &mut [Option<u64>]) {
        for (&column, out) in columns.iter().zip(out) {
            *out = match self.field(column) {
                Field::Null => None,
                Field::TooWide => Some(0),
                Field::Value(Cell::Word(word)) => Some(word as u64),
                Field::Value(Cell::Bytes(bytes)) => Some(crate::key::from_bytes(bytes)),
            };
        }
    }

    fn label(&mut self, key: usize) -> Vec<u8>;
}

/// A table's last synopsis, with the same keys and columns, which speaks for the partitions that
/// are not scanned.
#[derive(Clone, Copy)]
pub struct Earlier<'a> {
    pub table: Table<'a>,
    /// The position in the [`TableSpec`] of the column that holds the number of a row's partition.
    pub part_column: usize,
    /// By its earlier number, the number that each partition has now if it is kept.
    pub parts: &'a [Option<usize>],
}

pub trait Source {
    /// Visits the rows of the table's [`Extent`], in the table's order.
    fn scan(&self, table: usize, pass: Pass, visit: &mut dyn FnMut(&mut dyn Row));

    fn extent(&self, _table: usize) -> Extent {
        Extent::whole(0.0)
    }

    /// The rows that have each of these values of a key, as far as an index tells them cheaply. For a
    /// unique key, the table's next scan must visit them, whichever blocks they are on.
    fn look_up(&self, _table: usize, _key: usize, _wanted: &[Wanted<'_>]) -> Vec<Option<f64>> {
        Vec::new()
    }

    /// Every value of a repeating key with its rows, if an index tells them cheaply. The table has
    /// about `rows` whose key is not NULL.
    fn list(&self, _table: usize, _key: usize, _rows: f64) -> Option<Vec<(Key, u32)>> {
        None
    }

    fn compare(&self, table: usize, column: usize, left: Cell<'_>, right: Cell<'_>) -> Ordering;

    /// Runs work that calls [`Source::compare`] for the table outside a scan.
    fn with_table(&self, table: usize, work: &mut dyn FnMut());

    /// Called often during long computations. To cancel the build, unwind.
    fn check_cancel(&self);

    /// The layout to count against, for a domain of the default method that is not laid out anew.
    fn standing(&self, _domain: usize) -> Option<(Domain<'_>, &KeyMap)> {
        None
    }

    /// For a table of which only some partitions are scanned, against standing layouts.
    fn earlier(&self, _table: usize) -> Option<Earlier<'_>> {
        None
    }

    /// The size of the table's sample, if it is not that of the options.
    fn sample_size(&self, _table: usize) -> Option<SampleSize> {
        None
    }

    /// The most bytes of values that each of the table's columns keeps, unless it is categorical.
    fn dictionary_bytes(&self, _table: usize) -> usize {
        super::DICTIONARY_BYTES
    }

    /// What to keep as the table's origin, once it has been scanned. `misfits` tells for each key
    /// how badly the layout suits it: 1 at best, and infinite if much of the table has new keys.
    fn origin(&self, table: usize, misfits: &[f32]) -> Vec<u8>;

    /// Takes each synopsis as soon as it is whole, so that a build holds only one.
    fn finished(&self, part: Part, blob: Blob);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    /// For a standing layout, only if it has gained keys.
    Domain(usize),
    /// Only for a new layout of the default method.
    KeyMap(usize),
    Table(usize),
}
