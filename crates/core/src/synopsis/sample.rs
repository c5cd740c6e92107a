//! The default method's weighted sample of a table's rows, stored by column.

use super::{TableDescription, holds};
use crate::format::{Arrays, Span};
use serde::{Deserialize, Serialize};

pub const MAX_SAMPLE_ROWS: usize = 1 << 18;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sample {
    /// How many of the table's rows each sampled row stands for, in ticks. Whole numbers add up
    /// exactly, so the rows that fail a filter can be subtracted from a total without a remainder.
    pub weights: Span<u16>,
    pub total_ticks: u32,
    /// One for each of the table's keys.
    pub keys: Vec<SampledKey>,
    /// One for each of the table's columns.
    pub codes: Vec<Codes>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SampledKey {
    /// The slot of each sampled row.
    pub slots: Span<u16>,
    /// For each slot, the weights of its sampled rows, summed.
    pub ticks: Span<u32>,
    /// For each slot, the number of its sampled rows.
    pub rows: Span<u16>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Codes {
    Narrow(Span<u8>),
    Wide(Span<u16>),
}

impl Codes {
    pub fn of_row(self, arrays: Arrays<'_>, row: usize) -> usize {
        match self {
            Self::Narrow(codes) => arrays.get(codes)[row].into(),
            Self::Wide(codes) => arrays.get(codes)[row].into(),
        }
    }
}

impl Sample {
    pub fn rows(&self) -> usize {
        self.weights.len()
    }

    pub(super) fn fits(&self, table: &TableDescription, arrays: Arrays<'_>) -> bool {
        let rows = self.rows();
        let keys_fit = self.keys.iter().zip(&table.keys).all(|(sampled, key)| {
            let slots = key.counts.len();
            holds(arrays, sampled.slots, rows, |slot| usize::from(slot) < slots)
                && holds(arrays, sampled.ticks, slots, |_| true)
                && holds(arrays, sampled.rows, slots, |_| true)
        });
        let codes_fit = self.codes.iter().zip(&table.columns).all(|(codes, column)| match *codes {
            Codes::Narrow(codes) => holds(arrays, codes, rows, |code| usize::from(code) < column.codes()),
            Codes::Wide(codes) => holds(arrays, codes, rows, |code| usize::from(code) < column.codes()),
        });
        rows <= MAX_SAMPLE_ROWS
            && holds(arrays, self.weights, rows, |_| true)
            && (self.keys.len(), self.codes.len()) == (table.keys.len(), table.columns.len())
            && keys_fit
            && codes_fit
    }
}
