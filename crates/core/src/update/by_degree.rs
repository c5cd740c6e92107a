//! Updates a domain of the default method.
//!
//! A dominant key's counters are exact. Any other key that changed gets a new slot: its own if it
//! now ranks with the dominant keys, else one that it shares with keys of a like degree. If the
//! build saw the key, it takes the average rows of its old slot with it. Without a key map, that
//! slot is guessed.

use super::deltas::{Deltas, Member};
use super::slots::{Counts, Slots, scale_to, sum};
use super::{Standing, sampling};
use crate::build::{KeyCounts, groups, shares};
use crate::key::Key;
use crate::synopsis::{Domain, KeyMap, LANES, MAX_SLOTS, NULL_SLOT};

/// New groups, for each bin of the domain.
const GROUPS_PER_BIN: usize = 5;
/// Where every key had a slot of its own, this many more get one.
const MORE_PLACES: usize = 2000;

/// A key that changed and is not dominant.
struct Mover {
    entry: usize,
    /// How many keys it stands for.
    keys: f32,
    is_new: bool,
    /// The slot that it is taken to have had.
    source: Option<usize>,
}

struct Job<'a> {
    domain: Domain<'a>,
    members: &'a [Member<'a>],
    built: Vec<Counts>,
    deltas: Deltas,
    /// Where the build's padding starts.
    used: usize,
}

pub fn update(standing: Standing<'_>, members: &[Member<'_>], deltas: Deltas, check_cancel: &dyn Fn()) -> Slots {
    let Standing { domain, map, .. } = standing;
    let built: Vec<Counts> = members.iter().map(Counts::kept).collect();
    let is_used = |&slot: &usize| {
        domain.distinct()[slot] > 0.0 || members.iter().any(|member| member.table.counts(member.key)[slot] > 0.0)
    };
    let used = (0..domain.slots()).rfind(is_used).map_or(0, |last| last + 1).max(domain.dominant_slots().end);
    let used = used.max(map.map_or(0, |map| map.spare.end));
    let mut job = Job { domain, members, built, deltas, used };
    let mut movers = job.movers();
    match map {
        Some(map) => job.look_up_sources(&mut movers, map),
        None => job.guess_sources(&mut movers),
    }
    check_cancel();
    let (promoted, groups) = job.rank(&movers, check_cancel);
    job.finish(&movers, &promoted, &groups)
}

