//! How unusual a row's values are, by the rows seen so far. Filters often ask for rare values,
//! which a sample drawn for the joins alone would miss.

use super::{ColumnSpec, Detail, Row};

/// Values are counted by hash. A column with many more values than this fills all buckets evenly,
/// and so none of its values is rare.
const BUCKETS: usize = 256;
/// Until a column has this many rows, all of its values look rare.
const WARM_UP_ROWS: f32 = 20.0;

const MOST_CATEGORIES: f32 = 128.0;

struct Counts {
    /// The last is NULL's.
    buckets: [u32; BUCKETS + 1],
    used: f32,
    /// Those of the rows that were fetched, and stand for no others.
    fetched: [u32; BUCKETS + 1],
}

pub struct Rarity {
    /// Identifiers are left out: they are the keys' business.
    columns: Vec<usize>,
    counts: Vec<Counts>,
    fingerprints: Vec<Option<u64>>,
    rows: u64,
}

impl Rarity {
    pub fn new(specs: &[ColumnSpec]) -> Self {
        let columns: Vec<usize> = (0..specs.len()).filter(|&column| specs[column].detail != Detail::Coarse).collect();
        let counts = columns
            .iter()
            .map(|_| Counts { buckets: [0; BUCKETS + 1], used: 0.0, fetched: [0; BUCKETS + 1] })
            .collect();
        Self { fingerprints: vec![None; columns.len()], columns, counts, rows: 0 }
    }

    /// The number of buckets of each counted column.
    pub fn buckets(&self) -> impl Iterator<Item = usize> + use<> {
        std::iter::repeat_n(BUCKETS + 1, self.columns.len())
    }

    /// Where a column is among the counted ones.
    pub fn position(&self, column: usize) -> Option<usize> {
        self.columns.binary_search(&column).ok()
    }

    /// The rows in each bucket of each counted column, if it has few enough values for a bucket to
    /// be one value, or a few. `share` of the table was read.
    pub fn frequencies(&self, share: f32) -> impl Iterator<Item = Option<Vec<f32>>> + '_ {
        let rows = move |(&all, &fetched): (&u32, &u32)| (all - fetched) as f32 / share + fetched as f32;
        self.counts.iter().map(move |counts| {
            (counts.used <= MOST_CATEGORIES).then(|| counts.buckets.iter().zip(&counts.fetched).map(rows).collect())
        })
    }

    /// Marks the latest row, which had these buckets, as fetched.
    pub fn note_fetched(&mut self, buckets: &[u16]) {
        self.counts.iter_mut().zip(buckets).for_each(|(counts, &bucket)| counts.fetched[usize::from(bucket)] += 1);
    }

    /// For each column, how many times rarer than the average value the row's is; then their mean,
    /// which is about 1 for an average row.
    /// `buckets` takes the bucket of each counted column.
    #[inline]
    pub fn of_row(&mut self, row: &mut dyn Row, buckets: &mut [u16]) -> f32 {
        self.rows += 1;
        row.fingerprints(&self.columns, &mut self.fingerprints);
        let mut sum = 0.0;
        for ((counts, fingerprint), out) in self.counts.iter_mut().zip(&self.fingerprints).zip(buckets) {
            let bucket = fingerprint.map_or(BUCKETS, |bits| (bits.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as usize);
            *out = bucket as u16;
            let count = &mut counts.buckets[bucket];
            if *count == 0 {
                counts.used += 1.0;
            }
            *count = count.saturating_add(1);
            sum += 1.0 / ((*count as f32 + WARM_UP_ROWS) * counts.used);
        }
        sum * self.rows as f32 / self.columns.len().max(1) as f32
    }
}
