//! Join keys of any type as points on one number line.
//!
//! Whole numbers and dates keep their order; everything else is hashed. Stored state holds these
//! numbers, so changing a function here changes the format.

use serde::{Deserialize, Serialize};

pub type Key = u64;

#[inline]
pub fn from_ordinal(value: i64) -> Key {
    value as u64 ^ 1 << 63
}

pub fn to_ordinal(key: Key) -> i64 {
    (key ^ 1 << 63) as i64
}

#[inline]
pub fn from_bytes(bytes: &[u8]) -> Key {
    let (words, rest) = bytes.as_chunks();
    let tail = rest.iter().fold(0, |tail, &byte| tail << 8 | u64::from(byte));
    let body = words.iter().fold(bytes.len() as u64, |hash, word| combine(hash, u64::from_le_bytes(*word)));
    combine(body, tail)
}

/// The key of a composite, from the key of its leading parts and that of the next part.
#[inline]
pub fn combine(leading: Key, next: Key) -> Key {
    mix(mix(leading).wrapping_add(next))
}

/// Spreads a key over all 64 bits, one to one. The constants are SplitMix64's.
#[inline]
pub fn mix(key: Key) -> u64 {
    let x = key.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let x = (x ^ x >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let x = (x ^ x >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ x >> 31
}

/// Equi-width bins. Keys outside them count toward the first or last.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Bins {
    pub low: Key,
    pub width: u64,
    pub count: u16,
}

impl Bins {
    /// Bins over `sorted` keys, leaving out far outliers, which would crowd the rest into one bin.
    pub fn spanning(sorted: &[Key], count: u16) -> Self {
        let Some(last) = sorted.len().checked_sub(1) else { return Self { low: 0, width: 1, count } };
        let trim = if last < 4 { 0 } else { sorted.len().div_ceil(50) };
        let (inner_low, inner_high) = (sorted[trim], sorted[last - trim]);
        let reach = inner_high - inner_low;
        let low = sorted[sorted.partition_point(|&key| key < inner_low.saturating_sub(reach))];
        let high = sorted[sorted.partition_point(|&key| key <= inner_high.saturating_add(reach)) - 1];
        Self { low, width: ((high - low) / u64::from(count)).saturating_add(1), count }
    }

    #[inline]
    pub fn of(&self, key: Key) -> usize {
        (key.saturating_sub(self.low) / self.width).min(u64::from(self.count) - 1) as usize
    }

    pub fn start(&self, bin: usize) -> Key {
        self.low.saturating_add(self.width.saturating_mul(bin as u64))
    }
}
