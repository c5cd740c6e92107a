//! The paper's 2D histograms, and what DJPCD remembers of the dominant join paths.

use super::{TableDescription, holds, holds_amounts};
use crate::format::{Arrays, Span};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Histograms {
    /// For each column, the first code of each cell on its axis of a 2D histogram.
    pub cell_starts: Vec<Span<u16>>,
    /// One for each of the table's keys.
    pub keys: Vec<KeyHistograms>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeyHistograms {
    /// The rows in each bin, then those whose key is NULL.
    pub bin_rows: Span<f32>,
    /// This key against each column.
    pub by_column: Vec<Grid>,
    /// This key against the bins of each key. Empty against itself.
    pub by_key: Vec<Grid>,
    /// The slots of the dominant join paths.
    pub paths: Span<u16>,
    /// For each column, the codes that the rows of each path have.
    pub path_ranges: Vec<Span<PathRange>>,
}

/// The lowest and highest code other than NULL, and 1 if some row is NULL. Without values, the
/// lowest is above the highest.
pub type PathRange = [u16; 3];

/// A 2D histogram, as the non-empty cells of each bin of the key.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Grid {
    /// Where each bin's entries end.
    pub ends: Span<u32>,
    pub cells: Span<u16>,
    /// The share of the bin's rows that fall in the cell, out of 65535.
    pub shares: Span<u16>,
}

impl Grid {
    /// For each bin, the mean over its rows of a value that is given for each cell.
    pub fn means(&self, arrays: Arrays<'_>, of_cell: &[f32]) -> Vec<f32> {
        let (cells, shares) = (arrays.get(self.cells), arrays.get(self.shares));
        let mut start = 0;
        let mean = |&end: &u32| {
            let entries = std::mem::replace(&mut start, end as usize)..end as usize;
            let (mut sum, mut total) = (0.0, 0);
            for (&cell, &share) in cells[entries.clone()].iter().zip(&shares[entries]) {
                sum += of_cell[usize::from(cell)] * f32::from(share);
                total += u32::from(share);
            }
            sum / total.max(1) as f32
        };
        arrays.get(self.ends).iter().map(mean).collect()
    }

    fn fits(&self, arrays: Arrays<'_>, bins: usize, cells: usize) -> bool {
        let entries = self.cells.len();
        holds(arrays, self.ends, bins, |end| end as usize <= entries)
            && arrays.get(self.ends).is_sorted()
            && holds(arrays, self.cells, entries, |cell| usize::from(cell) < cells)
            && holds(arrays, self.shares, entries, |_| true)
    }
}

impl Histograms {
    pub(super) fn fits(&self, table: &TableDescription, arrays: Arrays<'_>) -> bool {
        let columns = table.columns.len();
        let cells_fit = self.cell_starts.iter().zip(&table.columns).all(|(&starts, column)| {
            holds(arrays, starts, starts.len(), |start| usize::from(start) < column.codes())
                && arrays.get(starts).is_sorted()
        });
        let keys_fit = self.keys.iter().zip(&table.keys).enumerate().all(|(key_index, (key, column))| {
            let bins = column.background_rows.len() + 1;
            let against_keys = key.by_key.iter().zip(&table.keys).enumerate();
            holds_amounts(arrays, key.bin_rows, bins)
                && [key.by_column.len(), key.path_ranges.len(), key.by_key.len()]
                    == [columns, columns, table.keys.len()]
                && key
                    .by_column
                    .iter()
                    .zip(&self.cell_starts)
                    .all(|(grid, starts)| grid.fits(arrays, bins, starts.len()))
                && against_keys.into_iter().all(|(i, (grid, other))| {
                    i == key_index || grid.fits(arrays, bins, other.background_rows.len() + 1)
                })
                && holds(arrays, key.paths, key.paths.len(), |slot| usize::from(slot) < column.counts.len())
                && key.path_ranges.iter().all(|&ranges| holds(arrays, ranges, key.paths.len(), |_| true))
        });
        (self.cell_starts.len(), self.keys.len()) == (columns, table.keys.len()) && cells_fit && keys_fit
    }
}
