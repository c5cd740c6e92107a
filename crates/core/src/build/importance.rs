//! How likely each row is to be sampled: about the square root of its share of the joins.

use super::Layout;
use super::shares;
use crate::key;
use crate::synopsis::{Method, NULL_SLOT};

/// 2^32 divided by the golden ratio. Its multiples fill any interval evenly.
const GOLDEN_STEP: u32 = 0x9e37_79b9;

pub struct Importance {
    /// For each key, the leverage of a row in each slot. Empty for a uniform sample.
    leverage: Vec<Vec<f32>>,
    /// For each key and slot, the latest draw.
    draws: Vec<Vec<u32>>,
    keyless_draw: u32,
}

impl Importance {
    /// `keys` holds each key's layout, and its position among the layout's members.
    pub fn new(table: usize, keys: &[(&Layout, usize)]) -> Self {
        let weighted = keys.iter().filter(|(layout, _)| layout.method == Method::Default);
        let leverage: Vec<Vec<f32>> = weighted.map(|&(layout, member)| layout.leverage(member)).collect();
        let first_draw =
            |key: usize, slot: usize| key::combine(key::combine(table as u64, key as u64), slot as u64) as u32;
        let draws = leverage
            .iter()
            .enumerate()
            .map(|(key, slots)| (0..slots.len()).map(|slot| first_draw(key, slot)).collect());
        Self { draws: draws.collect(), leverage, keyless_draw: 0 }
    }

    /// The row's importance, and its draw. The rows of one slot draw an even sequence instead of
    /// random numbers, so the slot gets its due number of samples, spread over the table's order.
    pub fn of_row(&mut self, slots: &[u16]) -> (f32, u32) {
        let (mut sum, mut strongest, mut draw) = (1.0, 0.0, &mut self.keyless_draw);
        for ((leverage, draws), &slot) in self.leverage.iter().zip(&mut self.draws).zip(slots) {
            let slot = usize::from(slot);
            sum += leverage[slot];
            if leverage[slot] > strongest {
                (strongest, draw) = (leverage[slot], &mut draws[slot]);
            }
        }
        *draw = draw.wrapping_add(GOLDEN_STEP);
        (sum.sqrt(), *draw)
    }
}

impl Layout {
    fn leverage(&self, member: usize) -> Vec<f32> {
        let rows = self.approximate_rows(member);
        let mut leverage = shares::leverage(&rows, &self.partners);
        // Where most keys are NULL, the few rows that can join carry the whole join.
        let own = self.members[member];
        let boost = (own.table_rows / own.rows.max(1.0)) as f32;
        leverage.iter_mut().for_each(|leverage| *leverage = (*leverage + 0.25) * boost);
        leverage[NULL_SLOT] = 0.0;
        leverage
    }
}
