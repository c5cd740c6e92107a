//! Which slot each key of a domain has. The two methods differ here, and in little else.

use super::{Extent, KeyCounts, Options, containers, groups, need, shares};
use crate::bits::Bits;
use crate::format::{Blob, Writer};
use crate::key::{Bins, Key};
use crate::synopsis::{DomainDescription, KeyMap, LANES, MAX_SLOTS, Method};

/// Groups of background keys, for each bin that was asked for.
pub(super) const GROUPS_PER_BIN: usize = 5;
/// DJPCD follows this many of the top join paths of each template.
const PATHS_PER_TEMPLATE: usize = 1000;

/// A guess of the spare slots' keys counts if it is over this many times the keys that are known.
const TELLING_EXCESS: f32 = 1.5;

/// One column of a domain.
#[derive(Clone, Copy, Debug)]
pub struct Member {
    pub is_unique: bool,
    /// Whether the first pass counts its keys. If not, it is unique, and assumed to hold all the others'.
    pub is_counted: bool,
    /// Whether an index gave all of its keys, although its table is sampled. The next two are then the whole table's.
    pub is_listed: bool,
    /// Rows of the first pass whose key is not NULL.
    pub rows: f64,
    /// Rows of the first pass.
    pub table_rows: f64,
    pub extent: Extent,
}

impl Member {
    pub fn new(is_unique: bool, extent: Extent) -> Self {
        Self { is_unique, is_counted: true, is_listed: false, rows: 0.0, table_rows: 0.0, extent }
    }

    /// Whether the counts say nothing of which keys this unique column lacks.
    pub fn is_assumed_whole(&self) -> bool {
        self.is_unique && (self.extent.is_sampled() || !self.is_counted)
    }
}

pub struct Layout {
    pub method: Method,
    pub bins: Bins,
    pub top_k: usize,
    pub members: Vec<Member>,
    pub counts: KeyCounts,
    /// The number of keys in each slot.
    pub distinct: Vec<f32>,
    /// The paper's method: for each member, the slots of the keys in its own containers.
    pub containers: Vec<Bits>,
    /// The paper's method: the slots of the dominant join paths.
    pub paths: Vec<u16>,
    /// How the dominant keys print, filled in as rows show them. Empty if they need no labels.
    pub labels: Vec<Option<Vec<u8>>>,
    /// The default method: rows per key by slot, for the columns that rows are likely to meet.
    pub partners: Vec<Vec<f32>>,
    pub(super) dominant: Vec<Key>,
    pub(super) slot_of_entry: Vec<u16>,
    /// The first of the slots, one for each bin or one in all, that hold the keys without a better one.
    pub(super) first_bin_slot: usize,
    /// The most keys that a unique column turned out to have in each of those.
    pub(super) counted_keys: Vec<f32>,
    /// The most keys that a sampled column is guessed to have in each of those.
    pub(super) guessed_keys: Vec<f32>,
    /// Of a layout that was made earlier.
    pub(super) standing: Option<KeyMap>,
}

impl Layout {
    pub fn new(
        counts: KeyCounts,
        members: Vec<Member>,
        options: &Options,
        templates: &[Vec<usize>],
        labelled: bool,
        check_cancel: &dyn Fn(),
    ) -> Self {
        let usual_slots = need::usual_slots(options.bins, options);
        let (mut options, mut growth) = (*options, 1.0);
        if let Some(uniform_bins) = options.uniform_bins {
            let heavy_keys = need::heavy_keys(&counts, &members);
            growth = need::slot_growth(heavy_keys, &options);
            if heavy_keys == 0 {
                options.bins = uniform_bins;
            }
        }
        let options = &options;
        let mut landmarks: Vec<Key> =
            counts.keys().iter().step_by(counts.keys().len() / 100_000 + 1).copied().collect();
        landmarks.sort_unstable();
        let mut layout = Self {
            method: options.method,
            bins: Bins::spanning(&landmarks, options.bins),
            top_k: options.top_k,
            slot_of_entry: vec![0; counts.keys().len()],
            members,
            counts,
            distinct: Vec::new(),
            containers: Vec::new(),
            paths: Vec::new(),
            labels: Vec::new(),
            partners: Vec::new(),
            dominant: Vec::new(),
            first_bin_slot: 0,
            counted_keys: Vec::new(),
            guessed_keys: Vec::new(),
            standing: None,
        };
        match options.method {
            Method::Default => layout.assign_by_share(options, growth, usual_slots, check_cancel),
            Method::Paper => layout.assign_by_column(options, templates),
        }
        layout.labels = vec![None; if labelled { layout.dominant.len() } else { 0 }];
        layout
    }

    pub fn slots(&self) -> usize {
        self.distinct.len()
    }

    pub fn dominant_slots(&self) -> std::ops::Range<usize> {
        1..1 + self.dominant.len()
    }

    pub fn bin_slot(&self, bin: usize) -> usize {
        self.first_bin_slot + bin.min(self.counted_keys.len() - 1)
    }

    pub fn bin_of_dominant(&self, slot: usize) -> usize {
        self.bins.of(self.dominant[slot - 1])
    }

