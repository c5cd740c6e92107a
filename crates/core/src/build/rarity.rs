//! How unusual a row's values are, by the rows seen so far. Filters often ask for rare values,
//! which a sample drawn for the joins alone would miss.

use super::{Field, Row};
use crate::key;
use crate::synopsis::Cell;

/// Values are counted by hash. A column with many more values than this fills all buckets evenly,
/// and so none of its values is rare.
const BUCKETS: usize = 256;
/// A longer value counts only as not NULL.
const LONGEST_HASHED: usize = 64;
/// Until a column has this many rows, all of its values look rare.
const WARM_UP_ROWS: f32 = 20.0;

struct Counts {
    buckets: [u32; BUCKETS + 1],
    used: f32,
}

pub struct Rarity {
    columns: Vec<Counts>,
    rows: u64,
}

impl Rarity {
    pub fn new(columns: usize) -> Self {
        Self { columns: (0..columns).map(|_| Counts { buckets: [0; BUCKETS + 1], used: 0.0 }).collect(), rows: 0 }
    }

    /// For each column, how many times rarer than the average value the row's is; then their mean,
    /// which is about 1 for an average row.
    pub fn of_row(&mut self, row: &mut dyn Row) -> f32 {
        self.rows += 1;
        let mut sum = 0.0;
        for (column, counts) in self.columns.iter_mut().enumerate() {
            let bucket = match row.field(column) {
                Field::Null => BUCKETS,
                Field::Value(Cell::Word(word)) => key::mix(word as u64) as usize % BUCKETS,
                Field::Value(Cell::Bytes(bytes)) if bytes.len() <= LONGEST_HASHED => {
                    key::from_bytes(bytes) as usize % BUCKETS
                }
                _ => 0,
            };
            let count = &mut counts.buckets[bucket];
            counts.used += f32::from(*count == 0);
            *count = count.saturating_add(1);
            sum += 1.0 / ((*count as f32 + WARM_UP_ROWS) * counts.used);
        }
        sum * self.rows as f32 / self.columns.len().max(1) as f32
    }
}
