//! Collects the pairs of two keys with the lowest hashes.

use super::KeySpec;
use crate::format::Writer;
use crate::key::{self, Key};
use crate::synopsis::PairSketch;
use hashbrown::HashMap;

pub const PAIRS: usize = 512;
/// Sketches grow with the square of a table's keys, so only its first few get them.
const KEYS: usize = 5;

pub struct PairCollector {
    keys: [usize; 2],
    limit: u32,
    rows: HashMap<u32, u32>,
}

impl PairCollector {
    /// Two tables must hash a pair in the same order: by domain, or both ways within one.
    pub fn for_keys(keys: &[KeySpec]) -> Vec<Self> {
        let sketched = 0..keys.len().min(KEYS);
        let pairs = sketched.clone().flat_map(|a| sketched.clone().map(move |b| [a, b]));
        let ordered = pairs.filter(|&[a, b]| a != b && keys[a].domain <= keys[b].domain);
        ordered.map(|keys| Self { keys, limit: u32::MAX, rows: HashMap::new() }).collect()
    }

    #[inline]
    pub fn add(&mut self, keys: &[Option<Key>]) {
        let [Some(first), Some(second)] = self.keys.map(|key| keys[key]) else { return };
        let hash = (key::combine(first, second) >> 32) as u32;
        if hash <= self.limit {
            let rows = self.rows.entry(hash).or_insert(0);
            *rows = rows.saturating_add(1);
            if self.rows.len() == 2 * PAIRS {
                self.trim();
            }
        }
    }

    pub fn finish(mut self, arrays: &mut Writer) -> PairSketch {
        let pairs = self.trim();
        PairSketch { keys: self.keys.map(|key| key as u8), limit: self.limit, pairs: arrays.push(&pairs) }
    }

    fn trim(&mut self) -> Vec<[u32; 2]> {
        let mut pairs: Vec<[u32; 2]> = self.rows.iter().map(|(&hash, &rows)| [hash, rows]).collect();
        pairs.sort_unstable();
        if let Some(first_dropped) = pairs.get(PAIRS) {
            self.limit = first_dropped[0] - 1;
            self.rows.retain(|&hash, _| hash <= self.limit);
            pairs.truncate(PAIRS);
        }
        pairs
    }
}
