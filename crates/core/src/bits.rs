//! Sets of small numbers, as bits.

use serde::{Deserialize, Serialize};
use std::ops::Range;

/// The positions of the set bits, in ascending order.
#[inline(always)]
pub fn ones(mut word: u64) -> impl Iterator<Item = usize> + Clone {
    std::iter::from_fn(move || {
        let bit = (word != 0).then(|| word.trailing_zeros() as usize);
        word &= word.wrapping_sub(1);
        bit
    })
}

/// A set of the numbers below a fixed length.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bits {
    /// Bits past `len` are clear.
    words: Vec<u64>,
    len: usize,
}

impl Bits {
    pub fn none(len: usize) -> Self {
        Self { words: vec![0; len.div_ceil(64)], len }
    }

    pub fn all(len: usize) -> Self {
        Self::from_range(len, 0..len)
    }

    pub fn from_range(len: usize, range: Range<usize>) -> Self {
        let mut bits = Self::none(len);
        bits.insert_range(range);
        bits
    }

    pub fn from_fn(len: usize, mut contains: impl FnMut(usize) -> bool) -> Self {
        let mut bits = Self::none(len);
        (0..len).for_each(|i| bits.words[i / 64] |= u64::from(contains(i)) << (i % 64));
        bits
    }

    pub fn from_words(len: usize, words: &[u64]) -> Self {
        let mut bits = Self::all(len);
        bits.words.iter_mut().zip(words).for_each(|(word, given)| *word &= given);
        bits
    }

    /// From one byte for each number, which must be 0 or 1.
    pub fn from_flags(flags: &[u8]) -> Self {
        // The multiplication moves the low bit of each of eight bytes into the top byte.
        let pack = |bytes: &[u8; 8]| u64::from_le_bytes(*bytes).wrapping_mul(0x0102_0408_1020_4080) >> 56;
        let word = |flags: &[u8; 64]| {
            flags.as_chunks().0.iter().enumerate().fold(0, |word, (i, bytes)| word | pack(bytes) << (8 * i))
        };
        let (whole, rest) = flags.as_chunks();
        let mut words = Vec::with_capacity(whole.len() + 1);
        words.extend(whole.iter().map(word));
        if !rest.is_empty() {
            words.push(rest.iter().enumerate().fold(0, |word, (i, &flag)| word | u64::from(flag) << i));
        }
        Self { words, len: flags.len() }
    }

    pub fn universe(&self) -> usize {
        self.len
    }

    pub fn words(&self) -> &[u64] {
        &self.words
    }

    pub fn count(&self) -> usize {
        self.words.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn contains(&self, i: usize) -> bool {
        self.words.get(i / 64).is_some_and(|word| word >> (i % 64) & 1 == 1)
    }

    pub fn insert(&mut self, i: usize) {
        self.words[i / 64] |= 1 << (i % 64);
    }

    pub fn insert_range(&mut self, range: Range<usize>) {
        let (mut start, end) = (range.start, range.end.min(self.len));
        while start < end {
            let width = (64 - start % 64).min(end - start);
            self.words[start / 64] |= u64::MAX >> (64 - width) << (start % 64);
            start += width;
        }
    }

    pub fn intersect(&mut self, other: &Self) {
        self.words.iter_mut().zip(&other.words).for_each(|(word, other)| *word &= other);
    }

    pub fn unite(&mut self, other: &Self) {
        self.words.iter_mut().zip(&other.words).for_each(|(word, other)| *word |= other);
    }

    pub fn complement(&self) -> Self {
        let mut result = Self::all(self.len);
        result.words.iter_mut().zip(&self.words).for_each(|(word, excluded)| *word &= !excluded);
        result
    }

    pub fn iter(&self) -> impl Iterator<Item = usize> + '_ {
        self.words.iter().enumerate().flat_map(|(i, &word)| ones(word).map(move |bit| i * 64 + bit))
    }

    /// The maximal runs of members, in ascending order.
    pub fn ranges(&self) -> Vec<Range<usize>> {
        let mut edges = Vec::new();
        let mut carry = 0;
        for (i, &word) in self.words.iter().enumerate() {
            edges.extend(ones(word ^ (word << 1 | carry)).map(|bit| i * 64 + bit));
            carry = word >> 63;
        }
        edges.chunks(2).map(|pair| pair[0]..pair.get(1).copied().unwrap_or(self.len)).collect()
    }
}
