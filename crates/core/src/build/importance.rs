//! How likely each row is to be sampled: more so the larger its share of the joins, and the rarer
//! its values.

use super::Layout;
use super::shares;
use crate::key;
use crate::synopsis::{Method, NULL_SLOT};

/// 2^32 divided by the golden ratio. Its multiples fill any interval evenly.
const GOLDEN_STEP: u32 = 0x9e37_79b9;

/// The leverage of a row that joins nothing, against 1 for each key of an average row.
const BASE_LEVERAGE: f32 = 0.3;
/// The leverage that a key has for not being NULL.
const KEY_LEVERAGE: f32 = 0.25;
/// The least leverage of a dominant key's own row, whose values decide for all rows of that key.
const REFERENCED_LEVERAGE: f32 = 30.0;
/// How much joins through two of a row's keys count, against those on one.
const BRIDGE_SHARE: f32 = 0.5;

/// How much a row's rare values count, against its being a row at all.
const RARITY_SHARE: f32 = 0.5;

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
    #[inline]
    pub fn of_row(&mut self, slots: &[u16], rarity: f32) -> (f32, u32) {
        let (mut sum, mut bridged, mut strongest, mut draw) = (0.0, 0.0, 0.0, &mut self.keyless_draw);
        for ((leverage, draws), &slot) in self.leverage.iter().zip(&mut self.draws).zip(slots) {
            let slot = usize::from(slot);
            bridged += sum * leverage[slot];
            sum += leverage[slot];
            if leverage[slot] > strongest {
                (strongest, draw) = (leverage[slot], &mut draws[slot]);
            }
        }
        *draw = draw.wrapping_add(GOLDEN_STEP);
        // The power 5/8 lies between serving the largest join (1) and serving all alike (0).
        let root = ((BASE_LEVERAGE + sum + BRIDGE_SHARE * bridged) * (1.0 + RARITY_SHARE * rarity)).sqrt();
        (root * root.sqrt().sqrt(), *draw)
    }
}

impl Layout {
    fn leverage(&self, member: usize) -> Vec<f32> {
        let rows = self.approximate_rows(member);
        let mut leverage = shares::leverage(&rows, &self.partners);
        // Where most keys are NULL, the few rows that can join carry the whole join.
        let key_column = self.members[member];
        let boost = (key_column.table_rows / key_column.rows.max(1.0)) as f32;
        leverage.iter_mut().for_each(|leverage| *leverage = (*leverage + KEY_LEVERAGE) * boost);
        leverage[NULL_SLOT] = 0.0;
        if key_column.is_unique {
            leverage[self.dominant_slots()]
                .iter_mut()
                .for_each(|leverage| *leverage = leverage.max(REFERENCED_LEVERAGE));
        }
        leverage
    }
}
