//! How far a scan must go to find the first rows of a result.
//!
//! The cost model takes matches to be spread evenly. Where they lie at the far end, a scan that
//! LIMIT was to stop early reads everything.

use super::{Belief, Tally};

/// A false delay costs a good plan, so one counts only this many times beyond what luck could explain.
const BEYOND_LUCK: f64 = 1.5;

/// The share of a scan that is read in vain, beyond what an even spread would need for `wanted` of
/// the matches. Each match is its position from 0 to 1, and the rows that it stands for. A delay
/// that the luck of a sample could explain counts as none, unless the matches are `all` there are.
pub fn delay(matches: &mut [(f64, f64)], wanted: f64, all: bool) -> f64 {
    let tally: Tally = matches.iter().map(|&(_, rows)| rows).collect();
    if wanted >= 1.0 || tally.sum == 0.0 {
        return 0.0;
    }
    matches.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let mut found = 0.0;
    let is_enough = |&&(_, rows): &&(f64, f64)| {
        found += rows;
        found >= wanted * tally.sum
    };
    let position = matches.iter().find(is_enough).map_or(1.0, |&(position, _)| position);
    let by_luck = BEYOND_LUCK * Belief::sampled(wanted * tally.hits(), 1.0 / tally.hits()).high();
    if all || position > by_luck { ((position - wanted) / (1.0 - wanted)).clamp(0.0, 1.0) } else { 0.0 }
}

/// Rows of a table's sample, each with the rows of a result that it stands for.
pub type Contributions = Vec<(u32, f32)>;

/// The order in which a scan meets a table's rows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Order {
    Physical,
    Column { column: usize, is_descending: bool, has_nulls_first: bool },
}

/// The position of each match among the rows that the scan reads: all, or else `scanned`.
pub fn positions(
    table: crate::synopsis::Table<'_>,
    order: Order,
    scanned: Option<&Contributions>,
    matches: &Contributions,
) -> Vec<(f64, f64)> {
    const ROWS_PER_STEP: usize = 32;
    let Some(sample) = table.sample() else { return Vec::new() };
    let weights = table.arrays.get(sample.weights);
    let steps = match order {
        Order::Physical => weights.len().div_ceil(ROWS_PER_STEP),
        Order::Column { column, .. } => table.columns[column].codes() + 1,
    };
    let step_of_code = |code: usize| match order {
        Order::Column { has_nulls_first, .. } if code == 0 => usize::from(!has_nulls_first) * (steps - 1),
        Order::Column { is_descending: true, .. } => steps - 1 - code,
        _ => code,
    };
    let step = |row: u32| match order {
        Order::Physical => row as usize / ROWS_PER_STEP,
        Order::Column { column, .. } => step_of_code(sample.codes[column].of_row(table.arrays, row as usize)),
    };

    let mut lengths = vec![0.0; steps];
    match (scanned, order) {
        (Some(scanned), _) => scanned.iter().for_each(|&(row, rows)| lengths[step(row)] += f64::from(rows)),
        (None, Order::Physical) => {
            let sums = weights.chunks(ROWS_PER_STEP).map(|ticks| ticks.iter().map(|&t| u32::from(t)).sum::<u32>());
            lengths.iter_mut().zip(sums).for_each(|(length, ticks)| *length = ticks.into());
        }
        (None, Order::Column { column, .. }) => {
            let share = |code: usize| table.columns[column].share_of_range(table.arrays, code..code + 1);
            (0..steps - 1).for_each(|code| lengths[step_of_code(code)] = share(code));
        }
    }
    let total = lengths.iter().sum::<f64>().max(f64::MIN_POSITIVE);
    let mut before = 0.0;
    for length in &mut lengths {
        before += std::mem::replace(length, before / total);
    }
    // Many matches tell no more than a few hundred of their sums do.
    if matches.len() > 4 * steps {
        let mut sums = vec![0.0; steps];
        matches.iter().for_each(|&(row, rows)| sums[step(row)] += f64::from(rows));
        let parts = (1024 / sums.iter().filter(|&&sum| sum > 0.0).count().max(1)).clamp(1, 64);
        let held = lengths.into_iter().zip(sums).filter(|&(_, sum)| sum > 0.0);
        return held.flat_map(|(position, sum)| std::iter::repeat_n((position, sum / parts as f64), parts)).collect();
    }
    matches.iter().map(|&(row, rows)| (lengths[step(row)], rows.into())).collect()
}
