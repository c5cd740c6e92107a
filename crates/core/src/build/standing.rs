//! Counting tables against a layout that was made earlier, and telling how well it still suits them.

use super::layout::Member;
use super::{KeyCounts, Layout, Options};
use crate::format::Blob;
use crate::key::Key;
use crate::synopsis::{Domain, KeyMap, Method};

/// A layout no longer suits a column with more than this share of its rows on keys that came later.
const MOST_NEW_SHARE: f64 = 0.3;

/// In a block sample, a key is hot beyond doubt with this share of the column's rows, and this many.
const HOT_SHARE: f64 = 0.005;
const HOT_ROWS: f64 = 1000.0;

impl Layout {
    pub fn standing(
        counts: KeyCounts,
        members: Vec<Member>,
        options: &Options,
        domain: Domain<'_>,
        map: &KeyMap,
    ) -> Self {
        let mut layout = Self {
            method: Method::Default,
            bins: domain.bins,
            top_k: options.top_k,
            members,
            counts,
            distinct: domain.distinct().to_vec(),
            containers: Vec::new(),
            paths: Vec::new(),
            labels: (1..=domain.labels.len()).map(|slot| domain.label_of(slot).map(<[u8]>::to_vec)).collect(),
            partners: map.partners.clone(),
            dominant: domain.arrays.get(domain.dominant).to_vec(),
            slot_of_entry: Vec::new(),
            first_bin_slot: map.spare.start,
            counted_keys: vec![0.0; map.spare.len()],
            guessed_keys: vec![0.0; map.spare.len()],
            standing: Some(map.clone()),
        };
        layout.slot_of_entry = layout.counts.keys().iter().map(|&key| layout.slot_by_map(key) as u16).collect();
        let mut keys = vec![0.0; layout.slots()];
        (layout.slot_of_entry.iter().enumerate())
            .for_each(|(entry, &slot)| keys[usize::from(slot)] += layout.keys_per_entry(entry));
        map.spare.clone().for_each(|slot| layout.distinct[slot] = layout.distinct[slot].max(keys[slot]));
        layout
    }

    /// The slot of a key, without the help of the counts.
    pub(super) fn slot_by_map(&self, key: Key) -> usize {
        let known =
            |map: &KeyMap| self.dominant.binary_search(&key).ok().map(|index| index + 1).or_else(|| map.group_of(key));
        self.standing.as_ref().and_then(known).unwrap_or_else(|| self.bin_slot(self.bins.of(key)))
    }

    /// The standing domain with the keys that it has gained, if any.
    pub(super) fn grow(&self, standing: Domain<'_>) -> Option<Blob> {
        (self.distinct != standing.distinct()).then(|| standing.with_distinct(&self.distinct))
    }

    pub(super) fn key_map(&self) -> Option<KeyMap> {
        let groups = self.dominant_slots().end..self.first_bin_slot;
        let entries = self.counts.keys().iter().copied().zip(self.slot_of_entry.iter().copied());
        let mut grouped: Vec<(Key, u16)> = entries.filter(|&(_, slot)| groups.contains(&slot.into())).collect();
        grouped.sort_unstable();
        let spare = self.first_bin_slot..self.first_bin_slot + self.counted_keys.len();
        (self.method == Method::Default).then(|| KeyMap { grouped, spare, partners: self.partners.clone() })
    }

    /// For a repeating column, its join with itself over what the slots make of that join. For a
    /// unique one, the keys that the slots assume over those that it has. `whole` holds the column's
    /// rows by slot.
    pub(super) fn misfit(&self, member: usize, whole: &[f32]) -> f32 {
        let key_column = self.members[member];
        let (mut pairs, mut hot_pairs, mut new_rows) = (0.0, 0.0, 0.0);
        for (entry, &key) in self.counts.keys().iter().enumerate() {
            let (rows, keys) = (f64::from(self.counts.of(entry)[member]), f64::from(self.keys_per_entry(entry)));
            // Leaving out each row's pair with itself takes away what chance adds.
            pairs += keys * rows * (rows - 1.0).max(0.0);
            if rows >= HOT_ROWS.max(HOT_SHARE * key_column.rows)
                && !self.dominant_slots().contains(&self.slot_of_entry[entry].into())
            {
                hot_pairs += rows * rows;
            }
            let is_spare = usize::from(self.slot_of_entry[entry]) >= self.first_bin_slot;
            if let Some(map) = self.standing.as_ref().filter(|_| is_spare) {
                new_rows += if map.spare.contains(&self.slot_of_entry[entry].into()) && map.is_new(key, &self.bins) {
                    keys * rows
                } else {
                    0.0
                };
            }
        }
        let rows = if key_column.is_assumed_whole() { whole.to_vec() } else { self.approximate_rows(member) };
        let slots = rows.iter().zip(&self.distinct).map(|(&rows, &keys)| (f64::from(rows), f64::from(keys)));
        let misfit = if new_rows > MOST_NEW_SHARE * key_column.rows {
            f64::INFINITY
        } else if key_column.is_unique {
            let missing: f64 = slots.skip(self.dominant_slots().end).map(|(rows, keys)| keys - rows).sum();
            1.0 + missing
                / (key_column.rows / if key_column.is_counted { key_column.extent.counted_share } else { 1.0 }).max(1.0)
        } else {
            let by_slots = slots.map(|(rows, keys)| rows * rows / keys.max(1.0)).sum::<f64>().max(1.0);
            // Where rows are stored by key, a sample makes every key that it meets look frequent.
            if key_column.extent.is_sampled() { 1.0 + hot_pairs / by_slots } else { pairs / by_slots }
        };
        misfit.max(1.0) as f32
    }
}
