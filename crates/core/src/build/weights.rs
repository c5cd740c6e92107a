//! Fits the sample's weights to the exact slot counts, and stores them as whole ticks.

use crate::format::Writer;
use crate::synopsis::{Codes, Sample, SampledKey};

const RAKING_ROUNDS: usize = 4;
/// A slot's sampled rows are believed as if this many average rows had been drawn beside them.
const PRIOR_ROWS: f32 = 0.3;

/// Adjusts the weights until each key's slots sum to about their exact rows. Only the part of a
/// weight above 1 is adjusted: every sampled row at least stands for itself.
pub fn rake(weights: &mut [f32], keys: &[(&[u16], &[f32])]) {
    for _ in 0..RAKING_ROUNDS {
        for &(slots, rows) in keys {
            let mut sums = vec![(0.0, 0.0); rows.len()];
            for (&slot, &weight) in slots.iter().zip(&*weights) {
                let (sampled, excess) = &mut sums[usize::from(slot)];
                *sampled += 1.0;
                *excess += weight - 1.0;
            }
            let factor = |(&rows, &(sampled, excess)): (&f32, &(f32, f32))| {
                ((rows - sampled).max(0.0) / excess.max(1e-6)).min(4.0)
            };
            let factors: Vec<f32> = rows.iter().zip(&sums).map(factor).collect();
            for (&slot, weight) in slots.iter().zip(&mut *weights) {
                *weight = 1.0 + (*weight - 1.0) * factors[usize::from(slot)];
            }
        }
    }
}

/// `keys` holds, for each key, the slot of each sampled row and the exact rows of each slot.
pub fn store(weights: &[f32], keys: &[(&[u16], &[f32])], codes: Vec<Codes>, arrays: &mut Writer) -> Sample {
    let ticks_per_row = f32::from(u16::MAX) / weights.iter().copied().fold(1.0, f32::max);
    let ticks: Vec<u16> = weights.iter().map(|weight| ((weight * ticks_per_row).round() as u16).max(1)).collect();
    let store_key = |&(slots, rows): &(&[u16], &[f32])| {
        let (mut slot_ticks, mut sampled) = (vec![0u32; rows.len()], vec![0.0f32; rows.len()]);
        for (&slot, &ticks) in slots.iter().zip(&ticks) {
            slot_ticks[usize::from(slot)] += u32::from(ticks);
            sampled[usize::from(slot)] += 1.0;
        }
        let unseen = |(&rows, &sampled): (&f32, &f32)| {
            let share = (1.0 - sampled / rows.max(1.0)).max(0.0) * PRIOR_ROWS / (sampled + PRIOR_ROWS);
            (share * f32::from(u16::MAX)).ceil() as u16
        };
        let unseen: Vec<u16> = rows.iter().zip(&sampled).map(unseen).collect();
        SampledKey { slots: arrays.push(slots), ticks: arrays.push(&slot_ticks), unseen: arrays.push(&unseen) }
    };
    Sample {
        keys: keys.iter().map(store_key).collect(),
        total_ticks: ticks.iter().map(|&ticks| u32::from(ticks)).sum(),
        weights: arrays.push(&ticks),
        codes,
    }
}
