//! Keeps the state of many small tables in proportion to them.
//!
//! In full detail, a small table's state is about as large as the table. That is cheap for hundreds
//! of tables, but not for the thousands that a schema for each tenant makes.

use super::options::BuildOptions;
use super::shape::Shape;
use crate::settings;
use crate::store::tables;
use pgrx::pg_sys;
use tkhist_core::build::{DICTIONARY_BYTES, Options};

/// Up to this many tables in a database, each is kept in full detail.
const FEW_TABLES: i64 = 500;
/// A table's state may take this share of its size, however many tables there are.
const SHARE_OF_TABLE: f64 = 0.2;
/// Less shared memory than this holds fewer tables, not poorer ones.
const LEAST_MEMORY_KB: i32 = 64 << 10;
/// The sample, the dictionaries and the keys each get this share of a table's budget.
const SHARE_OF_BUDGET: f64 = 1.0 / 3.0;
/// What a key takes for one bin: its eight slots, and its background.
const BYTES_PER_BIN: f64 = 120.0;
const LEAST_SAMPLE_ROWS: usize = 500;
const LEAST_DICTIONARY_BYTES: usize = 1024;
const LEAST_BINS: u16 = 20;

/// An option that the user gave is never lowered.
#[derive(Clone, Copy)]
pub struct Budget {
    /// Each table's even share of shared memory.
    bytes_per_table: f64,
}

impl Budget {
    pub fn of_database() -> Self {
        let sql = "SELECT count(*) FROM pg_class
                   WHERE oid >= 16384 AND relkind IN ('r', 'p', 'm') AND relpersistence <> 't' AND NOT relispartition";
        let tables = tables::query(sql, &[])[0][0].int().unwrap_or(0);
        let memory = f64::from(settings::SHARED_MEMORY_KB.get().max(LEAST_MEMORY_KB)) * 1024.0;
        Self { bytes_per_table: if tables > FEW_TABLES { memory / tables as f64 } else { f64::INFINITY } }
    }

    fn share(self, shape: &Shape) -> f64 {
        SHARE_OF_BUDGET * (SHARE_OF_TABLE * shape.pages * f64::from(pg_sys::BLCKSZ)).max(self.bytes_per_table)
    }

    pub fn sample_rows(self, shape: &Shape, options: &BuildOptions) -> usize {
        // A weight, a slot for each key, and a code of one or two bytes for each column.
        let row_bytes = 2.0 + 2.0 * shape.keys.len() as f64 + 1.5 * shape.columns.len() as f64;
        let most = if options.may_thin_sample() { (self.share(shape) / row_bytes) as usize } else { usize::MAX };
        options.core.sample_rows.min(most.max(LEAST_SAMPLE_ROWS))
    }

    /// For the values of each column.
    pub fn dictionary_bytes(self, shape: &Shape, options: &BuildOptions) -> usize {
        // What some columns leave unused pays for the shares and offsets of the others' entries.
        let most = self.share(shape) / shape.columns.len().max(1) as f64;
        if options.may_thin_sample() { most as usize } else { usize::MAX }
            .clamp(LEAST_DICTIONARY_BYTES, DICTIONARY_BYTES)
    }

    /// For new layouts among these tables.
    pub fn layout_options<'s>(self, shapes: impl Iterator<Item = &'s Shape>, options: &BuildOptions) -> Options {
        let (bytes, keys) =
            shapes.fold((0.0, 0), |(bytes, keys), shape| (bytes + self.share(shape), keys + shape.keys.len()));
        let most =
            if options.may_thin_layouts() { (bytes / keys.max(1) as f64 / BYTES_PER_BIN) as u16 } else { u16::MAX };
        Options { bins: options.core.bins.min(most.max(LEAST_BINS)), ..options.core }
    }
}
