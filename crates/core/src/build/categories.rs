//! Every value of a column with its exact rows, for as long as the column may be categorical.
//! A sample misses the rare ones.

use super::{Detail, Field};
use crate::format::Blob;
use crate::synopsis::Cell;
use hashbrown::HashMap;

const MOST_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Categories {
    /// `None` for a column that is not counted at all.
    most: Option<usize>,
    nulls: f64,
    words: HashMap<i64, f64>,
    /// Each with an aligned copy, for the host to compare.
    bytes: HashMap<Vec<u8>, (Blob, f64)>,
    memory: usize,
}

impl Categories {
    /// Without a `threshold`, only a column that was named as categorical is.
    pub fn new(detail: Detail, threshold: Option<usize>) -> Self {
        Self {
            most: if detail == Detail::Categorical { Some(usize::from(u16::MAX)) } else { threshold },
            ..Self::default()
        }
    }

    pub fn is_categorical(&self) -> bool {
        self.most.is_some_and(|most| self.words.len() + self.bytes.len() <= most) && self.memory <= MOST_BYTES
    }

    /// Counts a row that stands for `rows`.
    pub fn add(&mut self, field: Field<'_>, rows: f64) {
        match field {
            Field::Null => self.nulls += rows,
            Field::TooWide => {}
            Field::Value(Cell::Word(word)) => *self.words.entry(word).or_default() += rows,
            Field::Value(Cell::Bytes(bytes)) => {
                let new = || {
                    self.memory += bytes.len();
                    (Blob::copy_of(bytes), 0.0)
                };
                self.bytes.entry_ref(bytes).or_insert_with(new).1 += rows;
            }
        }
    }

    pub fn values(&self) -> Vec<Cell<'_>> {
        let words = self.words.keys().map(|&word| Cell::Word(word));
        words.chain(self.bytes.values().map(|(bytes, _)| Cell::Bytes(bytes))).collect()
    }

    /// The rows of NULL, and then of each of these values.
    pub fn rows(&self, values: &[Cell<'_>]) -> Vec<f64> {
        let rows = |cell: &Cell<'_>| match *cell {
            Cell::Word(word) => self.words.get(&word).copied(),
            Cell::Bytes(bytes) => self.bytes.get(bytes).map(|(_, rows)| *rows),
        };
        [self.nulls].into_iter().chain(values.iter().map(|cell| rows(cell).unwrap_or(0.0))).collect()
    }
}
