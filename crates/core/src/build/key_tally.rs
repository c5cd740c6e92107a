//! Counts one key column exactly, by slot and by bin.

use super::Layout;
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
    last: Option<(Key, usize, Option<usize>)>,
}

impl KeyTally {
    pub fn new(layout: &Layout, member: usize) -> Self {
        let (slots, bins) = (layout.slots(), layout.bins.count.into());
        Self {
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
    pub fn add(&mut self, layout: &Layout, key: Option<Key>) -> usize {
        let Some(key) = key else {
            self.rows[NULL_SLOT] += 1.0;
            return NULL_SLOT;
        };
        let (slot, background_bin) = match self.last {
            Some((last, slot, bin)) if last == key => (slot, bin),
            _ => self.look_up(layout, key),
        };
        self.last = Some((key, slot, background_bin));
        self.rows[slot] += 1.0;
        if let Some(bin) = background_bin {
            self.background_rows[bin] += 1.0;
        }
        slot
    }

    fn look_up(&mut self, layout: &Layout, key: Key) -> (usize, Option<usize>) {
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
        (slot, bin)
    }

    /// The rows of the whole table in each slot.
    pub fn rows(&self, layout: &Layout) -> Vec<f32> {
        let member = layout.members[self.member];
        let mut rows: Vec<f32> = self.rows.iter().map(|rows| (rows / member.scanned_share) as f32).collect();
        if member.is_assumed_whole() && layout.method == Method::Default {
            rows[1..].copy_from_slice(&layout.distinct[1..]);
        }
        rows
    }

    pub fn finish(&self, layout: &Layout, domain: usize, arrays: &mut Writer) -> KeyColumn {
        let member = layout.members[self.member];
        let mut counts = self.rows(layout);
        // Where keys were sampled, their number must still agree with the rows.
        let agree = |keys: f32, rows: f32| if member.is_unique { rows } else { keys.max(1.0).min(rows) };
        let distinct: Vec<f32> = self.distinct.iter().zip(&counts).map(|(&keys, &rows)| agree(keys, rows)).collect();
        let background_rows: Vec<f32> =
            self.background_rows.iter().map(|rows| (rows / member.scanned_share) as f32).collect();
        let background_keys: Vec<f32> =
            self.background_keys.iter().zip(&background_rows).map(|(&k, &r)| agree(k, r)).collect();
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
            (push_both(&counts, &distinct), push_both(&background_rows, &background_keys));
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
