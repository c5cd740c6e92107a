//! From a key column's rows in a block sample to its rows and keys in the whole table.
//!
//! The first pass reads half of the sample, and keys get their slots by their counts in it. Those
//! counts flatter the keys that were seen, and deny all others. So they stand only for themselves,
//! and the half that was held out speaks for the rest of the table.

use super::{Draw, Extent, Layout};
use crate::key::{self, Key};
use crate::synopsis::NULL_SLOT;
use hashbrown::HashMap;
use std::ops::Range;

/// With this many rows in the first half, a dominant key does not owe its slot to luck.
const TELLING_ROWS: f64 = 16.0;
/// A unique column that shows this share of the keys to be expected is taken to hold them all.
const NEARLY_ALL: f64 = 0.8;
/// Estimates are scaled by at most this to add up to the table's rows.
const MOST_STRETCH: f64 = 2.0;
/// Of the keys that only the second half shows, at most this many are followed, chosen by hash.
const MOST_NEW_KEYS: usize = 1 << 15;
/// Neighbouring bins share their rows evenly until they have this many held-out blocks among them.
const LEAST_BLOCKS: usize = 16;

#[derive(Clone, Copy, Default)]
struct Rows {
    counted: f64,
    held_out: f64,
    fetched: f64,
}

struct NewKey {
    slot: u16,
    last_block: u32,
    /// Rows of one block are not independent, so it is blocks that tell how many keys went unseen.
    blocks: u8,
}

pub struct Extrapolation {
    extent: Extent,
    by_slot: Vec<Rows>,
    new_keys: HashMap<Key, NewKey>,
    /// One new key in this many is followed.
    step: u64,
    /// The spare slots but the first and the last, which also hold the keys beyond the bins.
    inner_bins: Range<usize>,
    /// How often the held-out rows came to another of those, or to another block, and the latest two.
    visits: usize,
    last_visit: (usize, u32),
    /// The held-out block being read, and the key of its rows while they all have one.
    block: Option<u32>,
    leading: Option<Key>,
    /// The block's first row, if its key is new, until the next row is seen.
    waiting: Option<(Key, usize, u32)>,
}

impl Extrapolation {
    pub fn new(extent: Extent, layout: &Layout) -> Self {
        let spare = layout.spare_slots();
        Self {
            extent,
            by_slot: vec![Rows::default(); layout.slots()],
            new_keys: HashMap::new(),
            step: 1,
            inner_bins: spare.start + 1..(spare.end - 1).max(spare.start + 1),
            visits: 0,
            last_visit: (0, 0),
            block: None,
            leading: None,
            waiting: None,
        }
    }

    #[inline]
    pub fn add(&mut self, slot: usize, draw: Draw) {
        let rows = &mut self.by_slot[slot];
        match draw {
            Draw::Counted => rows.counted += 1.0,
            Draw::HeldOut { block } => {
                rows.held_out += 1.0;
                if self.inner_bins.contains(&slot) {
                    self.visits += usize::from(std::mem::replace(&mut self.last_visit, (slot, block)) != (slot, block));
                }
            }
            Draw::Fetched => rows.fetched += 1.0,
        }
    }

    /// Takes note of a held-out row's key, which `is_new` if the first pass did not see it in this column.
    #[inline]
    pub fn add_key(&mut self, key: Key, slot: usize, block: u32, is_new: bool) {
        let (is_first, waiting) = (self.block.replace(block) != Some(block), self.waiting.take());
        // A run of one key counts only where it starts. Else long runs would be met too often.
        if !is_first && self.leading == Some(key) {
            return;
        }
        if let Some((key, slot, block)) = waiting {
            self.follow(key, slot, block);
        }
        self.leading = is_first.then_some(key);
        match (is_new, is_first) {
            (true, true) => self.waiting = Some((key, slot, block)),
            (true, false) => self.follow(key, slot, block),
            (false, _) => {}
        }
    }

    fn follow(&mut self, key: Key, slot: usize, block: u32) {
        let is_followed = |key: Key, step: u64| key::mix(key.rotate_left(32)) & (step - 1) == 0;
        if !is_followed(key, self.step) {
            return;
        }
        let new = self.new_keys.entry(key).or_insert(NewKey { slot: slot as u16, last_block: block, blocks: 1 });
        if std::mem::replace(&mut new.last_block, block) != block {
            new.blocks = new.blocks.saturating_add(1);
        }
        if self.new_keys.len() > MOST_NEW_KEYS {
            self.step *= 2;
            self.new_keys.retain(|&key, _| is_followed(key, self.step));
        }
    }

