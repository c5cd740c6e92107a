//! Counts changes into the slots that stand, which leaves the domain's other tables alone.

use super::Standing;
use super::deltas::{Deltas, Member};
use super::slots::{Counts, Slots, scale_to, sum};
use crate::key::{self, Key};
use crate::synopsis::NULL_SLOT;

/// A background key has become hot if it gains this many rows, this share of its table, and as
/// many as the average key of its slot has.
const LEAST_HOT_ROWS: f32 = 16.0;
const LEAST_HOT_SHARE: f32 = 0.001;
/// Keys that came after the layout get slots by their degree once they gain this share of a table.
const MOST_NEW_SHARE: f32 = 0.05;

/// The key's slot, and whether the key came after the layout.
fn locate(Standing { domain, map, .. }: Standing<'_>, used: usize, key: Key) -> (usize, bool) {
    match (domain.slot_of_dominant(key).or_else(|| map?.group_of(key)), map) {
        (Some(slot), _) => (slot, false),
        (None, Some(map)) => (map.spare_slot(key, &domain.bins), map.is_new(key, &domain.bins)),
        // Without a map, any background slot is as good a guess as another.
        (None, None) => {
            let first = domain.dominant_slots().end;
            let slot = first + key::mix(key) as usize % used.saturating_sub(first).max(1);
            let is_in_range = (domain.bins.low..domain.bins.start(domain.bins.count.into())).contains(&key);
            (slot.min(domain.slots() - 1), used <= first || !is_in_range)
        }
    }
}

fn used_slots(standing: Standing<'_>) -> usize {
    standing.domain.distinct().iter().rposition(|&keys| keys > 0.0).map_or(0, |last| last + 1)
}

pub fn has_shifted(standing: Standing<'_>, member: Member<'_>) -> bool {
    let (domain, deltas, used) = (standing.domain, Deltas::new(&[member], &|| ()), used_slots(standing));
    let (counts, rows) = (member.table.counts(member.key), (member.table.rows * member.changes.kept_share) as f32);
    let mut new_rows = 0.0;
    for (entry, &key) in deltas.keys.iter().enumerate().filter(|(_, key)| domain.slot_of_dominant(**key).is_none()) {
        let ((slot, is_new), gain) = (locate(standing, used, key), deltas.of(entry)[0]);
        let average = if is_new { 0.0 } else { counts[slot] / domain.distinct()[slot].max(1.0) };
        if !member.is_unique() && gain >= LEAST_HOT_ROWS.max(LEAST_HOT_SHARE * rows).max(average) {
            return true;
        }
        new_rows += if is_new { gain } else { 0.0 };
    }
    new_rows > LEAST_HOT_ROWS.max(MOST_NEW_SHARE * rows)
}

pub fn update(standing: Standing<'_>, members: &[Member<'_>], deltas: Deltas) -> Slots {
    let (domain, used) = (standing.domain, used_slots(standing));
    let places: Vec<(usize, bool)> = deltas.keys.iter().map(|&key| locate(standing, used, key)).collect();
    let first_group = domain.dominant_slots().end;
    let mut slots = Slots::with_promoted(domain, &[], domain.slots(), 0);
    slots.departures = domain.distinct().iter().map(|&keys| (keys, Vec::new())).collect();
    slots.partners = standing.map.map(|map| map.partners.clone()).unwrap_or_default();
    for (column, member) in members.iter().enumerate() {
        let mut counts = Counts::kept(member);
        if !member.changes.is_empty() {
            counts.rows[NULL_SLOT] += deltas.nulls[column];
            for (entry, &(slot, is_new)) in places.iter().enumerate() {
                let (delta, bin) = (deltas.of(entry)[column], domain.bins.of(deltas.keys[entry]));
                // The chance that the column had the key.
                let had = (counts.distinct[slot] / domain.distinct()[slot].max(1.0)).min(1.0);
                let keys = match delta {
                    _ if member.is_unique() => delta,
                    0.0.. => delta.min(1.0) * if is_new { 1.0 } else { 1.0 - had },
                    _ => (delta * counts.distinct[slot] / counts.rows[slot].max(1.0)).max(-1.0),
                };
                counts.rows[slot] += delta;
                counts.distinct[slot] += keys;
                if slot >= first_group {
                    counts.background_rows[bin] = (counts.background_rows[bin] + delta).max(0.0);
                    counts.background_keys[bin] = (counts.background_keys[bin] + keys).max(0.0);
                }
            }
            settle(&mut counts, member, first_group);
            // Only a unique column knows that its keys are new. Others refer to the same ones again.
            for (slot, keys) in slots.distinct.iter_mut().enumerate().skip(first_group) {
                *keys =
                    keys.max(if member.is_unique() { counts.distinct[slot] } else { counts.distinct[slot].min(1.0) });
                counts.distinct[slot] = counts.distinct[slot].min(*keys);
            }
        }
        slots.columns.push(counts);
    }
    slots.changed = deltas.entries;
    slots.changed.values_mut().for_each(|entry| *entry = places[*entry as usize].0 as u32);
    slots
}

/// Makes the counts agree with each other and with the table's rows.
fn settle(counts: &mut Counts, member: &Member<'_>, first_group: usize) {
    counts.rows.iter_mut().for_each(|rows| *rows = rows.max(0.0));
    let (exact, background) = counts.rows.split_at_mut(first_group);
    if member.is_unique() {
        exact[1..].iter_mut().for_each(|rows| *rows = rows.min(1.0));
    }
    // A slot that lost more rows than it had took them from the others.
    scale_to(background, (member.changes.rows_after(member.table.rows) - sum(exact)).min(sum(background)));
    scale_to(&mut counts.background_rows, sum(background));
    for (slot, (keys, &rows)) in counts.distinct.iter_mut().zip(&counts.rows).enumerate().skip(1) {
        *keys = if slot < first_group { 1.0 } else { keys.max(1.0) }.min(rows);
    }
    counts.background_keys.iter_mut().zip(&counts.background_rows).for_each(|(keys, rows)| *keys = keys.min(*rows));
}
