//! At most how many rows a column had of any one value at the build.

use crate::key::Key;
use crate::synopsis::{Domain, Table};

/// Keys share a background slot because their counts are similar, so none has more than this many times their average.
const SPREAD_IN_SLOT: f64 = 2.0;
/// A value that a sample missed has no more rows than this many sampled ones stand for.
const MISSED_DRAWS: f64 = 3.0;

pub struct Counts {
    /// The values that have more rows than any other can, in the order of their keys.
    frequent: Vec<(Key, f32)>,
    /// 0 if the build saw no other value.
    other: f64,
    largest: f64,
}

impl Counts {
    /// From a key's top-k histogram.
    pub fn of_key(table: Table<'_>, key: usize, domain: Domain<'_>) -> Self {
        let (rows, keys) = (table.counts(key), table.distinct(key));
        let spread = if table.keys[key].is_unique { 1.0 } else { SPREAD_IN_SLOT };
        let background = (domain.dominant_slots().end..domain.slots()).filter(|&slot| keys[slot] > 0.0);
        let other = background.map(|slot| spread * f64::from(rows[slot] / keys[slot])).fold(0.0, f64::max);
        Self::new(domain.dominant_keys().iter().copied().zip(rows[domain.dominant_slots()].iter().copied()), other)
    }

    /// From a column's dictionary. `key_of` gives the key of a code's value.
    pub fn of_column(table: Table<'_>, column: usize, key_of: impl Fn(usize) -> Option<Key>) -> Self {
        let column = &table.columns[column];
        let (runs, rows) =
            (column.runs(table.arrays), |code: usize| table.rows * column.share_of_range(table.arrays, code..code + 1));
        let missed = if column.is_counted || runs.count() == 0 { 0.0 } else { MISSED_DRAWS * table.weight() };
        let exact = (1..column.codes()).filter(|&code| !runs.contains(code));
        let other = runs.iter().map(rows).fold(missed, f64::max);
        Self::new(exact.filter_map(|code| Some((key_of(code)?, rows(code) as f32))), other)
    }

    fn new(known: impl Iterator<Item = (Key, f32)>, other: f64) -> Self {
        let mut frequent: Vec<_> = known.collect();
        frequent.sort_unstable_by_key(|&(key, _)| key);
        // Equal values that differ in their bytes, such as 1.0 and 1.00, have an entry each.
        frequent.dedup_by(|later, first| {
            first.1 += if later.0 == first.0 { later.1 } else { 0.0 };
            later.0 == first.0
        });
        frequent.retain(|&(_, rows)| f64::from(rows) > other);
        frequent.shrink_to_fit();
        let largest = frequent.iter().map(|&(_, rows)| f64::from(rows)).fold(other, f64::max);
        Self { frequent, other, largest }
    }

    /// `None` unless the value is one of the frequent ones.
    pub fn of_frequent(&self, key: Key) -> Option<f64> {
        let position = self.frequent.binary_search_by_key(&key, |&(key, _)| key).ok()?;
        Some(self.frequent[position].1.into())
    }

    /// For a value that is not frequent. `None` if the build saw no such value, so that it must be new.
    pub fn of_other(&self) -> Option<f64> {
        (self.other > 0.0).then_some(self.other)
    }

    pub fn largest(&self) -> f64 {
        self.largest
    }
}
