//! Outer, semi and anti joins: what an outer row becomes, by how many inner rows match it.

use super::vector::{Buffer, Vector};
use crate::synopsis::NULL_SLOT;

/// The rows of one key are alike, so `n` of them try a filter only about `n` to this power times.
const INDEPENDENT_TRIES: f32 = 0.8;

/// The result rows that one outer row gives.
#[derive(Clone, Copy, Debug)]
pub struct Optional {
    /// For each inner row that matches it.
    pub per_match: f64,
    /// If at least one matches.
    pub if_any: f64,
    /// If none does.
    pub if_none: f64,
    /// What conditions unknown to the estimator multiply the inner rows by.
    pub thinning: f64,
    /// Whether those conditions compare the two rows, so that they may single out one row of a
    /// key, such as its latest, however many rows the key has.
    pub compares_rows: bool,
    /// The share of outer rows whose key is newer than any inner row.
    pub unmatched_share: f64,
}

impl Optional {
    pub const LEFT: Self =
        Self { per_match: 1.0, if_any: 0.0, if_none: 1.0, thinning: 1.0, compares_rows: false, unmatched_share: 0.0 };
    pub const SEMI: Self =
        Self { per_match: 0.0, if_any: 1.0, if_none: 0.0, thinning: 1.0, compares_rows: false, unmatched_share: 0.0 };
    pub const ANTI: Self =
        Self { per_match: 0.0, if_any: 0.0, if_none: 1.0, thinning: 1.0, compares_rows: false, unmatched_share: 0.0 };

    /// The factor for an outer row in each slot. `matches` are the inner side's rows; `counts` and
    /// `held` are the unfiltered rows and keys of its joined column; `keys` are the domain's.
    pub(super) fn factors<'a>(&self, matches: &Vector<'_>, counts: &[f32], held: &[f32], keys: &[f32]) -> Vector<'a> {
        let scale = matches.scale * self.thinning;
        // Keeps the elements within `f32` when the inner side is a huge join.
        let unit = (scale * self.per_match).max(1.0);
        let factor = |slot: usize| {
            if slot == NULL_SLOT {
                return (self.if_none / unit) as f32;
            }
            let (matches, keys) = (f64::from(matches[slot]) * scale, keys[slot].max(1.0));
            let any = f64::from(chance_of_any(matches as f32, counts[slot], held[slot].clamp(1.0, keys), keys));
            let any = if self.compares_rows {
                let per_held_key = matches / self.thinning.max(1e-9) / f64::from(held[slot].max(1.0));
                any * per_held_key.max(1.0) / (per_held_key.max(1.0) + any)
            } else {
                any
            };
            let any = any * (1.0 - self.unmatched_share);
            ((self.per_match * matches / f64::from(keys) + self.if_any * any + self.if_none * (1.0 - any)) / unit)
                as f32
        };
        Vector::computed(Buffer::from_fn(matches.len(), factor), unit)
    }
}

/// The chance that a key of the slot has at least one of its `matches`.
fn chance_of_any(matches: f32, rows: f32, held: f32, keys: f32) -> f32 {
    let (rate, rows_per_key) = (matches / rows.max(1.0), rows / held);
    if keys == 1.0 || matches == 0.0 {
        matches.min(1.0)
    } else if rate >= 1.0 || rows_per_key <= 1.0 {
        rate.min(1.0) * held / keys
    } else {
        (1.0 - (1.0 - rate).powf(rows_per_key.powf(INDEPENDENT_TRIES))) * held / keys
    }
}
