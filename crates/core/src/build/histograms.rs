//! The paper's 2D histograms and DJPCD's value ranges, counted over every row.

use super::Layout;
use super::dictionary::Dictionary;
use crate::format::Writer;
use crate::key::Key;
use crate::synopsis::{Grid, Histograms, KeyHistograms, NULL_CODE, PathRange};

/// Cells on the axis of a column that is not categorical.
const CELLS: usize = 64;
/// The most cells on any axis. Beyond them, a categorical column stays exact only in 1D.
const MAX_CELLS: usize = 1024;

struct Axis {
    starts: Vec<u16>,
    cell_of_code: Vec<u16>,
}

impl Axis {
    /// NULL has a cell of its own. The rest hold about as many sampled rows each.
    fn new(dictionary: &Dictionary<'_>, is_categorical: bool) -> Self {
        let codes = dictionary.values.len() + 1;
        let mut rows = vec![0; codes];
        dictionary.codes.iter().for_each(|&code| rows[usize::from(code)] += 1);
        let cells = if is_categorical { MAX_CELLS } else { CELLS };
        let step = if codes <= cells { 0 } else { rows[1..].iter().sum::<usize>().div_ceil(cells).max(1) };
        let (mut axis, mut filled) = (Self { starts: Vec::new(), cell_of_code: Vec::new() }, 0);
        for (code, &rows) in rows.iter().enumerate() {
            if code <= 1 || filled >= step || rows >= step {
                axis.starts.push(code as u16);
                filled = 0;
            }
            filled += rows;
            axis.cell_of_code.push(axis.starts.len() as u16 - 1);
        }
        axis
    }
}

struct GridCounter {
    cells: usize,
    rows: Vec<u32>,
}

impl GridCounter {
    fn new(bins: usize, cells: usize) -> Self {
        Self { cells, rows: vec![0; bins * cells] }
    }

    fn add(&mut self, bin: usize, cell: usize) {
        if let Some(rows) = self.rows.get_mut(bin * self.cells + cell) {
            *rows = rows.saturating_add(1);
        }
    }

    fn store(&self, arrays: &mut Writer) -> Grid {
        let (mut ends, mut cells, mut shares) = (Vec::new(), Vec::new(), Vec::new());
        for bin in self.rows.chunks(self.cells.max(1)) {
            let total: f64 = bin.iter().map(|&rows| f64::from(rows)).sum();
            for (cell, &rows) in bin.iter().enumerate().filter(|(_, rows)| **rows > 0) {
                cells.push(cell as u16);
                shares.push(((f64::from(rows) / total * f64::from(u16::MAX)).round() as u16).max(1));
            }
            ends.push(cells.len() as u32);
        }
        Grid { ends: arrays.push(&ends), cells: arrays.push(&cells), shares: arrays.push(&shares) }
    }
}

struct KeyCounter<'l> {
    layout: &'l Layout,
    bin_rows: Vec<f64>,
    by_column: Vec<GridCounter>,
    by_key: Vec<GridCounter>,
    path_ranges: Vec<Vec<PathRange>>,
}

pub struct HistogramCounter<'l> {
    axes: Vec<Axis>,
    keys: Vec<KeyCounter<'l>>,
    /// For each column, the rows of each code.
    pub code_rows: Vec<Vec<f64>>,
}

impl<'l> HistogramCounter<'l> {
    /// `columns` holds each column's dictionary, and whether the column is categorical.
    pub fn new(layouts: &[&'l Layout], columns: &[(&Dictionary<'_>, bool)]) -> Self {
        let axes: Vec<Axis> =
            columns.iter().map(|&(dictionary, is_categorical)| Axis::new(dictionary, is_categorical)).collect();
        let bins = |layout: &Layout| usize::from(layout.bins.count) + 1;
        let key = |(key_index, &layout): (usize, &&'l Layout)| KeyCounter {
            layout,
            bin_rows: vec![0.0; bins(layout)],
            by_column: axes.iter().map(|axis| GridCounter::new(bins(layout), axis.starts.len())).collect(),
            by_key: (0..layouts.len())
                .map(|i| GridCounter::new(bins(layout), if i == key_index { 0 } else { bins(layouts[i]) }))
                .collect(),
            path_ranges: vec![vec![[u16::MAX, 0, 0]; layout.paths.len()]; axes.len()],
        };
        let keys = layouts.iter().enumerate().map(key).collect();
        Self { code_rows: axes.iter().map(|axis| vec![0.0; axis.cell_of_code.len()]).collect(), keys, axes }
    }

    pub fn add(&mut self, keys: &[Option<Key>], codes: &[usize]) {
        self.code_rows.iter_mut().zip(codes).for_each(|(rows, &code)| rows[code] += 1.0);
        let bin = |(counter, key): (&KeyCounter<'_>, &Option<Key>)| {
            key.map_or(counter.layout.bins.count.into(), |key| counter.layout.bins.of(key))
        };
        let bins: Vec<usize> = self.keys.iter().zip(keys).map(bin).collect();
        for ((counter, key), &bin) in self.keys.iter_mut().zip(keys).zip(&bins) {
            counter.bin_rows[bin] += 1.0;
            counter.by_key.iter_mut().zip(&bins).for_each(|(grid, &other)| grid.add(bin, other));
            for ((grid, axis), &code) in counter.by_column.iter_mut().zip(&self.axes).zip(codes) {
                grid.add(bin, axis.cell_of_code[code].into());
            }
            let slot = key.map(|key| counter.layout.locate(key).0 as u16);
            let Some(path) = slot.and_then(|slot| counter.layout.paths.binary_search(&slot).ok()) else { continue };
            for (ranges, &code) in counter.path_ranges.iter_mut().zip(codes) {
                let [low, high, has_null] = &mut ranges[path];
                match code {
                    NULL_CODE => *has_null = 1,
                    _ => (*low, *high) = ((*low).min(code as u16), (*high).max(code as u16)),
                }
            }
        }
    }

    pub fn store(&self, scanned_share: f64, arrays: &mut Writer) -> Histograms {
        let key = |counter: &KeyCounter<'_>| KeyHistograms {
            bin_rows: arrays
                .push(&counter.bin_rows.iter().map(|rows| (rows / scanned_share) as f32).collect::<Vec<_>>()),
            by_column: counter.by_column.iter().map(|grid| grid.store(arrays)).collect(),
            by_key: counter.by_key.iter().map(|grid| grid.store(arrays)).collect(),
            paths: arrays.push(&counter.layout.paths),
            path_ranges: counter.path_ranges.iter().map(|ranges| arrays.push(ranges)).collect(),
        };
        let keys = self.keys.iter().map(key).collect();
        Histograms { keys, cell_starts: self.axes.iter().map(|axis| arrays.push(&axis.starts)).collect() }
    }
}
