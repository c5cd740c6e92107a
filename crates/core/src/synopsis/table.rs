//! A table's synopsis: a top-k histogram for each key, and what relates the keys to its filters.

use super::{Column, Domain, Histograms, LANES, PairSketch, Sample, holds_amounts};
use crate::format::{Arrays, Description, Span, Synopsis};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TableDescription {
    pub rows: f64,
    /// The rows that one sampled block stands for, or 0 if every block was read. It is not stored
    /// here: the host sets it from its origin.
    #[serde(skip)]
    pub block_rows: f64,
    pub keys: Vec<KeyColumn>,
    pub columns: Vec<Column>,
    pub body: Body,
    pub pair_sketches: Vec<PairSketch>,
    /// The host's own record of where the synopsis came from.
    pub origin: Vec<u8>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Body {
    Sample(Sample),
    Histograms(Histograms),
}

/// The top-k histogram of one key of one table, as vectors over its domain's slots.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeyColumn {
    pub domain: u32,
    pub is_unique: bool,
    /// Rows in each slot.
    pub counts: Span<f32>,
    /// Keys in each slot that this column holds. Under the paper's method, a dominant key outside
    /// the column's own container has 0 here, and its bin's BAC in `counts`.
    pub distinct: Span<f32>,
    /// NV and NDV: each bin's rows and keys outside the container.
    pub background_rows: Span<f32>,
    pub background_keys: Span<f32>,
}

pub type Table<'a> = Synopsis<'a, TableDescription>;

impl<'a> Table<'a> {
    pub fn counts(self, key: usize) -> &'a [f32] {
        self.arrays.get(self.keys[key].counts)
    }

    pub fn distinct(self, key: usize) -> &'a [f32] {
        self.arrays.get(self.keys[key].distinct)
    }

    /// The share of the rows that an average background key has.
    pub fn background_share(self, key: usize) -> f64 {
        let sum = |span| self.arrays.get(span).iter().copied().map(f64::from).sum::<f64>();
        let [rows, keys] = [self.keys[key].background_rows, self.keys[key].background_keys].map(sum);
        (rows / keys.max(1.0)).max(1.0) / self.rows.max(1.0)
    }

    /// The table's rows for each sampled one.
    pub fn weight(self) -> f64 {
        self.sample().map_or(1.0, |sample| self.rows / sample.rows() as f64)
    }

    /// This many rows that are stored together may lie between the blocks that the build read.
    pub fn unread_rows(self) -> f64 {
        2.0 * self.block_rows
    }

    pub fn sample(self) -> Option<&'a Sample> {
        if let Body::Sample(sample) = &self.description.body { Some(sample) } else { None }
    }

    /// The sampled rows: first some of the lightest, which were drawn for their share of the joins,
    /// and then the rest in an order that is spread evenly over the table.
    pub fn rows_by_importance(self) -> impl Iterator<Item = usize> + 'a {
        const FIRST: usize = 1024;
        /// A prime above any sample's size, so that its multiples visit every row once.
        const STRIDE: usize = 2_654_435_761;
        let weights = self.sample().map_or(&[][..], |sample| self.arrays.get(sample.weights));
        let limit = if weights.len() > FIRST { *weights.to_vec().select_nth_unstable(FIRST).1 } else { 0 };
        let spread = (0..weights.len()).map(|i| i * STRIDE % weights.len());
        spread.clone().filter(move |&row| weights[row] < limit).chain(spread.filter(move |&row| weights[row] >= limit))
    }

    /// Whether the key's vectors line up with the domain's.
    pub fn lines_up(self, key: usize, domain: Domain<'_>) -> bool {
        let key = &self.keys[key];
        key.counts.len() == domain.slots() && key.background_rows.len() == usize::from(domain.bins.count)
    }

    /// The slots and rows of the keys in the column's containers, in key order.
    pub fn top_keys(self, key: usize, domain: Domain<'_>) -> impl Iterator<Item = (usize, f32)> + 'a {
        let (counts, distinct) = (self.counts(key), self.distinct(key));
        domain.dominant_slots().filter(|&slot| distinct[slot] > 0.0).map(|slot| (slot, counts[slot]))
    }

    /// The paper's error guarantee: the root of the number of bins in use, times the largest share
    /// of a bin that is background. A unique key's background is exact.
    pub fn error_bound(self, key: usize, domain: Domain<'_>) -> f64 {
        if self.keys[key].is_unique {
            return 0.0;
        }
        let background = self.arrays.get(self.keys[key].background_rows);
        let mut rows: Vec<f64> = background.iter().map(|&rows| rows.into()).collect();
        for (slot, count) in self.top_keys(key, domain) {
            rows[domain.key_of(slot).map_or(0, |key| domain.bins.of(key))] += f64::from(count);
        }
        let shares =
            rows.iter().zip(background).filter(|(rows, _)| **rows > 0.0).map(|(rows, &rest)| f64::from(rest) / rows);
        (shares.clone().count() as f64).sqrt() * shares.fold(0.0, f64::max)
    }
}

impl Description for TableDescription {
    fn fits(&self, arrays: Arrays<'_>) -> bool {
        let key_fits = |key: &KeyColumn| {
            let (slots, bins) = (key.counts.len(), key.background_rows.len());
            slots > 0
                && slots.is_multiple_of(LANES)
                && [
                    (key.counts, slots),
                    (key.distinct, slots),
                    (key.background_rows, bins),
                    (key.background_keys, bins),
                ]
                .into_iter()
                .all(|(span, len)| holds_amounts(arrays, span, len))
        };
        (0.0..1e18).contains(&self.rows)
            && self.keys.iter().all(key_fits)
            && self.columns.iter().all(|column| column.fits(arrays))
            && self.pair_sketches.iter().all(|sketch| sketch.fits(arrays))
            && match &self.body {
                Body::Sample(sample) => sample.fits(self, arrays),
                Body::Histograms(histograms) => histograms.fits(self, arrays),
            }
    }
}
