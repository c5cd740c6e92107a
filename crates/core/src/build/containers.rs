//! The paper's containers: the k most frequent keys of each bin, chosen for each column alone.

use super::KeyCounts;
use crate::key::Bins;

/// One column's keys, by bin and then by falling count.
fn ranked(counts: &KeyCounts, column: usize, bins: &Bins) -> Vec<Vec<u32>> {
    let mut by_bin = vec![Vec::new(); bins.count.into()];
    for (entry, &key) in counts.keys().iter().enumerate() {
        if counts.of(entry)[column] > 0 && counts.is_frequent(entry) {
            by_bin[bins.of(key)].push(entry as u32);
        }
    }
    // Ties go to the key with more rows elsewhere, or a unique column would choose at random.
    let order = |&entry: &u32| {
        let of = counts.of(entry as usize);
        let elsewhere: u64 = of.iter().map(|&count| u64::from(count)).sum();
        (std::cmp::Reverse((of[column], elsewhere)), counts.keys()[entry as usize])
    };
    by_bin.iter_mut().for_each(|bin| bin.sort_by_cached_key(order));
    by_bin
}

/// The smallest k with which every one of `columns` has an error bound below `epsilon`.
pub fn k_for_epsilon(counts: &KeyCounts, columns: impl Iterator<Item = usize>, bins: &Bins, epsilon: f64) -> usize {
    let for_column = |column: usize| {
        let by_bin = ranked(counts, column, bins);
        let allowed_share = epsilon / (by_bin.iter().filter(|bin| !bin.is_empty()).count() as f64).sqrt();
        let for_bin = |bin: &Vec<u32>| {
            let rows = bin.iter().map(|&entry| f64::from(counts.of(entry as usize)[column]));
            let total: f64 = rows.clone().sum();
            let mut background = total;
            rows.take_while(|rows| {
                let needed = background >= allowed_share * total;
                background -= rows;
                needed
            })
            .count()
        };
        by_bin.iter().map(for_bin).max().unwrap_or(0)
    };
    columns.map(for_column).max().unwrap_or(0)
}

pub struct Containers {
    /// The k in use: the one asked for, or less if the slots do not allow it.
    pub top_k: usize,
    /// For each column, the entries in its containers.
    pub entries: Vec<Vec<u32>>,
}

/// Fills the containers of every column, with at most `most` different keys in all.
pub fn fill(counts: &KeyCounts, bins: &Bins, top_k: usize, most: usize) -> Containers {
    // The best rank of each key in any column tells how many slots each k needs.
    let mut best_rank = vec![u32::MAX; counts.keys().len()];
    for column in 0..counts.columns() {
        for bin in ranked(counts, column, bins) {
            for (rank, &entry) in bin.iter().enumerate() {
                best_rank[entry as usize] = best_rank[entry as usize].min(rank as u32);
            }
        }
    }
    let top_k = if best_rank.len() > most { top_k.min(*best_rank.select_nth_unstable(most).1 as usize) } else { top_k };
    let top = |column| ranked(counts, column, bins).into_iter().flat_map(|bin| bin.into_iter().take(top_k)).collect();
    Containers { top_k, entries: (0..counts.columns()).map(top).collect() }
}
