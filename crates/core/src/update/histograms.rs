//! Updates the paper's 2D histograms. Those of two keys follow the changes. In the others, new
//! rows are taken to be like the old rows of their bin.

use super::slots::KeyView;
use super::{ChangedRow, Changes};
use crate::format::{Arrays, Writer};
use crate::synopsis::{Grid, Histograms, KeyHistograms, PathRange, Table};

/// A path with new rows may have any value.
const ANY_VALUE: PathRange = [1, u16::MAX, 1];

pub fn update(
    table: Table<'_>,
    built: &Histograms,
    changes: &Changes,
    keys: &[KeyView<'_>],
    arrays: &mut Writer,
) -> Histograms {
    let from = table.arrays;
    let bin_of = |row: ChangedRow<'_>, key: usize| {
        let bins = keys[key].slots.bins;
        row.key(key).map_or(bins.count.into(), |key| bins.of(key))
    };
    let mut update_key = |(key_index, key): (usize, &KeyHistograms)| {
        let built_rows = from.get(key.bin_rows);
        let mut bin_rows: Vec<f64> = built_rows.iter().map(|&rows| f64::from(rows) * changes.kept_share).collect();
        changes.rows().for_each(|row| bin_rows[bin_of(row, key_index)] += f64::from(row.weight()));
        let bin_rows: Vec<f32> = bin_rows.iter().map(|rows| rows.max(0.0) as f32).collect();

        let by_column = key.by_column.iter().zip(&built.cell_starts).map(|(grid, starts)| {
            let mut cells = expand(grid, from, built_rows, starts.len());
            let whole: Vec<f32> = (0..starts.len()).map(|cell| cells.iter().map(|bin| bin[cell]).sum()).collect();
            for bin in (0..cells.len()).filter(|&bin| built_rows[bin] == 0.0 && bin_rows[bin] > 0.0) {
                cells[bin].clone_from(&whole);
            }
            store(&cells, arrays)
        });
        let by_column = by_column.collect();
        let by_key = key.by_key.iter().enumerate().map(|(other, grid)| {
            if other == key_index {
                return Grid::default();
            }
            let mut cells = expand(grid, from, built_rows, usize::from(keys[other].slots.bins.count) + 1);
            cells.iter_mut().flatten().for_each(|rows| *rows *= changes.kept_share as f32);
            changes.rows().for_each(|row| cells[bin_of(row, key_index)][bin_of(row, other)] += row.weight());
            store(&cells, arrays)
        });
        let by_key = by_key.collect();

        let slots = keys[key_index].slots;
        let renumber = |&slot: &u16| slots.renumbered.get(usize::from(slot)).copied().unwrap_or_default();
        let paths: Vec<u16> = from.get(key.paths).iter().map(renumber).collect();
        let mut has_grown = vec![false; slots.distinct.len()];
        let grown = changes
            .rows()
            .filter(|row| row.weight() > 0.0)
            .filter_map(|row| slots.slot_of_dominant(row.key(key_index)?));
        grown.for_each(|slot| has_grown[slot] = true);
        let path_ranges = key.path_ranges.iter().map(|&ranges| {
            let widen =
                |(&range, &slot): (&PathRange, &u16)| if has_grown[usize::from(slot)] { ANY_VALUE } else { range };
            arrays.push(&from.get(ranges).iter().zip(&paths).map(widen).collect::<Vec<_>>())
        });
        let path_ranges = path_ranges.collect();
        KeyHistograms { bin_rows: arrays.push(&bin_rows), by_column, by_key, paths: arrays.push(&paths), path_ranges }
    };
    let keys = built.keys.iter().enumerate().map(&mut update_key).collect();
    Histograms { keys, cell_starts: built.cell_starts.iter().map(|&starts| arrays.push(from.get(starts))).collect() }
}

/// The rows in each cell of each bin.
fn expand(grid: &Grid, from: Arrays<'_>, bin_rows: &[f32], cells: usize) -> Vec<Vec<f32>> {
    let mut start = 0;
    let bin = |(&end, &rows): (&u32, &f32)| {
        let mut bin = vec![0.0; cells];
        for entry in std::mem::replace(&mut start, end as usize)..end as usize {
            let share = f32::from(from.get(grid.shares)[entry]) / f32::from(u16::MAX);
            bin[usize::from(from.get(grid.cells)[entry])] = rows * share;
        }
        bin
    };
    from.get(grid.ends).iter().zip(bin_rows).map(bin).collect()
}

fn store(bins: &[Vec<f32>], arrays: &mut Writer) -> Grid {
    let (mut ends, mut cells, mut shares) = (Vec::new(), Vec::new(), Vec::new());
    for bin in bins {
        let total: f32 = bin.iter().map(|rows| rows.max(0.0)).sum();
        for (cell, rows) in bin.iter().enumerate().filter(|(_, rows)| **rows > 0.01) {
            cells.push(cell as u16);
            shares.push(((rows / total * f32::from(u16::MAX)).round() as u16).max(1));
        }
        ends.push(cells.len() as u32);
    }
    Grid { ends: arrays.push(&ends), cells: arrays.push(&cells), shares: arrays.push(&shares) }
}