impl Job<'_> {
    fn movers(&mut self) -> Vec<Mover> {
        let (bins, deltas) = (self.domain.bins, &self.deltas);
        let is_in_range = |entry: usize| (bins.low..bins.start(bins.count.into())).contains(&deltas.keys[entry]);
        let referenced = Member::referenced(self.members);
        // After a TRUNCATE, the keys that come back are not new.
        let is_new = |entry: usize| match referenced {
            Some(column) if self.members[column].changes.kept_share > 0.0 => deltas.of(entry)[column] > 0.0,
            _ => !is_in_range(entry),
        };
        let mut movers: Vec<Mover> = (0..deltas.keys.len())
            .filter(|&entry| self.domain.slot_of_dominant(deltas.keys[entry]).is_none())
            .map(|entry| Mover { entry, keys: 1.0, is_new: is_new(entry), source: None })
            .collect();
        if let Some(column) = referenced.filter(|&column| !self.members[column].changes.is_exact) {
            let in_range: Vec<bool> = movers.iter().map(|mover| is_in_range(mover.entry)).collect();
            self.complete_sampled_keys(&mut movers, column, &in_range);
        }
        movers
    }

    /// A sample of the new keys misses most of those that other columns refer to. It does tell
    /// how many of them are new, and those get their one row.
    fn complete_sampled_keys(&mut self, movers: &mut [Mover], column: usize, in_range: &[bool]) {
        let is_referred_to = |rows: &[f32]| rows.iter().enumerate().any(|(i, &rows)| i != column && rows > 0.0);
        let (mut inserted, mut referred, mut unreferred) = ([0.0; 2], [0.0; 2], 0.0);
        for (mover, &in_range) in movers.iter().zip(in_range) {
            let rows = self.deltas.of(mover.entry);
            if is_referred_to(rows) {
                inserted[usize::from(in_range)] += f64::from(rows[column].max(0.0));
                referred[usize::from(in_range)] += 1.0;
            } else {
                unreferred += f64::from(rows[column].max(0.0));
            }
        }
        let has_new_range = inserted[0] > 0.0;
        let new_shares = [f64::from(u8::from(has_new_range)), inserted[1] / f64::max(referred[1], 1.0)];
        let given = new_shares[0] * referred[0] + new_shares[1].min(1.0) * referred[1];
        let factor = ((inserted[0] + inserted[1] + unreferred - given) / unreferred.max(1.0)).max(0.0) as f32;
        for (mover, &in_range) in movers.iter_mut().zip(in_range) {
            let draw = f64::from(sampling::draw(0, self.deltas.keys[mover.entry]));
            let rows = self.deltas.of_mut(mover.entry);
            if is_referred_to(rows) {
                mover.is_new = draw < new_shares[usize::from(in_range)];
                rows[column] = if mover.is_new { 1.0 } else { rows[column].min(0.0) };
            } else if rows[column] > 0.0 {
                rows[column] *= factor;
                (mover.keys, mover.is_new) = (rows[column], true);
            }
        }
    }

    fn look_up_sources(&self, movers: &mut [Mover], map: &KeyMap) {
        let mut left = self.domain.distinct().to_vec();
        for mover in movers.iter_mut().filter(|mover| mover.keys == 1.0) {
            let key = self.deltas.keys[mover.entry];
            let slot = map.group_of(key).or_else(|| (!mover.is_new).then(|| map.spare_slot(key, &self.domain.bins)));
            mover.source = slot.filter(|&slot| left[slot] >= 1.0).inspect(|&slot| left[slot] -= 1.0);
        }
    }

    /// A key with more rows is more likely to change, and to change by more. So the slots give up
    /// keys by their degree, and the keys that changed most come from the slots of highest degree.
    fn guess_sources(&self, movers: &mut [Mover]) {
        let keys = self.domain.distinct();
        let degree = |slot: usize| self.built.iter().map(|counts| counts.rows[slot]).sum::<f32>() / keys[slot];
        let mut sources: Vec<(usize, f64)> = (self.domain.dominant_slots().end..self.used)
            .filter(|&slot| keys[slot] >= 1.0)
            .map(|slot| (slot, f64::from(degree(slot).max(0.1))))
            .collect();
        sources.sort_by(|a, b| b.1.total_cmp(&a.1));
        let mut old: Vec<&mut Mover> = movers.iter_mut().filter(|mover| !mover.is_new).collect();
        old.sort_by_cached_key(|mover| {
            let change: f32 = self.deltas.of(mover.entry).iter().map(|rows| rows.abs()).sum();
            (std::cmp::Reverse(change.to_bits()), crate::key::mix(self.deltas.keys[mover.entry]))
        });

        let leaving =
            |&(slot, degree): &(usize, f64), rate: f64| f64::from(keys[slot].floor()) * -(-rate * degree).exp_m1();
        let (mut low, mut high) = (1e-15f64, 1e3);
        for _ in 0..40 {
            let rate = (low * high).sqrt();
            let is_enough = sources.iter().map(|source| leaving(source, rate)).sum::<f64>() >= old.len() as f64;
            *(if is_enough { &mut high } else { &mut low }) = rate;
        }
        let (mut waiting, mut owed) = (old.into_iter(), 0.5);
        for source in &sources {
            owed += leaving(source, high);
            waiting.by_ref().take(owed as usize).for_each(|mover| mover.source = Some(source.0));
            owed = owed.fract();
        }
    }

    /// What the key brings from its old slot to a column: rows, and its chance to have any.
    fn carried(&self, mover: &Mover, column: usize) -> (f32, f32) {
        mover.source.map_or((0.0, 0.0), |slot| {
            let (counts, keys) = (&self.built[column], self.domain.distinct()[slot]);
            (counts.rows[slot] / keys, counts.distinct[slot] / keys)
        })
    }

    fn bounded(&self, column: usize, rows: f32, keys: f32) -> f32 {
        rows.clamp(0.0, if self.members[column].is_unique() { keys } else { f32::MAX })
    }

    fn rows_of(&self, mover: &Mover, column: usize) -> f32 {
        self.bounded(column, self.carried(mover, column).0 + self.deltas.of(mover.entry)[column], mover.keys)
    }

    fn rows_of_dominant(&self, slot: usize, key: Key, column: usize) -> f32 {
        let delta = self.deltas.entries.get(&key).map_or(0.0, |&entry| self.deltas.of(entry as usize)[column]);
        self.bounded(column, self.built[column].rows[slot] + delta, 1.0)
    }

    fn dominant(&self) -> impl Iterator<Item = (usize, Key)> + '_ {
        (1..).zip(self.domain.arrays.get(self.domain.dominant).iter().copied())
    }

    /// The movers that get a slot of their own, and the groups of the others.
    fn rank(&self, movers: &[Mover], check_cancel: &dyn Fn()) -> (Vec<u32>, Vec<Vec<u32>>) {
        let columns = 0..self.members.len();
        let mut counts = KeyCounts::new(columns.len());
        for mover in movers {
            let per_key = |column| (self.rows_of(mover, column) / mover.keys.max(1.0)).round() as u32;
            counts.push(self.deltas.keys[mover.entry], columns.clone().map(per_key));
        }
        for (slot, key) in self.dominant() {
            counts.push(key, columns.clone().map(|column| self.rows_of_dominant(slot, key, column) as u32));
        }
        let rows: Vec<f64> = self.members.iter().map(|member| member.changes.rows_after(member.table.rows)).collect();
        let scores = shares::key_scores(&counts, &rows);

        let room = (MAX_SLOTS - LANES).saturating_sub(self.used);
        let most_groups = (usize::from(self.domain.bins.count) * GROUPS_PER_BIN).min(room.div_ceil(2));
        let has_background = self.used > self.domain.dominant_slots().end + 1;
        let places = self.domain.dominant.len() + if has_background { 0 } else { MORE_PLACES };
        let mut ranked: Vec<u32> = (0..scores.len() as u32).collect();
        ranked.sort_unstable_by_key(|&entry| (std::cmp::Reverse(scores[entry as usize].to_bits()), entry));
        let (mut promoted, mut rest) = (Vec::new(), Vec::new());
        for (place, &entry) in ranked.iter().enumerate() {
            let Some(mover) = movers.get(entry as usize) else { continue };
            let is_promoted = place < places && mover.keys == 1.0 && promoted.len() < room - most_groups;
            if is_promoted { &mut promoted } else { &mut rest }.push(entry);
        }
        if most_groups == 0 {
            return (promoted, Vec::new());
        }
        rest.sort_unstable();
        let largest = shares::largest(&rows, groups::MAX_COLUMNS);
        (promoted, groups::by_degree(&counts, &rest, &largest, &scores, most_groups, check_cancel))
    }

    fn finish(self, movers: &[Mover], promoted: &[u32], groups: &[Vec<u32>]) -> Slots {
        let key_of = |&mover: &u32| self.deltas.keys[movers[mover as usize].entry];
        let keys: Vec<Key> = promoted.iter().map(key_of).collect();
        let mut slots = Slots::with_promoted(self.domain, &keys, self.used, groups.len());
        // A domain that has no slot left keeps its new keys in its last one.
        let mut targets = vec![self.used + promoted.len() - 1; movers.len()];
        for mover in promoted {
            targets[*mover as usize] = slots.slot_of_dominant(key_of(mover)).expect("the key was promoted");
        }
        for (slot, group) in (self.used + promoted.len()..).zip(groups) {
            group.iter().for_each(|&mover| targets[mover as usize] = slot);
        }

        slots.departures = self.domain.distinct().iter().map(|&keys| (keys, Vec::new())).collect();
        for (mover, &target) in movers.iter().zip(&targets) {
            slots.distinct[target] += mover.keys;
            if let Some(source) = mover.source {
                let keys = &mut slots.distinct[usize::from(slots.renumbered[source])];
                *keys = (*keys - 1.0).max(0.0);
                slots.departures[source].1.push(target as u16);
            }
        }
        slots.columns = (0..self.members.len()).map(|column| self.column(column, &slots, movers, &targets)).collect();

        let repeating =
            |(member, counts): (&Member<'_>, &Counts)| if member.is_unique() { 0.0 } else { sum(&counts.rows[1..]) };
        let repeating: Vec<f64> = self.members.iter().zip(&slots.columns).map(repeating).collect();
        let per_key = |column: usize| {
            let mut rows: Vec<f32> = slots.columns[column]
                .rows
                .iter()
                .zip(&slots.distinct)
                .map(|(rows, keys)| rows / keys.max(1.0))
                .collect();
            rows[NULL_SLOT] = 0.0;
            rows
        };
        slots.partners = shares::largest(&repeating, shares::JOINED_COLUMNS).into_iter().map(per_key).collect();

        let mut slot_of_entry = vec![None; self.deltas.keys.len()];
        movers.iter().zip(targets).for_each(|(mover, target)| slot_of_entry[mover.entry] = Some(target));
        let mut changed = self.deltas.entries;
        for (&key, entry) in &mut changed {
            *entry = slot_of_entry[*entry as usize].or_else(|| slots.slot_of_dominant(key)).unwrap_or(NULL_SLOT) as u32;
        }
        Slots { changed, ..slots }
    }

    fn column(&self, column: usize, slots: &Slots, movers: &[Mover], targets: &[usize]) -> Counts {
        let member = &self.members[column];
        let mut counts = Counts::kept(member);
        for (slot, (keys, departed)) in slots.departures.iter().enumerate().filter(|(_, slot)| !slot.1.is_empty()) {
            let staying = (1.0 - departed.len() as f32 / keys).max(0.0);
            counts.rows[slot] *= staying;
            counts.distinct[slot] *= staying;
        }
        for (slot, key) in self.dominant() {
            counts.rows[slot] = self.rows_of_dominant(slot, key, column);
            counts.distinct[slot] = counts.rows[slot].min(1.0);
        }
        counts.rows[NULL_SLOT] = (counts.rows[NULL_SLOT] + self.deltas.nulls[column]).max(0.0);
        counts.renumber(&slots.renumbered, slots.distinct.len());

        let first_group = 1 + slots.dominant.len();
        for (mover, &target) in movers.iter().zip(targets) {
            let (rows, delta) = (self.rows_of(mover, column), self.deltas.of(mover.entry)[column]);
            let (_, held_before) = self.carried(mover, column);
            let held = if delta > 0.0 || target < first_group { mover.keys } else { held_before }.min(rows);
            counts.rows[target] += rows;
            counts.distinct[target] += held;
            if target >= first_group {
                let bin = slots.bins.of(self.deltas.keys[mover.entry]);
                counts.background_rows[bin] = (counts.background_rows[bin] + delta).max(0.0);
                counts.background_keys[bin] = (counts.background_keys[bin] + held - held_before).max(0.0);
            }
        }

        // A key that lost more rows than it was guessed to have took them from the others.
        let (exact, background) = counts.rows.split_at_mut(first_group);
        let total = member.changes.rows_after(member.table.rows) - sum(exact);
        let may_scale = !member.is_unique() || total <= sum(background);
        if may_scale && !member.changes.is_empty() {
            scale_to(background, total);
        }
        scale_to(&mut counts.background_rows, sum(background));
        counts.distinct.iter_mut().zip(&counts.rows).for_each(|(keys, rows)| *keys = keys.min(*rows));
        counts.background_keys.iter_mut().zip(&counts.background_rows).for_each(|(keys, rows)| *keys = keys.min(*rows));
        counts
    }
}
