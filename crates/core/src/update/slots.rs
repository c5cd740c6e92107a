//! A domain's slots after an update, and how they follow from those of the build.

use super::deltas::Member;
use super::{DomainChange, Standing};
use crate::format::{Blob, Writer};
use crate::key::{Bins, Key};
use crate::synopsis::{Domain, DomainDescription, KeyMap, Method, NULL_SLOT};
use hashbrown::HashMap;

/// A [`crate::synopsis::KeyColumn`] that can change.
pub struct Counts {
    pub rows: Vec<f32>,
    pub distinct: Vec<f32>,
    pub background_rows: Vec<f32>,
    pub background_keys: Vec<f32>,
}

impl Counts {
    /// The counts of the build, less what was truncated.
    pub fn kept(member: &Member<'_>) -> Self {
        let (arrays, column) = (member.table.arrays, &member.table.keys[member.key]);
        let share = member.changes.kept_share as f32;
        let scaled = |span| arrays.get::<f32>(span).iter().map(|rows| rows * share).collect::<Vec<_>>();
        let within = |span, rows: &[f32]| arrays.get::<f32>(span).iter().zip(rows).map(|(a, b)| a.min(*b)).collect();
        let (rows, background_rows) = (scaled(column.counts), scaled(column.background_rows));
        let (distinct, background_keys) =
            (within(column.distinct, &rows), within(column.background_keys, &background_rows));
        Self { rows, distinct, background_rows, background_keys }
    }

    pub fn renumber(&mut self, renumbered: &[u16], slots: usize) {
        self.rows = renumber(&self.rows, renumbered, slots);
        self.distinct = renumber(&self.distinct, renumbered, slots);
    }
}

pub fn renumber(amounts: &[f32], renumbered: &[u16], slots: usize) -> Vec<f32> {
    let mut moved = vec![0.0; slots];
    amounts.iter().zip(renumbered).for_each(|(amount, &slot)| moved[usize::from(slot)] += amount);
    moved
}

pub fn sum(amounts: &[f32]) -> f64 {
    amounts.iter().map(|&amount| f64::from(amount)).sum()
}

/// Scales the amounts so that they add up to `total`, unless they are all zero.
pub fn scale_to(amounts: &mut [f32], total: f64) {
    let before = sum(amounts);
    if before > 1e-3 {
        let factor = total.max(0.0) / before;
        amounts.iter_mut().for_each(|amount| *amount = (f64::from(*amount) * factor) as f32);
    }
}

pub struct Slots {
    pub bins: Bins,
    pub dominant: Vec<Key>,
    /// The number of keys in each slot.
    pub distinct: Vec<f32>,
    /// One for each member.
    pub columns: Vec<Counts>,
    /// The new number of each slot of the build, without the padding.
    pub renumbered: Vec<u16>,
    /// The default method: for each slot of the build, the keys that it had and the new slots of
    /// those that left it.
    pub departures: Vec<(f32, Vec<u16>)>,
    /// The default method: the slot of each key that changed.
    pub changed: HashMap<Key, u32>,
    /// The default method: rows per key by slot, for the columns that rows are likely to meet.
    pub partners: Vec<Vec<f32>>,
}

/// One key of a table.
#[derive(Clone, Copy)]
pub struct KeyView<'a> {
    pub slots: &'a Slots,
    pub counts: &'a Counts,
}

impl Slots {
    /// Adds `promoted` to the dominant keys. The build's background slots end at `used` and keep
    /// their order; `more` empty ones follow them.
    pub fn with_promoted(domain: Domain<'_>, promoted: &[Key], used: usize, more: usize) -> Self {
        let earlier = domain.arrays.get(domain.dominant);
        let mut dominant = [earlier, promoted].concat();
        dominant.sort_unstable();
        let of_dominant = earlier.iter().map(|key| 1 + dominant.partition_point(|other| other < key));
        let background = (domain.dominant_slots().end..used).map(|slot| slot + promoted.len());
        let renumbered: Vec<u16> =
            [NULL_SLOT].into_iter().chain(of_dominant).chain(background).map(|slot| slot as u16).collect();
        let slots = (used + promoted.len() + more).next_multiple_of(crate::synopsis::LANES);
        Self {
            bins: domain.bins,
            dominant,
            distinct: renumber(domain.distinct(), &renumbered, slots),
            columns: Vec::new(),
            renumbered,
            departures: Vec::new(),
            changed: HashMap::new(),
            partners: Vec::new(),
        }
    }

    pub fn slot_of_dominant(&self, key: Key) -> Option<usize> {
        self.dominant.binary_search(&key).ok().map(|index| index + 1)
    }

    pub fn view(&self, member: usize) -> KeyView<'_> {
        KeyView { slots: self, counts: &self.columns[member] }
    }

    pub fn change(&self, Standing { domain, map, has_all_members }: Standing<'_>) -> DomainChange {
        let has_moved_keys = has_all_members && domain.method == Method::Default;
        if has_moved_keys || self.dominant.len() != domain.dominant.len() || self.distinct.len() != domain.slots() {
            DomainChange::Relaid(self.seal(domain), map.map(|map| self.key_map(map).seal()))
        } else if self.distinct != domain.distinct() {
            DomainChange::Grown(domain.with_distinct(&self.distinct))
        } else {
            DomainChange::None
        }
    }

    fn key_map(&self, earlier: &KeyMap) -> KeyMap {
        let renumber = |slot: usize| self.renumbered.get(slot).copied();
        let stayed = earlier.grouped.iter().filter(|(key, _)| !self.changed.contains_key(key));
        let stayed = stayed.filter_map(|&(key, slot)| Some((key, renumber(slot.into())?)));
        let moved = self.changed.iter().map(|(&key, &slot)| (key, slot as u16));
        let mut grouped: Vec<_> =
            stayed.chain(moved).filter(|&(_, slot)| usize::from(slot) > self.dominant.len()).collect();
        grouped.sort_unstable();
        let first_spare = renumber(earlier.spare.start).expect("the spare slots are kept").into();
        KeyMap { grouped, spare: first_spare..first_spare + earlier.spare.len(), partners: self.partners.clone() }
    }

    /// A key that became dominant has an empty label, since only its hash was tracked.
    fn seal(&self, built: Domain<'_>) -> Blob {
        let label = |&key: &Key| built.slot_of_dominant(key).and_then(|slot| built.label_of(slot)).unwrap_or_default();
        let labelled = if built.labels.is_empty() { &[] } else { &self.dominant[..] };
        let mut arrays = Writer::default();
        let description = DomainDescription {
            dominant: arrays.push(&self.dominant),
            labels: arrays.push_strings(labelled.iter().map(label)),
            distinct: arrays.push(&self.distinct),
            ..built.description.clone()
        };
        Blob::seal(&description, arrays)
    }
}