    /// The key's slot, and its entry in the counts if it has one.
    #[inline]
    pub fn locate(&self, key: Key) -> (usize, Option<usize>) {
        match self.counts.find(key) {
            Some(entry) => (self.slot_of_entry[entry].into(), Some(entry)),
            None => (self.slot_by_map(key), None),
        }
    }

    /// How many keys the entry stands for.
    pub fn keys_per_entry(&self, entry: usize) -> f32 {
        match (self.counts.is_frequent(entry), self.counts.is_hash_sampled(self.counts.keys()[entry])) {
            (true, _) => 1.0,
            (false, true) => self.counts.sampling_step() as f32,
            (false, false) => 0.0,
        }
    }

    /// Each member's rows by slot, as far as the first pass tells.
    pub fn approximate_rows(&self, member: usize) -> Vec<f32> {
        if !self.members[member].is_counted {
            let mut rows = self.distinct.clone();
            let unseen = (self.members[member].rows as f32 - rows.iter().sum::<f32>()).max(0.0);
            rows[self.spare_slots()].iter_mut().for_each(|rows| *rows += unseen / self.counted_keys.len() as f32);
            return rows;
        }
        let mut rows = vec![0.0; self.slots()];
        for (entry, &slot) in self.slot_of_entry.iter().enumerate() {
            rows[usize::from(slot)] += self.counts.of(entry)[member] as f32 * self.keys_per_entry(entry);
        }
        rows
    }

    /// Takes note of the keys that a column turned out to have in each slot.
    pub fn note_keys(&mut self, member: usize, keys: &[f32]) {
        let (member, spare) = (self.members[member], self.spare_slots());
        let raise = |all: &mut [f32]| {
            all.iter_mut().zip(&keys[spare.clone()]).for_each(|(all, in_member)| *all = all.max(*in_member))
        };
        if member.is_unique {
            raise(&mut self.counted_keys);
        } else if member.extent.is_sampled() {
            raise(&mut self.guessed_keys);
        }
        if member.is_assumed_whole() {
            raise(&mut self.distinct[spare.clone()]);
        }
    }

    /// Adds the keys that only the sampled columns can tell of. A unique column's count is better.
    pub fn add_unseen_keys(&mut self) {
        let spare = self.spare_slots();
        let keys = &mut self.distinct[spare];
        // A single slot's guess is too rough to tell.
        if self.guessed_keys.iter().sum::<f32>() > TELLING_EXCESS * keys.iter().sum::<f32>() {
            keys.iter_mut().zip(&self.guessed_keys).for_each(|(keys, guessed)| *keys = keys.max(*guessed));
        }
    }

    pub(super) fn spare_slots(&self) -> std::ops::Range<usize> {
        self.first_bin_slot..self.first_bin_slot + self.counted_keys.len()
    }

    pub fn seal(&self) -> Blob {
        // A count beats an estimate from sampled keys, unless the column plainly lacks many.
        let mut distinct = self.distinct.clone();
        for (keys, &counted) in distinct[self.first_bin_slot..].iter_mut().zip(&self.counted_keys) {
            let noise = 3.0 * (counted * self.counts.sampling_step() as f32).sqrt();
            if self.counts.sampling_step() > 1 && *keys <= counted + noise {
                *keys = counted;
            }
        }
        let mut arrays = Writer::default();
        let description = DomainDescription {
            method: self.method,
            bins: self.bins,
            dominant: arrays.push(&self.dominant),
            labels: arrays.push_strings(self.labels.iter().map(|label| label.as_deref().unwrap_or_default())),
            distinct: arrays.push(&distinct),
        };
        Blob::seal(&description, arrays)
    }

