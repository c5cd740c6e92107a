//! Fits the sample's weights to the exact slot counts, and stores them as whole ticks.

use crate::format::Writer;
use crate::synopsis::{Codes, Sample, SampledKey};

const RAKING_ROUNDS: usize = 4;

/// A slot that expects fewer sampled rows than this often has none. Fitting those that do have
/// some would lose the rows of the others, so all such slots are fitted as one.
const LEAST_EXPECTED_ROWS: f32 = 3.0;

/// The exact counts of one key, or of one categorical column, to fit the sample to.
pub struct Margin<'a> {
    /// The slot of each sampled row.
    pub slots: &'a [u16],
    /// The table's rows in each slot.
    pub rows: &'a [f32],
    /// About how many sampled rows each slot was expected to get.
    pub expected: &'a [f32],
}

/// Adjusts the weights until each margin's slots sum to about their exact rows. Only the part of a
/// weight above 1 is adjusted: every sampled row at least stands for itself.
pub fn rake(weights: &mut [f32], margins: &[Margin<'_>]) {
    let margins: Vec<_> = margins.iter().map(pooled).collect();
    for _ in 0..RAKING_ROUNDS {
        for (cells, rows) in &margins {
            let mut sums = vec![(0.0, 0.0); rows.len()];
            for (&cell, &weight) in cells.iter().zip(&*weights) {
                let (sampled, excess) = &mut sums[cell as usize];
                *sampled += 1.0;
                *excess += weight - 1.0;
            }
            let factor = |(&rows, &(sampled, excess)): (&f32, &(f32, f32))| {
                ((rows - sampled).max(0.0) / excess.max(1e-6)).min(4.0)
            };
            let factors: Vec<f32> = rows.iter().zip(&sums).map(factor).collect();
            for (&cell, weight) in cells.iter().zip(&mut *weights) {
                *weight = 1.0 + (*weight - 1.0) * factors[cell as usize];
            }
        }
    }
}

/// The cell of each sampled row, and the rows of each cell. The last cell pools the small slots.
fn pooled(margin: &Margin<'_>) -> (Vec<u32>, Vec<f32>) {
    let pool = margin.rows.len();
    let cell = |slot: usize| if margin.expected[slot] < LEAST_EXPECTED_ROWS { pool } else { slot };
    let mut rows = vec![0.0; pool + 1];
    margin.rows.iter().enumerate().for_each(|(slot, slot_rows)| rows[cell(slot)] += slot_rows);
    (margin.slots.iter().map(|&slot| cell(slot.into()) as u32).collect(), rows)
}

/// `keys` holds, for each key, the slot of each sampled row and the exact rows of each slot.
pub fn store(weights: &[f32], keys: &[(&[u16], &[f32])], codes: Vec<Codes>, arrays: &mut Writer) -> Sample {
    let ticks_per_row = f32::from(u16::MAX) / weights.iter().copied().fold(1.0, f32::max);
    // The total must fit in 32 bits, even if every weight is rounded up.
    let all_rows: f64 = weights.iter().map(|&weight| f64::from(weight)).sum();
    let ticks_per_row = ticks_per_row.min((0.999 * f64::from(u32::MAX - weights.len() as u32) / all_rows) as f32);
    let ticks: Vec<u16> = weights.iter().map(|weight| ((weight * ticks_per_row).round() as u16).max(1)).collect();
    let store_key = |&(slots, rows): &(&[u16], &[f32])| {
        let (mut slot_ticks, mut sampled) = (vec![0u32; rows.len()], vec![0u16; rows.len()]);
        for (&slot, &ticks) in slots.iter().zip(&ticks) {
            slot_ticks[usize::from(slot)] += u32::from(ticks);
            sampled[usize::from(slot)] = sampled[usize::from(slot)].saturating_add(1);
        }
        SampledKey { slots: arrays.push(slots), ticks: arrays.push(&slot_ticks), rows: arrays.push(&sampled) }
    };
    Sample {
        keys: keys.iter().map(store_key).collect(),
        total_ticks: ticks.iter().map(|&ticks| u32::from(ticks)).sum(),
        weights: arrays.push(&ticks),
        codes,
    }
}
