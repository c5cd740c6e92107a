//! The groups that a key forms among the rows of a result, slot by slot.

use super::groups::occupied;
use super::position::Contributions;
use super::{Range, Tally, kernels};
use crate::key::Key;
use crate::synopsis::{Domain, NULL_SLOT};
use std::ops::RangeInclusive;

/// For each slot: its keys that are present, and their rows.
pub struct KeyGroups(Vec<(f64, f64)>);

impl KeyGroups {
    /// From the result's rows in each slot, and the keys that the table has there.
    pub fn new(rows: &[f64], keys: &[f32]) -> Self {
        let present = |slot: usize| match f64::from(keys[slot]) {
            keys if keys <= 1.0 || slot == NULL_SLOT => rows[slot].min(1.0),
            keys => occupied(keys, rows[slot]),
        };
        Self((0..rows.len()).map(|slot| (present(slot), rows[slot])).collect())
    }

    /// Like [`Self::new`], for a result that has every row of the table, and so every key.
    pub fn of_whole_table(rows: &[f32], keys: &[f32]) -> Self {
        let present = |slot: usize| if slot == NULL_SLOT { 1.0 } else { keys[slot].max(1.0) }.min(rows[slot]);
        Self((0..rows.len()).map(|slot| (present(slot).into(), rows[slot].into())).collect())
    }

    pub fn count(&self) -> f64 {
        self.0.iter().map(|&(keys, _)| keys).sum()
    }

    /// Keeps the groups that have so many rows.
    pub fn having(mut self, sizes: &RangeInclusive<f64>) -> Self {
        for (keys, rows) in self.0.iter_mut().filter(|(keys, _)| *keys > 0.0) {
            let mean = *rows / *keys;
            let at_least =
                |size| if *keys <= 1.0 { f64::from(mean.round() >= size) } else { share_at_least(mean, size) };
            let share = (at_least(*sizes.start()) - at_least(*sizes.end() + 1.0)).max(0.0);
            (*keys, *rows) = (*keys * share, *keys * share * mean.min(*sizes.end()).max(*sizes.start()));
        }
        self
    }

    /// The shares by slot of a result that has `rows` of these: from one for each key, to all.
    pub fn shares(&self, rows: f64) -> Option<Vec<f32>> {
        let (keys, all) = (self.count(), self.0.iter().map(|&(_, rows)| rows).sum::<f64>());
        let kept = if all > keys { ((rows - keys) / (all - keys)).clamp(0.0, 1.0) } else { 1.0 };
        let total = keys + kept * (all - keys);
        (total > 0.0)
            .then(|| self.0.iter().map(|&(keys, rows)| ((keys + kept * (rows - keys)) / total) as f32).collect())
    }
}

/// How a result falls over a key's slots, from the sampled rows in it. By Good and Turing, the slots
/// that no row hit hold about as much as those that one did. That much is spread as the table's `counts` are.
pub(super) fn shares_of_drawn(drawn: &Contributions, slots: &[u16], counts: &[f32]) -> Vec<f64> {
    let mut seen = vec![(0.0f32, 0u32); counts.len()];
    for &(row, amount) in drawn {
        let slot = &mut seen[usize::from(slots[row as usize])];
        *slot = (slot.0 + amount, slot.1 + 1);
    }
    let all: Tally = drawn.iter().map(|&(_, amount)| f64::from(amount)).collect();
    let once: f64 = seen.iter().map(|&(amount, hits)| if hits == 1 { f64::from(amount) } else { 0.0 }).sum();
    let unseen = (once / all.sum + 1.0 / (all.hits() + 1.0)).min(1.0);
    let units = [(1.0 - unseen) / all.sum.max(f64::MIN_POSITIVE), unseen / kernels::sum(counts)];
    seen.iter().zip(counts).map(|(seen, &count)| f64::from(seen.0) * units[0] + f64::from(count) * units[1]).collect()
}

/// The share of a slot's groups that have at least `size` rows. Keys share a slot because they have
/// about as many rows, so the sizes lie the closer to their mean the larger that is.
fn share_at_least(mean: f64, size: f64) -> f64 {
    const MOST_STEEPNESS: f64 = 8.0;
    let (extra, needed) = (mean - 1.0, size - 1.0);
    if needed <= 0.0 {
        1.0
    } else if extra < 1.0 {
        (extra.max(0.0) / mean).powf(needed)
    } else {
        1.0 / (1.0 + ((needed - 0.5) / extra).powf((2.0 * extra.sqrt()).min(MOST_STEEPNESS)))
    }
}

/// What some keys, each so many times, have of some amounts by slot that lie on `held` keys. A key
/// that is not dominant may be in any slot of the background.
pub fn amount_of_keys(domain: Domain<'_>, amounts: &[f32], held: &[f32], keys: &[(Key, f64)]) -> Range {
    let (amount, background) = (|slot: usize| f64::from(amounts[slot]), domain.dominant_slots().end..domain.slots());
    let most = background.clone().map(|slot| amount(slot) / f64::from(held[slot].max(1.0))).fold(0.0, f64::max);
    let mean = background.clone().map(amount).sum::<f64>()
        / background.map(|slot| f64::from(domain.distinct()[slot])).sum::<f64>().max(1.0);
    let of_key = |&(key, times): &(Key, f64)| match domain.slot_of_dominant(key) {
        Some(slot) => Range::exactly(amount(slot) * times),
        None => Range { low: 0.0, best: mean, high: 2.0 * most }.scaled(times),
    };
    keys.iter().map(of_key).fold(Range::exactly(0.0), |sum, range| sum + range)
}
