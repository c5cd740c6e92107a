//! A sample of the pairs of two keys that occur in a table, for joins on both keys at once.
//!
//! Every table keeps the pairs with the lowest hashes, so two tables keep the same pairs.

use super::holds;
use crate::estimate::{Belief, Tally};
use crate::format::{Arrays, Span};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PairSketch {
    pub keys: [u8; 2],
    /// Every pair that hashes to this or less is listed.
    pub limit: u32,
    /// Hash and number of rows, by hash.
    pub pairs: Span<[u32; 2]>,
}

impl PairSketch {
    /// The size of the join of two tables on both keys.
    pub fn join_rows(&self, arrays: Arrays<'_>, other: &Self, other_arrays: Arrays<'_>) -> Belief {
        let others = other_arrays.get(other.pairs);
        let partner_rows = |hash| others.binary_search_by_key(&hash, |pair| pair[0]).map_or(0, |i| others[i][1]);
        let matches: Tally = arrays
            .get(self.pairs)
            .iter()
            .map(|&[hash, rows]| f64::from(rows) * f64::from(partner_rows(hash)))
            .collect();
        let covered = (f64::from(self.limit.min(other.limit)) + 1.0) / 2f64.powi(32);
        if covered < 1.0 { matches.belief(1.0) * (1.0 / covered) } else { Belief::exactly(matches.sum) }
    }

    pub(super) fn fits(&self, arrays: Arrays<'_>) -> bool {
        holds(arrays, self.pairs, self.pairs.len(), |_| true)
    }
}
