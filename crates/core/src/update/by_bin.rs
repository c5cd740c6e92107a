//! Updates a domain of the paper's method: a key in a container moves its counter, and any other
//! moves NV and NDV of its bin. Beyond the paper, a key that outgrows its bin enters the container.

use super::deltas::{Deltas, Member};
use super::slots::{Counts, Slots};
use crate::key::Key;
use crate::synopsis::{Domain, LANES, MAX_SLOTS, NULL_SLOT};

/// A key enters a container only with more than this many times its bin's average rows.
const STANDING_OUT: f32 = 2.0;

pub fn update(domain: Domain<'_>, members: &[Member<'_>], deltas: &Deltas) -> Slots {
    let bins = usize::from(domain.bins.count);
    let used = domain.dominant_slots().end + bins;
    let room = (MAX_SLOTS - LANES).saturating_sub(used) / members.len().max(1);
    let entering: Vec<Vec<Key>> =
        members.iter().enumerate().map(|(column, member)| entering(domain, member, deltas, column, room)).collect();
    let mut promoted: Vec<Key> = entering.concat();
    promoted.retain(|&key| domain.slot_of_dominant(key).is_none());
    promoted.sort_unstable();
    promoted.dedup();

    let mut slots = Slots::with_promoted(domain, &promoted, used, 0);
    let first_bin = 1 + slots.dominant.len();
    let referenced = Member::referenced(members);
    let is_new = |entry: usize| match referenced {
        Some(column) => deltas.of(entry)[column] > 0.0,
        None => !(domain.bins.low..domain.bins.start(bins)).contains(&deltas.keys[entry]),
    };
    let new_keys = (0..deltas.keys.len()).filter(|&entry| is_new(entry)).map(|entry| deltas.keys[entry]);
    for key in new_keys.filter(|&key| domain.slot_of_dominant(key).is_none()) {
        slots.distinct[first_bin + domain.bins.of(key)] += 1.0;
    }
    slots.distinct[1..first_bin].fill(1.0);
    for &key in &promoted {
        let keys = &mut slots.distinct[first_bin + domain.bins.of(key)];
        *keys = (*keys - 1.0).max(0.0);
    }

    for (column, member) in members.iter().enumerate() {
        let mut counts = Counts::kept(member);
        counts.renumber(&slots.renumbered, slots.distinct.len());
        counts.rows[NULL_SLOT] = (counts.rows[NULL_SLOT] + deltas.nulls[column]).max(0.0);
        let built = Counts::kept(member);
        for (entry, &key) in deltas.keys.iter().enumerate() {
            let (delta, bin) = (deltas.of(entry)[column], domain.bins.of(key));
            let average = built.background_rows[bin] / built.background_keys[bin].max(1.0);
            // The chance that the column had the key among its background.
            let keys_in_bin = domain.distinct()[domain.dominant_slots().end + bin];
            let had = if is_new(entry) { 0.0 } else { (built.background_keys[bin] / keys_in_bin.max(1.0)).min(1.0) };
            let (rows, keys) = match slots.slot_of_dominant(key) {
                Some(slot) if counts.distinct[slot] > 0.0 => {
                    counts.rows[slot] = (counts.rows[slot] + delta).max(0.0);
                    continue;
                }
                Some(slot) if entering[column].binary_search(&key).is_ok() => {
                    (counts.rows[slot], counts.distinct[slot]) = (had * average + delta, 1.0);
                    (-had * average, -had)
                }
                _ if delta > 0.0 => (delta, 1.0 - had),
                _ => (delta, (delta / average.max(1.0)).max(-1.0)),
            };
            counts.background_rows[bin] += rows;
            counts.background_keys[bin] += keys;
        }
        for bin in 0..bins {
            let rows = counts.background_rows[bin].max(0.0);
            let keys = if member.is_unique() { rows } else { counts.background_keys[bin].max(1.0).min(rows) };
            (counts.background_rows[bin], counts.background_keys[bin]) = (rows, keys);
            (counts.rows[first_bin + bin], counts.distinct[first_bin + bin]) = (rows, keys);
        }
        // BAC stands in for the keys that only other columns' containers hold.
        for (slot, &key) in (1..).zip(&slots.dominant).filter(|&(slot, _)| counts.distinct[slot] == 0.0) {
            let bin = domain.bins.of(key);
            counts.rows[slot] = counts.background_rows[bin] / counts.background_keys[bin].max(1.0);
        }
        slots.columns.push(counts);
    }
    slots
}

/// The keys that gained more rows in a column than the least of their bin's container has, in key
/// order. The containers at most double.
fn entering(domain: Domain<'_>, member: &Member<'_>, deltas: &Deltas, column: usize, room: usize) -> Vec<Key> {
    if member.is_unique() {
        return Vec::new();
    }
    let counts = Counts::kept(member);
    let mut least = vec![None; domain.bins.count.into()];
    let mut held = 0;
    for (slot, &key) in (1..).zip(domain.arrays.get(domain.dominant)).filter(|&(slot, _)| counts.distinct[slot] > 0.0) {
        let least = &mut least[domain.bins.of(key)];
        *least = Some(counts.rows[slot].min(least.unwrap_or(f32::MAX)));
        held += 1;
    }
    let stands_out = |&(key, gain): &(Key, f32)| {
        let bin = domain.bins.of(key);
        let average = (counts.background_rows[bin] / counts.background_keys[bin].max(1.0)).max(1.0);
        gain > least[bin].unwrap_or(0.0).max(STANDING_OUT * average)
            && domain.slot_of_dominant(key).is_none_or(|slot| counts.distinct[slot] == 0.0)
    };
    let gains = deltas.keys.iter().enumerate().map(|(entry, &key)| (key, deltas.of(entry)[column]));
    let mut candidates: Vec<(Key, f32)> = gains.filter(stands_out).collect();
    candidates.sort_by(|a, b| b.1.total_cmp(&a.1));
    let most = room.min(held.max(domain.dominant.len()));
    let mut keys: Vec<Key> = candidates.into_iter().take(most).map(|(key, _)| key).collect();
    keys.sort_unstable();
    keys
}
