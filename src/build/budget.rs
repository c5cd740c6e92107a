//! Keeps the state of many tables in proportion to them.
//!
//! In full detail, a small table's state is about as large as the table. That is cheap for hundreds
//! of tables, but not for the thousands that a schema for each tenant makes. And the samples of many
//! wide tables add up, so those whose keys are not skewed share an allowance for their schema.

use super::options::BuildOptions;
use super::shape::{MAX_COLUMNS, Shape};
use crate::pg::data::value::Value;
use crate::settings;
use crate::store::tables;
use hashbrown::HashMap;
use pgrx::pg_sys::{self, Oid};
use std::rc::Rc;
use tkhist_core::build::{DICTIONARY_BYTES, Options, SampleSize};
use tkhist_core::synopsis::{MAX_SAMPLE_ROWS, Method};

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

/// The values in all samples of a schema, about 4 MB, beyond which those of uniform keys get smaller.
const SCHEMA_VALUES: f64 = 1_800_000.0;
/// However many tables share that allowance, each keeps this many values.
const LEAST_TABLE_VALUES: f64 = 100_000.0;
/// Filters on a table that others refer to decide about all their rows, so it keeps more.
const REFERENCED_FACTOR: f64 = 2.0;
/// In such a schema, the bins of a domain without heavy keys.
const UNIFORM_BINS: u16 = 64;

/// An option that the user gave is never lowered.
#[derive(Clone)]
pub struct Budget {
    /// Each table's even share of shared memory.
    bytes_per_table: f64,
    /// For each schema that is over its allowance, the most values in a sample of uniform keys.
    values_per_table: Rc<HashMap<Oid, f64>>,
}

impl Budget {
    pub fn of_database() -> Self {
        let sql = "SELECT count(*) FROM pg_class
                   WHERE oid >= 16384 AND relkind IN ('r', 'p', 'm') AND relpersistence <> 't' AND NOT relispartition";
        let tables = tables::query(sql, &[])[0][0].int().unwrap_or(0);
        let memory = f64::from(settings::SHARED_MEMORY_KB.get().max(LEAST_MEMORY_KB)) * 1024.0;
        let bytes_per_table = if tables > FEW_TABLES { memory / tables as f64 } else { f64::INFINITY };
        Self { bytes_per_table, values_per_table: Rc::new(crowded_schemas()) }
    }

    fn share(&self, shape: &Shape) -> f64 {
        SHARE_OF_BUDGET * (SHARE_OF_TABLE * shape.pages * f64::from(pg_sys::BLCKSZ)).max(self.bytes_per_table)
    }

    pub fn sample_size(&self, shape: &Shape, options: &BuildOptions) -> SampleSize {
        if !options.may_thin_sample() {
            return SampleSize::exactly(options.core.sample_rows);
        }
        // A weight, a slot for each key, and a code of one or two bytes for each column.
        let row_bytes = 2.0 + 2.0 * shape.keys.len() as f64 + 1.5 * shape.columns.len() as f64;
        let most = ((self.share(shape) / row_bytes) as usize).clamp(LEAST_SAMPLE_ROWS, MAX_SAMPLE_ROWS);
        let usual = options.core.sample_rows.min(most);
        let is_referenced = shape.keys.iter().any(|key| key.is_unique && key.columns.len() == 1);
        let values = self
            .values_per_table
            .get(&shape.schema)
            .map_or(f64::INFINITY, |&values| values * if is_referenced { REFERENCED_FACTOR } else { 1.0 });
        SampleSize { uniform: usual.min((values / shape.columns.len().max(1) as f64) as usize), usual, most }
    }

    /// For the values of each column.
    pub fn dictionary_bytes(&self, shape: &Shape, options: &BuildOptions) -> usize {
        // What some columns leave unused pays for the shares and offsets of the others' entries.
        let most = self.share(shape) / shape.columns.len().max(1) as f64;
        if options.may_thin_sample() { most as usize } else { usize::MAX }
            .clamp(LEAST_DICTIONARY_BYTES, DICTIONARY_BYTES)
    }

    /// For new layouts among these tables.
    pub fn layout_options<'s>(
        &self,
        shapes: impl Iterator<Item = &'s Shape> + Clone,
        options: &BuildOptions,
    ) -> Options {
        let is_crowded = shapes.clone().any(|shape| self.values_per_table.contains_key(&shape.schema));
        let (bytes, keys) =
            shapes.fold((0.0, 0), |(bytes, keys), shape| (bytes + self.share(shape), keys + shape.keys.len()));
        let most =
            if options.may_thin_layouts() { (bytes / keys.max(1) as f64 / BYTES_PER_BIN) as u16 } else { u16::MAX };
        let bins = options.core.bins.min(most.max(LEAST_BINS));
        // A layout that the budget has cut down must not grow again.
        let follows_need = options.may_thin_layouts() && bins == options.core.bins;
        let uniform_bins = follows_need.then_some(if is_crowded { bins.min(UNIFORM_BINS) } else { bins });
        Options { bins, uniform_bins, ..options.core }
    }
}

/// For each schema whose samples would hold too many values, the most that each may hold.
fn crowded_schemas() -> HashMap<Oid, f64> {
    let sql = format!(
        "SELECT relnamespace, (least(reltuples, {}) * least(relnatts, {}))::float8 FROM pg_class
         WHERE oid >= 16384 AND relkind IN ('r', 'p', 'm') AND relpersistence <> 't' AND NOT relispartition
           AND reltuples > 0 ORDER BY 1, 2",
        Options::defaults(Method::Default).sample_rows,
        MAX_COLUMNS
    );
    let level = |tables: &[Vec<Value>]| {
        // The smaller tables take what they need, and the others share the rest evenly.
        let mut left = SCHEMA_VALUES;
        for (i, row) in tables.iter().enumerate() {
            let (values, even) = (row[1].float()?, left / (tables.len() - i) as f64);
            if values > even {
                return Some((row[0].oid()?, even.max(LEAST_TABLE_VALUES)));
            }
            left -= values;
        }
        None
    };
    tables::query(&sql, &[]).chunk_by(|a, b| a[0] == b[0]).filter_map(level).collect()
}
