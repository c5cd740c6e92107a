//! The top-k histogram of one key of one relation, whether it is stored or was made for a query.

use super::Distribution;
use crate::synopsis::{Codes, Table};
use bumpalo::Bump;

/// Its slices have an element for each slot, unless they say otherwise.
#[derive(Clone, Copy, Default)]
pub struct TopK<'a> {
    /// The rows and the keys, before any filter.
    pub counts: &'a [f32],
    pub distinct: &'a [f32],
    pub is_unique: bool,
    /// The sum of `counts`.
    pub(super) rows: f64,
    /// The slot of each sampled row, and the weights and the number of those in each slot. Empty without a sample.
    pub(super) slots: &'a [u16],
    pub(super) ticks: &'a [u32],
    pub(super) sampled: &'a [u16],
    /// 1 where the count is a guess. Empty for a stored key.
    pub(super) guessed: &'a [f32],
    /// The slot of the sampled rows that stand for those guesses.
    pub(super) pool: usize,
}

impl<'a> TopK<'a> {
    pub fn stored(table: Table<'a>, key: usize) -> Self {
        let (counts, distinct, arrays) = (table.counts(key), table.distinct(key), table.arrays);
        let plain =
            Self { counts, distinct, is_unique: table.keys[key].is_unique, rows: table.rows, ..Self::default() };
        table.sample().map(|sample| &sample.keys[key]).map_or(plain, |sampled| Self {
            slots: arrays.get(sampled.slots),
            ticks: arrays.get(sampled.ticks),
            sampled: arrays.get(sampled.rows),
            ..plain
        })
    }

    pub fn new(arena: &'a Bump, distribution: &Distribution<'a>) -> Self {
        // Only the shares of so large a relation matter, and more would overflow.
        let rows = distribution.rows.clamp(1e-9, 1e15);
        Self {
            counts: arena.alloc_slice_fill_iter(distribution.shares.iter().map(|share| share * rows as f32)),
            distinct: arena.alloc_slice_copy(&distribution.keys),
            is_unique: distribution.count() >= 0.99 * rows,
            rows,
            guessed: arena.alloc_slice_copy(&distribution.guessed),
            pool: distribution.domain.first_background_slot(),
            ..Self::default()
        }
    }

    /// Ties it to a table's sample, so that filters and other keys bear on it. Each sampled row has one of
    /// `codes`, and each code has a slot.
    pub fn with_sample(self, arena: &'a Bump, table: Table<'a>, codes: Codes, slot_of_code: &[u16]) -> Self {
        let Some(sample) = table.sample() else { return self };
        let slot = |code: usize| slot_of_code[code];
        let slots = &*match codes {
            Codes::Narrow(codes) => {
                arena.alloc_slice_fill_iter(table.arrays.get(codes).iter().map(|&c| slot(c.into())))
            }
            Codes::Wide(codes) => arena.alloc_slice_fill_iter(table.arrays.get(codes).iter().map(|&c| slot(c.into()))),
        };
        // One sum holds both the weights and their number, which halves the work.
        let mut sums = vec![0u64; self.counts.len()];
        for (&slot, &weight) in slots.iter().zip(table.arrays.get(sample.weights)) {
            sums[usize::from(slot)] += 1 << 40 | u64::from(weight);
        }
        let ticks = arena.alloc_slice_fill_iter(sums.iter().map(|&sum| sum as u32));
        let sampled = arena.alloc_slice_fill_iter(sums.iter().map(|sum| (sum >> 40).min(u16::MAX.into()) as u16));
        Self { slots, ticks, sampled, ..self }
    }
}
