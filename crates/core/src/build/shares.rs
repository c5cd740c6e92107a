//! How much a key, or a row, matters to the joins that are possible in its domain.

use super::KeyCounts;

/// Joins are considered among this many of a domain's largest columns.
pub const JOINED_COLUMNS: usize = 8;

/// The columns with the most rows, largest first.
pub fn largest(rows: &[f64], most: usize) -> Vec<usize> {
    let mut columns: Vec<usize> = (0..rows.len()).filter(|&column| rows[column] > 0.0).collect();
    columns.sort_by(|&a, &b| rows[b].total_cmp(&rows[a]));
    columns.truncate(most);
    columns
}

/// Each key's share of the two-table joins, summed over them. A key that dominates a longer join
/// also stands out in the pairs of its tables.
pub fn key_scores(counts: &KeyCounts, rows: &[f64]) -> Vec<f32> {
    let joined = largest(rows, JOINED_COLUMNS);
    let mut pairs: Vec<(usize, usize)> = (0..counts.columns()).map(|column| (column, column)).collect();
    pairs.extend(joined.iter().enumerate().flat_map(|(i, &a)| joined[..i].iter().map(move |&b| (a, b))));
    let entries = 0..counts.keys().len();
    let mut sizes = vec![0.0; pairs.len()];
    for entry in entries.clone() {
        let of = counts.of(entry);
        let stands_for = if counts.is_frequent(entry) { 1.0 } else { counts.sampling_step() as f64 };
        sizes
            .iter_mut()
            .zip(&pairs)
            .for_each(|(size, &(a, b))| *size += stands_for * f64::from(of[a]) * f64::from(of[b]));
    }
    let units: Vec<f32> = sizes.iter().map(|size| 1.0 / size.max(1.0) as f32).collect();
    let score = |of: &[u32]| pairs.iter().zip(&units).map(|(&(a, b), unit)| of[a] as f32 * of[b] as f32 * unit).sum();
    entries.map(|entry| score(counts.of(entry))).collect()
}

/// For each slot, how much more than the column's average row one of its rows adds to a join,
/// averaged over the joins with up to three of `partners`, which hold rows per key by slot.
pub fn leverage(rows: &[f32], partners: &[Vec<f32>]) -> Vec<f32> {
    const DEPTH: usize = 3;
    let mut by_length = vec![(0.0, vec![0.0; rows.len()]); DEPTH];
    let mut pending = vec![(0, 0, vec![1.0f32; rows.len()])];
    let total_rows: f64 = rows.iter().map(|&rows| f64::from(rows)).sum();
    while let Some((length, first, fan_out)) = pending.pop() {
        for (i, partner) in partners.iter().enumerate().skip(first) {
            let fan_out: Vec<f32> = fan_out.iter().zip(partner).map(|(a, b)| a * b).collect();
            let size: f64 = fan_out.iter().zip(rows).map(|(&a, &b)| f64::from(a) * f64::from(b)).sum();
            if size > 0.0 {
                let (joins, sum) = &mut by_length[length];
                let unit = (total_rows / size) as f32;
                *joins += 1.0;
                sum.iter_mut().zip(&fan_out).for_each(|(sum, fan_out)| *sum += fan_out * unit);
                if length + 1 < DEPTH {
                    pending.push((length + 1, i, fan_out));
                }
            }
        }
    }
    let mean = |slot: usize| {
        by_length.iter().map(|(joins, sum)| sum[slot] / f32::max(*joins, 1.0)).sum::<f32>() / DEPTH as f32
    };
    (0..rows.len()).map(|slot| mean(slot).min(1e12)).collect()
}
