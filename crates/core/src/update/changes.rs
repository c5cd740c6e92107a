//! The keys of the rows that came to a table and left it, in bounded memory.
//!
//! Each row has a weight: 1 for an insert and -1 for a delete. Rows with the same keys merge, and
//! when that frees too little, light rows are sampled and the survivors made heavier.

use crate::format::Damage;
use crate::key::{self, Key};
use hashbrown::HashTable;

/// One table's changes take at most this many words: 16 MB.
pub const MOST_WORDS: usize = 1 << 21;
const HEADER_WORDS: usize = 5;
/// The first word of the stored form, plus the number of keys. A new form needs a new number.
const FORM: u64 = 0x544b_4801 << 32;

#[derive(Clone, Debug, PartialEq)]
pub struct Changes {
    keys: usize,
    /// For each row: its weight and a bit for each NULL key in one word, then its keys.
    words: Vec<u64>,
    /// The share of the earlier rows that no TRUNCATE has removed.
    pub kept_share: f64,
    pub inserted: f64,
    pub deleted: f64,
    /// Whether every row is listed with its own weight.
    pub is_exact: bool,
}

#[derive(Clone, Copy)]
pub struct ChangedRow<'a>(&'a [u64]);

impl ChangedRow<'_> {
    pub fn weight(self) -> f32 {
        f32::from_bits(self.0[0] as u32)
    }

    pub fn key(self, index: usize) -> Option<Key> {
        (self.0[0] >> (32 + index) & 1 == 0).then(|| self.0[1 + index])
    }
}

fn set_weight(head: &mut u64, weight: f32) {
    *head = *head >> 32 << 32 | u64::from(weight.to_bits());
}

impl Changes {
    pub fn new(keys: usize) -> Self {
        assert!(keys <= 32, "a word has room for 32 NULL bits");
        Self { keys, words: Vec::new(), kept_share: 1.0, inserted: 0.0, deleted: 0.0, is_exact: true }
    }

    pub fn keys(&self) -> usize {
        self.keys
    }

    pub fn words(&self) -> usize {
        self.words.len()
    }

    pub fn is_empty(&self) -> bool {
        self.inserted + self.deleted == 0.0 && self.kept_share == 1.0
    }

    /// The rows that a table has after these changes.
    pub fn rows_after(&self, rows_before: f64) -> f64 {
        (rows_before * self.kept_share + self.inserted - self.deleted).max(0.0)
    }

