//! DJPCD with rows: the sampled rows that pass a filter, scaled to the exact slot counts.

use super::groups::Drawn;
use super::position::Contributions;
use super::row_flags::Rows;
use super::vector::{Buffer, Vector};
use super::{Belief, Filter, Tally, TopK, draw, kernels};
use crate::bits::Bits;
use crate::synopsis::{Sample, Table};

/// From this many matching rows on, the luck of the draw follows from their number alone.
const CONVINCING_MATCHES: usize = 64;

/// A slot's sampled rows are believed as if this many average rows had been drawn beside them,
const PRIOR_ROWS: f32 = 0.3;
/// or enough to hold this many matches: rows without a match say little against a rare filter.
const PRIOR_MATCHES: f32 = 0.02;
/// The same for the keys that a join enters a bridging table by.
const INPUT_PRIOR_ROWS: f32 = 0.1;

pub struct SampleSelection<'a> {
    table: Table<'a>,
    sample: &'a Sample,
    /// `None` if every row passes.
    passing: Option<Bits>,
    matches: usize,
    /// The share of the sample's weight that passes.
    pub share: f64,
}

impl<'a> SampleSelection<'a> {
    pub fn new(table: Table<'a>, sample: &'a Sample, conditions: &[&Filter]) -> Self {
        let mut selection = Self { table, sample, passing: None, matches: sample.rows(), share: 1.0 };
        if conditions.is_empty() {
            return selection;
        }
        let mut flags = vec![1; sample.rows()];
        let rows = Rows { sample, arrays: table.arrays };
        (0..).zip(conditions).for_each(|(salt, filter)| rows.apply(filter, &mut flags, salt));
        let (matches, ticks) = kernels::weigh(&flags, selection.weights());
        if matches as usize != sample.rows() {
            selection.passing = Some(Bits::from_flags(&flags));
            selection.matches = matches as usize;
            selection.share = f64::from(ticks) / f64::from(sample.total_ticks);
        }
        selection
    }

    pub fn matches(&self) -> usize {
        self.matches
    }

    pub fn is_filtered(&self) -> bool {
        self.passing.is_some()
    }

    /// The rows that pass, as far as the sample can tell.
    pub fn belief(&self) -> Belief {
        let Some(passing) = &self.passing else { return Belief::exactly(self.table.rows) };
        let belief = self.on_blocks_read(passing);
        if self.table.block_rows == 0.0 {
            return belief;
        }
        // Rows that pass may be stored together. Then it is the blocks that were the draws.
        let rows_per_block = (self.sample.rows() as f64 * self.table.block_rows / self.table.rows).ceil() as usize;
        let (mut blocks, mut next_block) = (0, 0);
        for row in passing.iter() {
            if row >= next_block {
                (blocks, next_block) = (blocks + 1, row + rows_per_block);
            }
            if blocks == CONVINCING_MATCHES {
                return belief;
            }
        }
        let by_blocks = Belief::sampled(blocks as f64, belief.best / (blocks as f64).max(1.0));
        // A row that was fetched stands for itself, and is there for certain.
        let low = belief.low().min(by_blocks.low().max(self.matches as f64));
        Belief::between(low, belief.best, belief.high() + self.table.unread_rows())
    }

    fn on_blocks_read(&self, passing: &Bits) -> Belief {
        let (rows, matches) = (self.share * self.table.rows, self.matches as f64);
        let weight = self.weight();
        if weight <= 1.0 {
            return Belief::exactly(rows);
        } else if self.matches >= CONVINCING_MATCHES {
            let variance = (1.0 - self.share) * (1.0 / matches - 1.0 / rows).max(0.0);
            return Belief::of_variances(variance, variance) * rows;
        }
        let rows_per_tick = self.table.rows / f64::from(self.sample.total_ticks);
        let weights = passing.iter().map(|row| f64::from(self.weights()[row]) * rows_per_tick);
        // A row that was sure to be drawn stands for itself alone.
        let (sure, drawn): (Vec<f64>, Vec<f64>) = weights.partition(|&weight| weight < 1.5);
        let drawn = drawn.into_iter().collect::<Tally>().belief(weight - 1.0);
        let sure: f64 = sure.iter().sum();
        Belief::between((sure + drawn.low()).max(matches), rows, sure + drawn.high())
    }

