//! How much detail a domain and a table need, going by how skewed their keys are.

use super::layout::{GROUPS_PER_BIN, Member};
use super::{KeyCounts, Layout, Options, SampleSize};
use crate::synopsis::{MAX_SAMPLE_ROWS, Table};

/// A key is heavy with this many times the rows of its column's average key.
const HEAVY: f64 = 8.0;
/// Folds add a few slots to a layout. Only more than this many times the usual number is a sign of need.
const LEAST_GROWTH: f64 = 1.1;
/// Planning time grows with slots and sampled rows, so the first are bounded and the second follow more slowly.
const MOST_GROWTH: f64 = 8.0;
const SAMPLE_POWER: f64 = 0.8;

/// The keys that are heavy in some column.
pub(super) fn heavy_keys(counts: &KeyCounts, members: &[Member]) -> usize {
    let entries = || (0..counts.keys().len()).map(|entry| counts.of(entry));
    let mut sums = vec![[0.0; 2]; members.len()];
    for (entry, of) in entries().enumerate() {
        let keys = if counts.is_frequent(entry) { 1.0 } else { counts.sampling_step() as f64 };
        for ([rows, held], &count) in sums.iter_mut().zip(of).filter(|(_, count)| **count > 0) {
            (*rows, *held) = (*rows + keys * f64::from(count), *held + keys);
        }
    }
    let least: Vec<u32> = sums.iter().map(|[rows, keys]| (HEAVY * (rows / keys).max(1.0)).ceil() as u32).collect();
    entries().filter(|of| of.iter().zip(&least).any(|(count, least)| count >= least)).count()
}

/// How many times the usual number of slots a domain gets, so that each heavy key can be dominant.
pub(super) fn slot_growth(heavy_keys: usize, options: &Options) -> f64 {
    (heavy_keys as f64 / (usize::from(options.bins) * options.top_k).max(1) as f64).clamp(1.0, MOST_GROWTH)
}

/// The rows to sample of a table with keys in these layouts. Their slots tell how skewed the keys
/// were found to be, so a table that is read alone gets what it got with the others.
pub(super) fn sample_rows(size: SampleSize, layouts: &[&Layout], options: &Options, affordable: usize) -> usize {
    let Some(uniform_bins) = options.uniform_bins else { return size.usual };
    let is_uniform = |layout: &&&Layout| layout.bins.count <= uniform_bins && uniform_bins < options.bins;
    let growth = |layout: &&Layout| layout.first_bin_slot as f64 / usual_slots(layout.bins.count, options) as f64;
    match layouts.iter().filter(|layout| !is_uniform(layout)).map(growth).reduce(f64::max) {
        None => size.uniform,
        Some(growth) if growth > LEAST_GROWTH => {
            let grown = (size.usual as f64 * growth.powf(SAMPLE_POWER)) as usize;
            grown.min(size.most).min(affordable).min(MAX_SAMPLE_ROWS).max(size.usual)
        }
        Some(_) => size.usual,
    }
}

/// Whether a key of this table has so many slots that its sample was made larger than usual.
pub fn has_grown(table: Table<'_>, options: &Options) -> bool {
    let most = LEAST_GROWTH * usual_slots(options.bins, options) as f64 + f64::from(options.bins);
    table.keys.iter().any(|key| key.counts.len() as f64 > most)
}

/// Dominant keys and groups.
pub(super) fn usual_slots(bins: u16, options: &Options) -> usize {
    usize::from(bins) * (options.top_k + GROUPS_PER_BIN)
}
