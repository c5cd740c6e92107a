//! A key domain: the slots that all columns joining each other share.
//!
//! Slot 0 is NULL. Next come the dominant keys, one each in key order, then the groups of
//! background keys, then empty slots up to a multiple of [`LANES`].

use super::{holds, holds_amounts};
use crate::format::{Arrays, Blob, Description, Span, Strings, Synopsis, Writer};
use crate::key::{Bins, Key};
use bumpalo::Bump;
use serde::{Deserialize, Serialize};
use std::ops::Range;

pub const NULL_SLOT: usize = 0;
/// Slots are worked on in blocks of this many.
pub const LANES: usize = 64;
/// A slot's number fits in 16 bits.
pub const MAX_SLOTS: usize = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Method {
    /// Aligned containers, background by degree, and a weighted sample of rows.
    Default,
    /// TKHist as published: containers for each column, one background slot a bin, 2D histograms.
    Paper,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DomainDescription {
    pub method: Method,
    pub bins: Bins,
    pub dominant: Span<Key>,
    /// How the dominant keys print. Empty when they are whole numbers, which print as themselves.
    pub labels: Strings,
    /// The number of keys in each slot.
    pub distinct: Span<f32>,
}

pub type Domain<'a> = Synopsis<'a, DomainDescription>;

impl DomainDescription {
    pub fn slots(&self) -> usize {
        self.distinct.len()
    }

    pub fn dominant_slots(&self) -> Range<usize> {
        1..1 + self.dominant.len()
    }
}

impl<'a> Domain<'a> {
    /// One that lasts only for a query: these dominant keys, and one slot for so many others. It has no bins.
    pub fn of_keys(arena: &'a Bump, mut dominant: Vec<Key>, background_keys: f64) -> Self {
        dominant.sort_unstable();
        dominant.dedup();
        dominant.truncate(MAX_SLOTS - 2);
        let mut distinct = vec![0.0; (dominant.len() + 2).next_multiple_of(LANES)];
        distinct[1..=dominant.len()].fill(1.0);
        distinct[dominant.len() + 1] = background_keys as f32;
        let mut arrays = Writer::default();
        let description = arena.alloc(DomainDescription {
            method: Method::Default,
            bins: Bins { low: 0, width: 1, count: 0 },
            dominant: arrays.push(&dominant),
            labels: Strings::default(),
            distinct: arrays.push(&distinct),
        });
        Self { description, arrays: arrays.into_arena(arena) }
    }

    pub fn is_stored(self) -> bool {
        self.bins.count > 0
    }

    /// Whether the two are one.
    pub fn is(self, other: Self) -> bool {
        std::ptr::eq(self.distinct(), other.distinct())
    }

    pub fn dominant_keys(self) -> &'a [Key] {
        self.arrays.get(self.dominant)
    }

    pub fn background_keys(self) -> f64 {
        self.distinct()[self.dominant_slots().end..].iter().sum::<f32>().into()
    }

    /// That of NULL, if every slot is dominant.
    pub fn first_background_slot(self) -> usize {
        self.dominant_slots().end % self.slots()
    }

    /// The first background slot stands for all keys that are not dominant.
    pub fn slot_for(self, key: Key) -> usize {
        self.slot_of_dominant(key).unwrap_or(self.first_background_slot())
    }

    /// [`Self::slot_for`] in another domain, for the key of each slot.
    pub fn slots_in(self, other: Self) -> Vec<usize> {
        let mut slots = vec![other.first_background_slot(); self.slots()];
        slots[NULL_SLOT] = NULL_SLOT;
        let (theirs, mut next) = (other.dominant_keys(), 0);
        for (slot, key) in slots[1..].iter_mut().zip(self.dominant_keys()) {
            next += theirs[next..].iter().take_while(|&other| other < key).count();
            if theirs.get(next) == Some(key) {
                *slot = next + 1;
            }
        }
        slots
    }

    pub fn distinct(self) -> &'a [f32] {
        self.arrays.get(self.distinct)
    }

    pub fn slot_of_dominant(self, key: Key) -> Option<usize> {
        self.arrays.get(self.dominant).binary_search(&key).ok().map(|index| index + 1)
    }

    pub fn key_of(self, slot: usize) -> Option<Key> {
        self.arrays.get(self.dominant).get(slot.checked_sub(1)?).copied()
    }

    pub fn label_of(self, slot: usize) -> Option<&'a [u8]> {
        self.arrays.try_string(self.labels, slot.checked_sub(1)?)
    }

    /// The same slots with other numbers of keys.
    pub fn with_distinct(self, distinct: &[f32]) -> Blob {
        let mut arrays = Writer::default();
        let description = DomainDescription {
            dominant: arrays.push(self.arrays.get(self.dominant)),
            labels: arrays.push_strings((1..=self.labels.len()).filter_map(|slot| self.label_of(slot))),
            distinct: arrays.push(distinct),
            ..self.description.clone()
        };
        Blob::seal(&description, arrays)
    }

    /// Under [`Method::Paper`], each bin's dominant slots and its background slot.
    pub fn bin_slots(self) -> impl Iterator<Item = (Range<usize>, usize)> + 'a {
        let (keys, bins, mut start) = (self.arrays.get(self.dominant), self.bins, 0);
        (0..usize::from(bins.count)).map(move |bin| {
            let (is_last, next) = (bin + 1 == usize::from(bins.count), bins.start(bin + 1));
            // A bin holds few keys, so stepping through them beats a search of all.
            let leaps = keys[start..].iter().skip(15).step_by(16).take_while(|&&key| key < next).count() * 16;
            let steps = keys[start + leaps..].iter().take(16).filter(|&&key| key < next).count();
            let end = if is_last { keys.len() } else { start + leaps + steps };
            (1 + std::mem::replace(&mut start, end)..1 + end, 1 + keys.len() + bin)
        })
    }
}

impl Description for DomainDescription {
    fn fits(&self, arrays: Arrays<'_>) -> bool {
        let background = if self.method == Method::Paper { self.bins.count.into() } else { 0 };
        self.bins.count > 0
            && self.bins.width > 0
            && self.slots().is_multiple_of(LANES)
            && (self.dominant_slots().end + background..=MAX_SLOTS).contains(&self.slots())
            && holds(arrays, self.dominant, self.dominant.len(), |_| true)
            && holds_amounts(arrays, self.distinct, self.slots())
            && arrays.holds(self.labels)
    }
}