    /// Each passing row's weight, times what its keys' slots hold in `inputs`. Of far more than
    /// `enough` such rows, only some are drawn.
    pub fn contributions(&self, inputs: &[(TopK<'a>, Vector<'a>)], enough: usize) -> Drawn {
        let share_matched = |(key, input): &(TopK<'a>, Vector<'a>)| {
            f64::from(kernels::count_matched(key.sampled, input)) / self.sample.rows() as f64
        };
        // The input that leaves fewest rows goes first, and spares the others most of their work.
        let mut shares: Vec<_> = inputs.iter().map(|input| (share_matched(input), input)).collect();
        shares.sort_by(|a, b| a.0.total_cmp(&b.0));
        let expected = shares.iter().fold(self.matches as f64, |rows, (share, _)| rows * share);
        let inputs: Vec<_> = shares.into_iter().map(|(_, input)| input).collect();
        let halvings = (expected as usize / enough).checked_ilog2().unwrap_or(0);
        match self.drawn(&inputs, halvings) {
            // The inputs exclude each other more than chance would.
            rows if halvings > 0 && rows.len() < enough / 4 => Drawn { rows: self.drawn(&inputs, 0), stride: 1.0 },
            rows => Drawn { rows, stride: f64::from(1 << halvings) },
        }
    }

    fn drawn(&self, inputs: &[&(TopK<'a>, Vector<'a>)], halvings: u32) -> Contributions {
        let mut rows = match &self.passing {
            Some(passing) => draw::thinned(passing, halvings),
            None if halvings > 0 => draw::thinned(&Bits::all(self.sample.rows()), halvings),
            None => (0..self.sample.rows() as u32).collect(),
        };
        for (key, input) in inputs {
            kernels::keep_matched(&mut rows, key.slots, input);
        }
        let weights = self.weights();
        let mut rows: Contributions = rows.into_iter().map(|row| (row, weights[row as usize].into())).collect();
        for (key, input) in inputs {
            let (slots, factors, unit) = (key.slots, &input[..], 1.0 / kernels::peak(input).max(f32::MIN_POSITIVE));
            rows.iter_mut().for_each(|(row, amount)| *amount *= factors[usize::from(slots[*row as usize])] * unit);
        }
        rows.retain(|&(_, amount)| amount > 0.0);
        rows
    }

