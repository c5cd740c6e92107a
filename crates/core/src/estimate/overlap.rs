//! How the ranges of two joined key columns overlap.

use crate::synopsis::{Domain, NULL_SLOT, Table};
use std::ops::Range;

/// For each of two columns, in key order with NULLs last: the share of its rows that come before
/// the other's first key, and the share up to the other's last. Hashed keys overlap wholly.
pub fn overlap(domain: Domain<'_>, columns: [(Table<'_>, usize); 2]) -> [Range<f64>; 2] {
    let background = columns.map(|(table, key)| table.arrays.get(table.keys[key].background_rows));
    let extents = [0, 1].map(|side| {
        let (table, key) = columns[side];
        let mut in_background = (0..background[side].len()).filter(|&bin| background[side][bin] > 0.0);
        let held = table.distinct(key);
        let mut dominant = domain
            .dominant_slots()
            .filter(|&slot| held[slot] > 0.0)
            .filter_map(|slot| Some(domain.bins.of(domain.key_of(slot)?)));
        let ends = [in_background.next(), in_background.next_back(), dominant.next(), dominant.next_back()]
            .into_iter()
            .flatten();
        ends.clone().min().unwrap_or(0)..ends.max().map_or(background[side].len(), |last| last + 1)
    });
    [0, 1].map(|side| {
        let ((table, key), other) = (columns[side], &extents[1 - side]);
        let not_null = 1.0 - f64::from(table.counts(key)[NULL_SLOT]) / table.rows;
        let rows = |bins: &[f32]| f64::from(bins.iter().sum::<f32>());
        let (before, after) = (rows(&background[side][..other.start]), rows(&background[side][other.end..]));
        let range = before / table.rows..not_null - after / table.rows;
        if range.start < range.end { range } else { 0.0..1.0 }
    })
}
