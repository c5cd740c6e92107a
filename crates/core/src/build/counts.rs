//! How often each key of a domain occurs in each of its columns, in bounded memory.
//!
//! Counts are exact until memory runs out. From then on two kinds of key are kept: one in `step`,
//! chosen by hash, which speaks for all rare keys; and those with at least `step` rows, found by
//! sample-and-hold. Their counts only decide slots. The second pass counts each slot exactly.

use crate::key::{self, Key};
use hashbrown::HashTable;
use std::cell::Cell;

/// Beside its counts: the key, its age, the hash table and the layout's working arrays.
const OVERHEAD_PER_KEY: usize = 56;
const BITS_PER_KEY: usize = 16;
const MOST_RECENT: usize = 1 << 20;

pub struct KeyCounts {
    columns: usize,
    /// What a row of each column counts for, when a key's rows decide whether it is kept.
    weights: Vec<u64>,
    index: HashTable<u32>,
    /// The entry last found for each value of a key's low bits. Ids that are close together are
    /// close together here too, which the hash table undoes at a cache miss for each row.
    recent: Vec<Cell<u32>>,
    /// A bit for each value of a key's low bits, set if some key has it. It is small enough for the
    /// cache, and spares most absent keys the search.
    present: Vec<u64>,
    keys: Vec<Key>,
    /// `columns` counts for each key.
    counts: Vec<u32>,
    /// NaN where no row told.
    ages: Vec<f32>,
    step: u64,
    rows_seen: u64,
}

impl KeyCounts {
    pub fn new(columns: usize) -> Self {
        Self::weighted(vec![1; columns])
    }

    /// `weights` are powers of two.
    pub fn weighted(weights: Vec<u64>) -> Self {
        Self {
            columns: weights.len(),
            weights,
            index: HashTable::new(),
            recent: vec![Cell::new(0)],
            present: vec![0],
            keys: Vec::new(),
            counts: Vec::new(),
            ages: Vec::new(),
            step: 1,
            rows_seen: 0,
        }
    }

    /// Counts one row, and returns the bytes of memory that it took.
    #[inline]
    pub fn add(&mut self, key: Key, column: usize, age: Option<f32>) -> usize {
        self.rows_seen += 1;
        let (entry, bytes) = match self.find(key) {
            Some(entry) => (entry, 0),
            None if self.is_hash_sampled(key) || key::mix(self.rows_seen) & (self.step - 1) < self.weights[column] => {
                (self.insert(key), self.bytes_per_key())
            }
            None => return 0,
        };
        let count = &mut self.counts[entry * self.columns + column];
        *count = count.saturating_add(1);
        if let Some(age) = age {
            self.ages[entry] = age;
        }
        bytes
    }

    /// Enters a key that is not there yet, with its count in each column.
    pub fn push(&mut self, key: Key, counts: impl IntoIterator<Item = u32>) {
        let entry = self.insert(key);
        self.counts[entry * self.columns..].iter_mut().zip(counts).for_each(|(stored, count)| *stored = count);
    }

    /// Forgets what was counted in a column.
    pub fn clear(&mut self, column: usize) {
        self.counts.iter_mut().skip(column).step_by(self.columns).for_each(|count| *count = 0);
    }

    /// Forgets a third or more of the keys.
    pub fn shrink(&mut self) {
        let target = self.keys.len() * 2 / 3;
        let is_kept = |this: &Self, entry: usize| this.is_frequent(entry) || this.is_hash_sampled(this.keys[entry]);
        while self.step < 1 << 62 && (0..self.keys.len()).filter(|&entry| is_kept(self, entry)).count() > target {
            self.step *= 2;
        }
        let mut kept = 0;
        self.index.clear();
        for entry in 0..self.keys.len() {
            if is_kept(self, entry) {
                self.keys[kept] = self.keys[entry];
                self.ages[kept] = self.ages[entry];
                self.counts.copy_within(entry * self.columns..(entry + 1) * self.columns, kept * self.columns);
                self.add_to_index(kept);
                kept += 1;
            }
        }
        release(&mut self.keys, kept);
        release(&mut self.ages, kept);
        release(&mut self.counts, kept * self.columns);
        self.mark_all();
    }

    #[inline]
    pub fn find(&self, key: Key) -> Option<usize> {
        if self.present[(key >> 6) as usize & (self.present.len() - 1)] & 1 << (key & 63) == 0 {
            return None;
        }
        let recent = &self.recent[key as usize & (self.recent.len() - 1)];
        if self.keys.get(recent.get() as usize) != Some(&key) {
            recent.set(*self.index.find(key::mix(key), |&entry| self.keys[entry as usize] == key)?);
        }
        Some(recent.get() as usize)
    }

    pub fn keys(&self) -> &[Key] {
        &self.keys
    }

    pub fn columns(&self) -> usize {
        self.columns
    }

    pub fn of(&self, entry: usize) -> &[u32] {
        &self.counts[entry * self.columns..][..self.columns]
    }

    pub fn age(&self, entry: usize) -> Option<f32> {
        Some(self.ages[entry]).filter(|age| !age.is_nan())
    }

    /// 1 while every key is kept.
    pub fn sampling_step(&self) -> u64 {
        self.step
    }

    /// Whether the key is kept for its own sake, rather than to speak for the rare keys.
    pub fn is_frequent(&self, entry: usize) -> bool {
        let weighted = |(&count, weight): (&u32, &u64)| u64::from(count) * weight;
        self.step == 1 || self.of(entry).iter().zip(&self.weights).map(weighted).sum::<u64>() >= self.step
    }

    pub fn is_hash_sampled(&self, key: Key) -> bool {
        // A hash of its own, or the kept keys would crowd into a few buckets of the index.
        self.step == 1 || key::mix(!key) & (self.step - 1) == 0
    }

    pub fn bytes(&self) -> usize {
        self.keys.len() * self.bytes_per_key()
    }

    fn bytes_per_key(&self) -> usize {
        self.columns * size_of::<u32>() + OVERHEAD_PER_KEY
    }

    fn insert(&mut self, key: Key) -> usize {
        self.keys.push(key);
        if self.keys.len() * 4 > self.recent.len() && self.recent.len() < MOST_RECENT {
            self.recent.extend_from_within(..);
        }
        self.recent[key as usize & (self.recent.len() - 1)].set(self.keys.len() as u32 - 1);
        if self.keys.len() * BITS_PER_KEY > self.present.len() * 64 {
            self.mark_all();
        }
        mark(&mut self.present, key);
        self.ages.push(f32::NAN);
        self.counts.resize(self.counts.len() + self.columns, 0);
        self.add_to_index(self.keys.len() - 1);
        self.keys.len() - 1
    }

    fn mark_all(&mut self) {
        self.present = vec![0; (self.keys.len() * BITS_PER_KEY).div_ceil(64).next_power_of_two()];
        self.keys.iter().for_each(|&key| mark(&mut self.present, key));
    }

    fn add_to_index(&mut self, entry: usize) {
        self.index
            .insert_unique(key::mix(self.keys[entry]), entry as u32, |&entry| key::mix(self.keys[entry as usize]));
    }
}

fn mark(present: &mut [u64], key: Key) {
    present[(key >> 6) as usize & (present.len() - 1)] |= 1 << (key & 63);
}

fn release<T>(array: &mut Vec<T>, len: usize) {
    array.truncate(len);
    array.shrink_to_fit();
}