    /// The passing rows in each slot of the key. Without a match, the shape of the rows that the
    /// sample does not speak for, as one row in all.
    pub fn by_slot(&self, key: TopK<'a>) -> Vector<'a> {
        let counts = key.counts;
        let Some(passing) = &self.passing else { return Vector::stored(counts, 1.0) };
        if self.matches == 0 {
            let unseen = self.unseen_rows(key);
            let total = kernels::sum(&unseen);
            return if total >= 1.0 {
                Vector::computed(unseen, 1.0 / total)
            } else {
                Vector::stored(counts, 1.0 / self.table.rows)
            };
        }
        let (slots, mut sums) = (key.slots, Buffer::zeroed(counts.len()));
        // Whichever is fewer is visited: the rows that pass, or those that fail.
        let failing = (2 * self.matches > self.sample.rows()).then(|| passing.complement());
        kernels::sum_ticks(
            bytemuck::cast_slice_mut(&mut sums),
            failing.as_ref().unwrap_or(passing),
            slots,
            self.weights(),
        );
        kernels::ticks_to_floats(&mut sums, failing.map(|_| key.ticks));
        self.to_rows(key, sums, self.share, 1.0)
    }

    /// Like [`Self::by_slot`], with each row multiplied by what its other keys' slots hold.
    pub fn by_slot_through(&self, key: TopK<'a>, inputs: &[(TopK<'a>, Vector<'a>)]) -> Vector<'a> {
        let inputs: Vec<_> =
            inputs.iter().map(|(key, input)| (key.slots, self.factors_per_tick(*key, input))).collect();
        let every_row = self.passing.is_none().then(|| Bits::all(self.sample.rows()));
        let rows = self.passing.as_ref().or(every_row.as_ref()).expect("one of the two is set");
        let receiving = [key.slots, self.weights()];
        let mut sums = Buffer::zeroed(key.counts.len());
        match inputs.iter().map(|(slots, factors)| (*slots, &factors[..])).collect::<Vec<_>>()[..] {
            [a] => kernels::sum_through(&mut sums, rows, receiving, [a]),
            [a, b] => kernels::sum_through(&mut sums, rows, receiving, [a, b]),
            [a, b, c] => kernels::sum_through(&mut sums, rows, receiving, [a, b, c]),
            [a, b, c, d] => kernels::sum_through(&mut sums, rows, receiving, [a, b, c, d]),
            _ => unreachable!("a pass has one to four inputs"),
        }
        let mean = kernels::sum(&sums) / f64::from(self.sample.total_ticks);
        self.to_rows(key, sums, mean, inputs.iter().map(|(_, factors)| factors.scale).product())
    }

    /// The table's rows for each sampled one.
    pub fn weight(&self) -> f64 {
        self.table.weight()
    }

    /// The passing share of the sample's weight, by the code of a column.
    pub fn by_code(&self, column: usize) -> Vec<f64> {
        let mut shares = vec![0.0; self.table.columns[column].codes()];
        let mut add = |row: usize| {
            let code = self.sample.codes[column].of_row(self.table.arrays, row);
            shares[code] += f64::from(self.weights()[row]) / f64::from(self.sample.total_ticks);
        };
        match &self.passing {
            Some(passing) => passing.iter().for_each(&mut add),
            None => (0..self.sample.rows()).for_each(&mut add),
        }
        shares
    }

    fn weights(&self) -> &'a [u16] {
        self.table.arrays.get(self.sample.weights)
    }

    fn unseen_rows(&self, key: TopK<'a>) -> Buffer {
        let counts = key.counts;
        let mut rows = Buffer::dirty(counts.len());
        kernels::unseen_rows(&mut rows, counts, key.sampled, INPUT_PRIOR_ROWS);
        rows
    }

    /// Corrects an input so that its sum over the sample equals its exact sum over the table: each
    /// slot's sampled rows are scaled to the rows they speak for, and the rest is spread over all.
    fn factors_per_tick(&self, key: TopK<'a>, input: &Vector<'a>) -> Vector<'a> {
        let mut factors = self.unseen_rows(key);
        let base = kernels::dot(&factors, input) / self.table.rows;
        let ticks_per_row = f64::from(self.sample.total_ticks) / self.table.rows;
        kernels::factors_per_tick(&mut factors, input, key.counts, key.ticks, ticks_per_row as f32, base as f32);
        Vector::computed(factors, input.scale)
    }

    fn to_rows(&self, key: TopK<'a>, mut sums: Buffer, prior: f64, scale: f64) -> Vector<'a> {
        let pool_rate = sums[key.pool] / (key.ticks[key.pool] as f32).max(1.0);
        kernels::to_rows(
            &mut sums,
            key.counts,
            key.ticks,
            key.sampled,
            PRIOR_ROWS.max(PRIOR_MATCHES * self.sample.rows() as f32 / self.matches as f32),
            prior as f32,
        );
        for (slot, _) in key.guessed.iter().enumerate().filter(|(_, guessed)| **guessed > 0.0) {
            sums[slot] = key.counts[slot] * pool_rate;
        }
        Vector::computed(sums, scale)
    }
}
