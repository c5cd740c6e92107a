//! Counts one key column by slot and by bin: exactly, unless only a block sample is read.

use super::extrapolation::Extrapolation;
use super::{Draw, Layout};
use crate::bits::Bits;
use crate::format::Writer;
use crate::key::Key;
use crate::synopsis::{KeyColumn, Method, NULL_SLOT};

pub struct KeyTally {
    member: usize,
    rows: Vec<f64>,
    distinct: Vec<f32>,
    background_rows: Vec<f64>,
    background_keys: Vec<f32>,
    seen: Bits,
    /// Tables are often clustered by a key, and then most rows need no lookup.
    last: Option<Found>,
    extrapolation: Option<Extrapolation>,
}

#[derive(Clone, Copy)]
struct Found {
    key: Key,
    slot: usize,
    entry: Option<usize>,
    /// `None` for a key in the column's container.
    bin: Option<usize>,
}

impl KeyTally {
    pub fn new(layout: &Layout, member: usize) -> Self {
        let (slots, bins) = (layout.slots(), layout.bins.count.into());
        let extent = layout.members[member].extent;
        let is_extrapolated = extent.is_sampled() && layout.method == Method::Default;
        Self {
            extrapolation: is_extrapolated.then(|| Extrapolation::new(extent, layout)),
            member,
            rows: vec![0.0; slots],
            distinct: vec![0.0; slots],
            background_rows: vec![0.0; bins],
            background_keys: vec![0.0; bins],
            seen: Bits::none(layout.counts.keys().len()),
            last: None,
        }
    }

    /// Counts a row, and returns its slot.
    #[inline]
    pub fn add(&mut self, layout: &Layout, key: Option<Key>, draw: Draw) -> usize {
        let found =
            key.map(|key| self.last.filter(|last| last.key == key).unwrap_or_else(|| self.look_up(layout, key)));
        let slot = found.map_or(NULL_SLOT, |found| found.slot);
        self.last = found.or(self.last);
        self.rows[slot] += 1.0;
        if let Some(bin) = found.and_then(|found| found.bin) {
            self.background_rows[bin] += 1.0;
        }
        if let Some(extrapolation) = &mut self.extrapolation {
            extrapolation.add(slot, draw);
            if let (Some(Found { key, entry, .. }), Draw::HeldOut { block }) = (found, draw)
                && !layout.members[self.member].is_unique
            {
                let is_new = entry.is_none_or(|entry| layout.counts.of(entry)[self.member] == 0);
                extrapolation.add_key(key, slot, block, is_new);
            }
        }
        slot
    }

    fn look_up(&mut self, layout: &Layout, key: Key) -> Found {
        let (mut slot, entry) = layout.locate(key);
        let in_container = match layout.method {
            Method::Default => layout.dominant_slots().contains(&slot),
            Method::Paper => layout.containers[self.member].contains(slot),
        };
        let bin = (!in_container).then(|| layout.bins.of(key));
        if let (Some(bin), Method::Paper) = (bin, layout.method) {
            slot = layout.bin_slot(bin);
        }
        if let Some(entry) = entry.filter(|&entry| !self.seen.contains(entry)) {
            self.seen.insert(entry);
            let keys = layout.keys_per_entry(entry);
            self.distinct[slot] += keys;
            if let Some(bin) = bin {
                self.background_keys[bin] += keys;
            }
        }
        Found { key, slot, entry, bin }
    }

    /// Turns what was counted into figures for the whole table. `looked_up` holds slots with the
    /// rows that an index has for them.
    pub fn settle(&mut self, layout: &Layout, looked_up: &[(usize, f64)]) {
        let member = layout.members[self.member];
        self.rows.iter_mut().chain(&mut self.background_rows).for_each(|rows| *rows /= member.extent.share);
        if let Some(extrapolation) = self.extrapolation.take() {
            self.rows = extrapolation.rows(layout, member.is_unique, looked_up);
            let mut keys = extrapolation.new_keys();
            for (entry, &slot) in layout.slot_of_entry.iter().enumerate() {
                let is_seen = layout.counts.of(entry)[self.member] > 0;
                keys[usize::from(slot)] += if is_seen { layout.keys_per_entry(entry).into() } else { 0.0 };
            }
            for (slot, (seen, keys)) in self.distinct.iter_mut().zip(keys).enumerate() {
                let most = if slot < layout.first_bin_slot { layout.distinct[slot] } else { f32::MAX };
                *seen = seen.max((keys as f32).min(most));
            }
            let all_keys: f32 = self.distinct[layout.dominant_slots().end..].iter().sum();
            let factor = all_keys / self.background_keys.iter().sum::<f32>().max(1.0);
            self.background_keys.iter_mut().for_each(|keys| *keys *= factor);
        }
        // Where keys were sampled, their number must still agree with the rows.
        let agree = |(keys, &rows): (&mut f32, &f64)| {
            *keys = if member.is_unique { rows as f32 } else { keys.max(1.0).min(rows as f32) };
        };
        self.distinct.iter_mut().zip(&self.rows).for_each(agree);
        self.background_keys.iter_mut().zip(&self.background_rows).for_each(agree);
    }

    pub fn rows(&self) -> Vec<f32> {
        self.rows.iter().map(|&rows| rows as f32).collect()
    }

    pub fn keys(&self) -> &[f32] {
        &self.distinct
    }

    pub fn finish(&self, layout: &Layout, domain: usize, arrays: &mut Writer) -> KeyColumn {
        let member = layout.members[self.member];
        let Self { distinct, background_keys, .. } = self;
        let mut counts = self.rows();
        let background_rows: Vec<f32> = self.background_rows.iter().map(|&rows| rows as f32).collect();
        if layout.method == Method::Paper {
            for slot in layout.dominant_slots().filter(|&slot| distinct[slot] == 0.0) {
                let bin = layout.bin_of_dominant(slot);
                counts[slot] = background_rows[bin] / background_keys[bin].max(1.0);
            }
        }
        // A unique column has as many keys as rows, and one array serves for both.
        let mut push_both = |rows: &[f32], keys: &[f32]| {
            let span = arrays.push(rows);
            (span, if rows == keys { span } else { arrays.push(keys) })
        };
        let ((counts, distinct), (background_rows, background_keys)) =
            (push_both(&counts, distinct), push_both(&background_rows, background_keys));
        KeyColumn {
            domain: domain as u32,
            is_unique: member.is_unique,
            counts,
            distinct,
            background_rows,
            background_keys,
        }
    }
}
