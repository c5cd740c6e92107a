//! Which slot each background key of a domain has. Estimates never read this. It lets one table be
//! counted again, or follow its changes, while the other tables of the domain stay as they are.

use super::Domain;
use crate::format::{self, Arrays, Blob, Damage, Description, Span, Synopsis, Writer};
use crate::key::{Bins, Key};
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// A partner's rows per key are stored as a byte, with this many steps for a factor of 2.
const STEPS_PER_DOUBLING: f32 = 6.0;
/// The rows per key that the byte 0 stands for. It is added before the logarithm is taken.
const FLOOR: f32 = 1.0 / 1024.0;

#[derive(Clone, Debug, PartialEq)]
pub struct KeyMap {
    /// The keys in groups with their slots, in key order.
    pub grouped: Vec<(Key, u16)>,
    /// The slots of all other keys: one for each bin, or just one if the build saw every key.
    pub spare: Range<usize>,
    /// Rows per key by slot, for the columns that rows are likely to meet.
    pub partners: Vec<Vec<f32>>,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    /// The distance of each key from the one before it, seven bits to a byte.
    gaps: Span<u8>,
    slots: Span<u16>,
    spare: (u32, u32),
    partners: Vec<Span<u8>>,
}

impl Description for Stored {
    fn fits(&self, arrays: Arrays<'_>) -> bool {
        arrays.try_get(self.slots).is_some()
            && self.partners.iter().chain([&self.gaps]).all(|&span| arrays.try_get(span).is_some())
    }
}

impl KeyMap {
    pub fn group_of(&self, key: Key) -> Option<usize> {
        let index = self.grouped.binary_search_by_key(&key, |&(key, _)| key).ok()?;
        Some(self.grouped[index].1.into())
    }

    pub fn spare_slot(&self, key: Key, bins: &Bins) -> usize {
        (self.spare.start + bins.of(key)).min(self.spare.end - 1)
    }

    /// Whether a key that is neither dominant nor in a group must have come after the layout.
    pub fn is_new(&self, key: Key, bins: &Bins) -> bool {
        self.spare.len() == 1 || !(bins.low..bins.start(bins.count.into())).contains(&key)
    }

    pub fn seal(&self) -> Blob {
        let (mut arrays, mut gaps, mut last) = (Writer::default(), Vec::new(), 0);
        for &(key, _) in &self.grouped {
            let mut gap = key - std::mem::replace(&mut last, key);
            while gap >= 0x80 {
                gaps.push(gap as u8 | 0x80);
                gap >>= 7;
            }
            gaps.push(gap as u8);
        }
        let step = |rows: &f32| ((1.0 + rows / FLOOR).log2() * STEPS_PER_DOUBLING).round() as u8;
        let stored = Stored {
            gaps: arrays.push(&gaps),
            slots: arrays.push(&self.grouped.iter().map(|&(_, slot)| slot).collect::<Vec<_>>()),
            spare: (self.spare.start as u32, self.spare.end as u32),
            partners: self
                .partners
                .iter()
                .map(|rows| arrays.push(&rows.iter().map(step).collect::<Vec<_>>()))
                .collect(),
        };
        Blob::seal(&stored, arrays)
    }

    /// Verifies the blob, and that it is a map of this domain.
    pub fn open(blob: &Blob, domain: Domain<'_>) -> Result<Self, Damage> {
        let stored: Stored = format::verify(blob)?;
        let arrays = Synopsis::new(&stored, blob).arrays;
        let mut last: Key = 0;
        let keys = arrays.get(stored.gaps).split_inclusive(|byte| byte & 0x80 == 0).map(|bytes| {
            last = last.wrapping_add(bytes.iter().rev().fold(0, |gap, byte| gap << 7 | u64::from(byte & 0x7f)));
            last
        });
        let rows = |&step: &u8| ((f32::from(step) / STEPS_PER_DOUBLING).exp2() - 1.0) * FLOOR;
        let map = Self {
            grouped: keys.zip(arrays.get(stored.slots).iter().copied()).collect(),
            spare: stored.spare.0 as usize..stored.spare.1 as usize,
            partners: stored.partners.iter().map(|&span| arrays.get(span).iter().map(rows).collect()).collect(),
        };
        let background = domain.dominant_slots().end..domain.slots();
        let fits = map.grouped.len() == stored.slots.len()
            && map.grouped.is_sorted_by(|a, b| a.0 < b.0)
            && map.grouped.iter().all(|&(_, slot)| background.contains(&slot.into()))
            && background.start <= map.spare.start
            && map.spare.start < map.spare.end
            && map.spare.end <= background.end
            && map.partners.iter().all(|rows| rows.len() == domain.slots());
        if fits { Ok(map) } else { Err(Damage::Malformed) }
    }
}