    /// Aligned containers, pooled over the bins, and background by degree. A domain with no more keys
    /// than `usual_slots` has a slot for each.
    fn assign_by_share(&mut self, options: &Options, growth: f64, usual_slots: usize, check_cancel: &dyn Fn()) {
        let bins = usize::from(options.bins);
        let rows: Vec<f64> = self.members.iter().map(|m| if m.is_assumed_whole() { 0.0 } else { m.rows }).collect();
        let scores = shares::key_scores(&self.counts, &rows);
        let grown = |slots: usize| (slots as f64 * growth) as usize;
        let most_groups = grown(bins * GROUPS_PER_BIN);
        let room = MAX_SLOTS - LANES - bins - most_groups;

        let mut background: Vec<u32> =
            (0..scores.len()).filter(|&e| self.counts.is_frequent(e)).map(|e| e as u32).collect();
        let mut wanted = grown(bins * options.top_k).min(room);
        if options.top_k > 0 && background.len() <= (wanted + most_groups).max(usual_slots).min(room + most_groups) {
            wanted = background.len();
        }
        let mut is_required = Bits::none(scores.len());
        if let Some(top_k) = self.k_for_epsilon(options) {
            let containers = containers::fill(&self.counts, &self.bins, top_k, room);
            containers.entries.iter().flatten().for_each(|&entry| is_required.insert(entry as usize));
            self.top_k = self.top_k.max(containers.top_k);
            wanted = wanted.max(is_required.count());
        }
        let rank = |&entry: &u32| {
            let entry = entry as usize;
            (std::cmp::Reverse((is_required.contains(entry), scores[entry].to_bits())), self.counts.keys()[entry])
        };
        if wanted < background.len() {
            background.select_nth_unstable_by_key(wanted, rank);
        }
        let mut dominant: Vec<u32> = background.drain(..wanted.min(background.len())).collect();
        background.sort_unstable();

        let columns = shares::largest(&rows, groups::MAX_COLUMNS);
        let mut groups = groups::by_degree(&self.counts, &background, &columns, &scores, most_groups, check_cancel);
        // A group of one key might as well say which.
        if options.top_k > 0 {
            dominant.extend(groups.extract_if(.., |group| group.len() == 1).flatten());
        }
        let is_whole =
            self.counts.sampling_step() == 1 && !self.members.iter().any(|member| member.extent.is_sampled());
        self.assign(dominant, &groups, if is_whole { 1 } else { bins });

        let repeating: Vec<f64> =
            self.members.iter().map(|member| if member.is_unique { 0.0 } else { member.rows }).collect();
        let per_key = |member| {
            self.approximate_rows(member).iter().zip(&self.distinct).map(|(rows, keys)| rows / keys.max(1.0)).collect()
        };
        self.partners = shares::largest(&repeating, shares::JOINED_COLUMNS).into_iter().map(per_key).collect();
    }

    /// The paper's containers, and one background slot for each bin.
    fn assign_by_column(&mut self, options: &Options, templates: &[Vec<usize>]) {
        let bins = usize::from(options.bins);
        let top_k = self.k_for_epsilon(options).unwrap_or(options.top_k);
        let containers = containers::fill(&self.counts, &self.bins, top_k, MAX_SLOTS - LANES - bins);
        self.top_k = containers.top_k;
        let mut dominant: Vec<u32> = containers.entries.concat();
        dominant.sort_unstable();
        dominant.dedup();
        self.assign(dominant.clone(), &[], bins);

        for entries in &containers.entries {
            let mut slots = Bits::none(self.slots());
            entries.iter().for_each(|&entry| slots.insert(self.slot_of_entry[entry as usize].into()));
            self.containers.push(slots);
        }
        // Without a workload, the longest template is the star join of all the domain's columns.
        let longest: Vec<usize> = (0..self.members.len()).collect();
        for template in templates.iter().filter(|template| template.len() > 1).chain([&longest]) {
            // A key that one table lacks can still dominate the joins without that table.
            let log_size = |&entry: &u32| -> f64 {
                template.iter().map(|&member| f64::from(self.counts.of(entry as usize)[member].max(1)).ln()).sum()
            };
            dominant.sort_by_cached_key(|entry| (std::cmp::Reverse(log_size(entry).to_bits()), *entry));
            self.paths
                .extend(dominant.iter().take(PATHS_PER_TEMPLATE).map(|&entry| self.slot_of_entry[entry as usize]));
        }
        self.paths.sort_unstable();
        self.paths.dedup();
    }

    fn k_for_epsilon(&self, options: &Options) -> Option<usize> {
        let repeating = (0..self.members.len()).filter(|&member| !self.members[member].is_unique);
        Some(containers::k_for_epsilon(&self.counts, repeating, &self.bins, options.epsilon?))
    }

    fn assign(&mut self, mut dominant: Vec<u32>, groups: &[Vec<u32>], bin_slots: usize) {
        dominant.sort_unstable_by_key(|&entry| self.counts.keys()[entry as usize]);
        self.dominant = dominant.iter().map(|&entry| self.counts.keys()[entry as usize]).collect();
        self.first_bin_slot = 1 + dominant.len() + groups.len();
        let own_slots = dominant.chunks(1).chain(groups.iter().map(Vec::as_slice));
        for (slot, entries) in (1..=u16::MAX).zip(own_slots) {
            entries.iter().for_each(|&entry| self.slot_of_entry[entry as usize] = slot);
        }
        (self.counted_keys, self.guessed_keys) = (vec![0.0; bin_slots], vec![0.0; bin_slots]);
        self.distinct = vec![0.0; (self.first_bin_slot + bin_slots).next_multiple_of(LANES)];
        for entry in 0..self.slot_of_entry.len() {
            if self.slot_of_entry[entry] == 0 {
                self.slot_of_entry[entry] = self.bin_slot(self.bins.of(self.counts.keys()[entry])) as u16;
            }
            self.distinct[usize::from(self.slot_of_entry[entry])] += self.keys_per_entry(entry);
            // Not every frequent key was caught. Those sampled by hash tell how many there are.
            let (key, step) = (self.counts.keys()[entry], self.counts.sampling_step());
            if step > 1 && self.counts.is_frequent(entry) {
                let slot = self.bin_slot(self.bins.of(key));
                self.distinct[slot] += if self.counts.is_hash_sampled(key) { step as f32 - 1.0 } else { -1.0 };
            }
        }
        self.distinct.iter_mut().for_each(|keys| *keys = keys.max(0.0));
    }
}