    pub fn rows(&self) -> impl ExactSizeIterator<Item = ChangedRow<'_>> + Clone {
        self.words.chunks_exact(self.keys + 1).map(ChangedRow)
    }

    pub fn insert(&mut self, keys: &[Option<Key>]) {
        self.inserted += 1.0;
        self.push(keys, 1.0);
    }

    pub fn delete(&mut self, keys: &[Option<Key>]) {
        self.deleted += 1.0;
        self.push(keys, -1.0);
    }

    /// Notes that all but `share` of the table's rows were removed, whichever they were.
    pub fn truncate(&mut self, share: f64) {
        if share <= 0.0 {
            *self = Self { kept_share: 0.0, ..Self::new(self.keys) };
        } else if share < 1.0 {
            self.kept_share *= share;
            self.scale(share);
        }
    }

    /// Makes each row stand for `factor` rows.
    pub fn scale(&mut self, factor: f64) {
        self.inserted *= factor;
        self.deleted *= factor;
        self.is_exact &= self.words.is_empty();
        for row in self.words.chunks_exact_mut(self.keys + 1) {
            let weight = ChangedRow(row).weight() * factor as f32;
            set_weight(&mut row[0], weight);
        }
    }

    /// Adds what happened after these changes.
    pub fn append(&mut self, later: &Self) {
        assert_eq!(self.keys, later.keys, "both are of one table");
        self.truncate(later.kept_share);
        self.inserted += later.inserted;
        self.deleted += later.deleted;
        self.is_exact &= later.is_exact;
        self.words.extend_from_slice(&later.words);
        self.stay_bounded();
    }

    /// Merges the rows that have the same keys, and drops those that cancel out.
    pub fn merge(&mut self) {
        let width = self.keys + 1;
        let hash = |row: &[u64]| row[1..].iter().fold(row[0] >> 32, |hash, &key| key::mix(hash ^ key));
        let is_same = |a: &[u64], b: &[u64]| a[0] >> 32 == b[0] >> 32 && a[1..] == b[1..];
        let mut starts: HashTable<u32> = HashTable::with_capacity(self.rows().len());
        let mut sums = vec![0.0f64; self.rows().len()];
        let row_at = |index: u32| &self.words[index as usize * width..][..width];
        for (index, row) in (0..).zip(self.words.chunks_exact(width)) {
            let entry = starts.entry(hash(row), |&other| is_same(row_at(other), row), |&other| hash(row_at(other)));
            sums[*entry.or_insert(index).get() as usize] += f64::from(ChangedRow(row).weight());
        }
        self.reweigh(|index, _| sums[index] as f32);
    }

    /// Leaves about `most_words`, or fewer. The weight of any set of rows keeps its expected value.
    pub fn shrink(&mut self, most_words: usize) {
        self.merge();
        if self.words.len() > most_words {
            let sizes: Vec<f32> = self.rows().map(|row| row.weight().abs()).collect();
            let least = super::sampling::threshold(&sizes, (most_words / (self.keys + 1)).max(1));
            let seed = key::mix((self.inserted + self.deleted).to_bits() ^ sizes.len() as u64);
            self.is_exact = false;
            self.reweigh(|index, weight| {
                let is_kept = super::sampling::draw(seed, index as u64) * least < weight.abs();
                if is_kept { weight.abs().max(least).copysign(weight) } else { 0.0 }
            });
        }
        self.words.shrink_to_fit();
    }

    pub fn encode(&self) -> Vec<u8> {
        self.encode_with(&self.words)
    }

    /// Encoded pieces of at most `most_bytes`, which give these changes when appended in order.
    pub fn encode_pieces(&self, most_bytes: usize) -> impl Iterator<Item = Vec<u8>> {
        let width = self.keys + 1;
        let mut pieces = self.words.chunks(((most_bytes / 8).saturating_sub(HEADER_WORDS) / width).max(1) * width);
        let first = self.encode_with(pieces.next().unwrap_or_default());
        let blank = Self::new(self.keys);
        [first].into_iter().chain(pieces.map(move |words| blank.encode_with(words)))
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Damage> {
        let (words, rest) = bytes.as_chunks();
        let (header, words) = words.split_first_chunk::<HEADER_WORDS>().ok_or(Damage::Malformed)?;
        let [form, kept_share, inserted, deleted, is_exact] = header.map(u64::from_le_bytes);
        let [kept_share, inserted, deleted] = [kept_share, inserted, deleted].map(f64::from_bits);
        let keys = form.checked_sub(FORM).filter(|&keys| keys <= 32).ok_or(Damage::NotState)? as usize;
        let words = words.iter().copied().map(u64::from_le_bytes).collect();
        let changes = Self { keys, words, kept_share, inserted, deleted, is_exact: is_exact != 0 };
        let fits = rest.is_empty()
            && changes.words.len().is_multiple_of(keys + 1)
            && (0.0..=1.0).contains(&kept_share)
            && [inserted, deleted].iter().all(|rows| (0.0..1e15).contains(rows))
            && changes.rows().all(|row| row.weight().abs() < 1e15);
        if fits { Ok(changes) } else { Err(Damage::Malformed) }
    }

    fn encode_with(&self, words: &[u64]) -> Vec<u8> {
        let [kept_share, inserted, deleted] = [self.kept_share, self.inserted, self.deleted].map(f64::to_bits);
        let header = [FORM + self.keys as u64, kept_share, inserted, deleted, self.is_exact.into()];
        header.iter().chain(words).flat_map(|word| word.to_le_bytes()).collect()
    }

    fn push(&mut self, keys: &[Option<Key>], weight: f32) {
        assert_eq!(keys.len(), self.keys, "a row has each of the table's keys");
        let nulls = keys.iter().rev().fold(0, |nulls, key| nulls << 1 | u64::from(key.is_none()));
        self.words.push(nulls << 32 | u64::from(weight.to_bits()));
        self.words.extend(keys.iter().map(|key| key.unwrap_or(0)));
        self.stay_bounded();
    }

    fn stay_bounded(&mut self) {
        if self.words.len() > MOST_WORDS - self.keys - 1 {
            self.shrink(MOST_WORDS / 3 * 2);
        }
    }

    /// Gives each row a new weight, from its position and its old one. Rows of no weight go.
    fn reweigh(&mut self, weight_of: impl Fn(usize, f32) -> f32) {
        let (width, mut kept) = (self.keys + 1, 0);
        for index in 0..self.words.len() / width {
            let weight = weight_of(index, ChangedRow(&self.words[index * width..]).weight());
            if weight != 0.0 {
                self.words.copy_within(index * width..(index + 1) * width, kept);
                set_weight(&mut self.words[kept], weight);
                kept += width;
            }
        }
        self.words.truncate(kept);
    }
}