    /// The table's rows in each slot. `looked_up` holds slots with the rows that an index has.
    pub fn rows(&self, layout: &Layout, is_unique: bool, looked_up: &[(usize, f64)]) -> Vec<f64> {
        let dominant = layout.dominant_slots();
        let estimate = |(slot, rows): (usize, &Rows)| {
            let is_telling = rows.counted >= TELLING_ROWS && rows.held_out >= rows.counted / 2.0;
            if slot == NULL_SLOT || dominant.contains(&slot) && is_telling {
                self.pooled(rows)
            } else {
                self.by_held_out(rows)
            }
        };
        let mut rows: Vec<f64> = self.by_slot.iter().enumerate().map(estimate).collect();
        self.smooth(&mut rows);
        let mut is_fixed = vec![false; rows.len()];
        is_fixed[NULL_SLOT] = true;
        if is_unique {
            let presence = self.presence(layout);
            for slot in 1..layout.first_bin_slot {
                let presence = if dominant.contains(&slot) { 1.0 } else { presence };
                (rows[slot], is_fixed[slot]) = (f64::from(layout.distinct[slot]) * presence, true);
            }
        }
        looked_up.iter().for_each(|&(slot, counted)| (rows[slot], is_fixed[slot]) = (counted, true));

        let sum = |fixed: bool| {
            rows.iter().zip(&is_fixed).filter(|entry| *entry.1 == fixed).map(|entry| entry.0).sum::<f64>()
        };
        let all: f64 = self.by_slot.iter().map(|rows| self.pooled(rows)).sum();
        let stretch = ((all - sum(true)) / sum(false).max(1.0)).clamp(1.0 / MOST_STRETCH, MOST_STRETCH);
        rows.iter_mut().zip(&is_fixed).filter(|entry| !entry.1).for_each(|(rows, _)| *rows *= stretch);
        rows
    }

    /// For each slot, the keys in the whole column that the first pass did not see.
    pub fn new_keys(&self) -> Vec<f64> {
        let on_blocks = |blocks: u8| self.new_keys.values().filter(|new| new.blocks == blocks).count() as f64;
        // Chao and Lin's estimator, for sampling without replacement.
        let (once, twice, share) = (on_blocks(1), on_blocks(2), self.held_out_share());
        let unseen_for_each = once / (2.0 * twice + once * share / (1.0 - share));
        let mut keys = vec![0.0; self.by_slot.len()];
        let mut counts = vec![[0.0; 2]; keys.len()];
        self.new_keys.values().for_each(|new| counts[usize::from(new.slot)][usize::from(new.blocks > 1)] += 1.0);
        for (keys, [once, more]) in keys.iter_mut().zip(counts) {
            *keys = self.step as f64 * (more + if once > 0.0 { once * (1.0 + unseen_for_each) } else { 0.0 });
        }
        self.smooth(&mut keys);
        keys
    }

    /// Where a table is stored by its key, a small sample meets some bins and misses the others.
    fn smooth(&self, by_slot: &mut [f64]) {
        let width = (LEAST_BLOCKS * self.inner_bins.len()).div_ceil(self.visits.max(1));
        let stretches = (self.inner_bins.len() / width.max(1)).max(1);
        let bins = &mut by_slot[self.inner_bins.clone()];
        for stretch in 0..stretches {
            let range = stretch * bins.len() / stretches..(stretch + 1) * bins.len() / stretches;
            let mean = bins[range.clone()].iter().sum::<f64>() / range.len() as f64;
            bins[range].fill(mean);
        }
    }

    /// The share of the groups' keys that a unique column holds. Most of them lie on no sampled block.
    fn presence(&self, layout: &Layout) -> f64 {
        let groups = layout.dominant_slots().end..layout.first_bin_slot;
        let keys: f64 = layout.distinct[groups.clone()].iter().map(|&keys| f64::from(keys)).sum();
        let seen: f64 = self.by_slot[groups].iter().map(|rows| rows.counted + rows.held_out).sum();
        let at_most = (seen + 3.0 * (seen + 1.0).sqrt()) / self.extent.share / keys.max(1.0);
        if at_most < NEARLY_ALL { at_most } else { 1.0 }
    }

    fn pooled(&self, rows: &Rows) -> f64 {
        rows.fetched + (rows.counted + rows.held_out) / self.extent.share
    }

    fn by_held_out(&self, rows: &Rows) -> f64 {
        match self.held_out_share() {
            0.0 => self.pooled(rows),
            share => rows.fetched + rows.counted + rows.held_out / share,
        }
    }

    /// Of the blocks that the first pass did not read.
    fn held_out_share(&self) -> f64 {
        (self.extent.share - self.extent.counted_share) / (1.0 - self.extent.counted_share)
    }
}
