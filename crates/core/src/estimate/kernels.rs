//! The loops that planning time is spent in. Each is compiled for several instruction sets, and
//! the processor's own is chosen at run time. No kernel fuses or reorders float operations, so
//! every processor gives the same estimates.

use crate::bits::{Bits, ones};
use crate::synopsis::LANES;

macro_rules! vectorized {
    ($($function:item)*) => {
        $(#[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+popcnt"))] $function)*
    };
}

/// The whole table's pass rate counts as this many sampled rows of a block.
const OVERALL_ROWS: f32 = 2.0;

vectorized! {
    /// Clears the flag of each row whose code is not between `low` and `low + span`.
    pub fn keep_narrow(flags: &mut [u8], codes: &[u8], low: u8, span: u8) {
        flags.iter_mut().zip(codes).for_each(|(flag, code)| *flag &= u8::from(code.wrapping_sub(low) <= span));
    }

    pub fn keep_wide(flags: &mut [u8], codes: &[u16], low: u16, span: u16) {
        flags.iter_mut().zip(codes).for_each(|(flag, code)| *flag &= u8::from(code.wrapping_sub(low) <= span));
    }

    /// The number of flagged rows, and the sum of their weights.
    pub fn weigh(flags: &[u8], weights: &[u16]) -> (u32, u32) {
        let (mut rows, mut ticks) = (0u32, 0u32);
        for (&flag, &weight) in flags.iter().zip(weights) {
            rows += u32::from(flag);
            ticks += u32::from(weight & 0u16.wrapping_sub(flag.into()));
        }
        (rows, ticks)
    }

    /// The sampled rows of the slots that have a factor.
    pub fn count_matched(sampled: &[u16], factors: &[f32]) -> u32 {
        sampled.iter().zip(factors).map(|(&rows, &factor)| u32::from(rows) * u32::from(factor > 0.0)).sum()
    }

    /// Keeps the rows whose slot has a factor. A branch for each row would be mispredicted.
    pub fn keep_matched(rows: &mut Vec<u32>, slots: &[u16], factors: &[f32]) {
        let mut kept = 0;
        for position in 0..rows.len() {
            let row = rows[position];
            rows[kept] = row;
            kept += usize::from(factors[usize::from(slots[row as usize])] > 0.0);
        }
        rows.truncate(kept);
    }

    /// Adds each row's weight to its slot.
    pub fn sum_ticks(sums: &mut [u32], rows: &Bits, slots: &[u16], weights: &[u16]) {
        let (slots, weights) = (Blocks::new(slots), Blocks::new(weights));
        for (i, &word) in rows.words().iter().enumerate() {
            let (slots, weights) = (slots.get(i), weights.get(i));
            for row in ones(word) {
                sums[usize::from(slots[row % 64])] += u32::from(weights[row % 64]);
            }
        }
    }

    /// Adds each row's weight, times the factors that its slots of other keys have, to its slot.
    pub fn sum_through<const N: usize>(sums: &mut [f32], rows: &Bits, slots_and_weights: [&[u16]; 2], through: [(&[u16], &[f32]); N]) {
        let (slots_and_weights, others) = (slots_and_weights.map(Blocks::new), through.map(|(slots, _)| Blocks::new(slots)));
        for (i, &word) in rows.words().iter().enumerate() {
            let ([slots, weights], others) = ([slots_and_weights[0].get(i), slots_and_weights[1].get(i)], others.each_ref().map(|slots| slots.get(i)));
            for row in ones(word) {
                let mut amount = f32::from(weights[row % 64]);
                for key in 0..N {
                    amount *= through[key].1[usize::from(others[key][row % 64])];
                }
                sums[usize::from(slots[row % 64])] += amount;
            }
        }
    }

    /// Turns the sampled weight that passed in each slot into rows of the table. The rows that the
    /// sample does not speak for pass as those of the neighbouring slots do, which hold similar
    /// keys, or at the rate `overall` where those have few sampled rows too.
    pub fn to_rows(passed: &mut [f32], counts: &[f32], ticks: &[u32], sampled: &[u16], prior_rows: f32, overall: f32) {
        let blocks = blocks(counts).iter().zip(blocks(ticks)).zip(blocks(sampled));
        for (passed, ((counts, ticks), sampled)) in passed.as_chunks_mut::<LANES>().0.iter_mut().zip(blocks) {
            let rows = sampled.iter().map(|&rows| u32::from(rows)).sum::<u32>() as f32;
            let nearby = sum_block(passed) / (ticks.iter().sum::<u32>() as f32).max(1.0);
            let prior = (nearby * rows + overall * OVERALL_ROWS) / (rows + OVERALL_ROWS);
            for slot in 0..LANES {
                let unseen = unseen(counts[slot], sampled[slot], prior_rows);
                passed[slot] = (counts[slot] - unseen) * (passed[slot] / (ticks[slot] as f32).max(1.0)) + unseen * prior;
            }
        }
    }

    /// Replaces each sum, which lies in `sums` as the bits of a whole number, by a float: itself,
    /// or what it leaves of `totals`.
    pub fn ticks_to_floats(sums: &mut [f32], totals: Option<&[u32]>) {
        match totals {
            None => sums.iter_mut().for_each(|sum| *sum = sum.to_bits() as f32),
            Some(totals) => {
                sums.iter_mut().zip(totals).for_each(|(sum, total)| *sum = total.wrapping_sub(sum.to_bits()) as f32);
            }
        }
    }

    /// The rows of each slot that the sample does not speak for.
    pub fn unseen_rows(out: &mut [f32], counts: &[f32], sampled: &[u16], prior_rows: f32) {
        for ((out, &count), &sampled) in out.iter_mut().zip(counts).zip(sampled) {
            *out = unseen(count, sampled, prior_rows);
        }
    }

    /// Replaces the unseen rows of each slot by the factor for one tick of its sampled weight.
    pub fn factors_per_tick(unseen: &mut [f32], factors: &[f32], counts: &[f32], ticks: &[u32], unit: f32, base: f32) {
        for (((unseen, factor), count), &ticks) in unseen.iter_mut().zip(factors).zip(counts).zip(ticks) {
            *unseen = factor * unit * ((count - *unseen) / (ticks as f32).max(1.0)) + base;
        }
    }

    /// The variance of each slot's passing rows, over their square. A fraction of a row is there or not,
    /// and each of the `sampled` rows stands for many that may differ from it.
    pub fn luck(out: &mut [f32], rows: &[f32], scale: f32, counts: &[f32], sampled: Option<&[u16]>) {
        out.iter_mut().zip(rows).for_each(|(out, rows)| *out = (1.0 - rows * scale).max(0.0));
        for (((out, rows), count), &sampled) in out.iter_mut().zip(rows).zip(counts).zip(sampled.unwrap_or_default()) {
            let (sampled, failing) = (f32::from(sampled), (count - rows * scale).max(0.0));
            *out += (count - sampled).max(0.0) * failing / ((sampled + 1.0) * count.max(1.0));
        }
        out.iter_mut().zip(rows).for_each(|(out, rows)| *out /= (rows * scale).max(1e-12));
    }

    pub fn multiply(amounts: &mut [f32], factors: &[f32]) {
        amounts.iter_mut().zip(factors).for_each(|(amount, factor)| *amount *= factor);
    }

    pub fn multiply_four(amounts: &mut [f32], factors: [&[f32]; 4]) {
        let [a, b, c, d] = factors;
        for ((((amount, a), b), c), d) in amounts.iter_mut().zip(a).zip(b).zip(c).zip(d) {
            *amount *= (a * b) * (c * d);
        }
    }

    /// JTKH's step: the rows per key of one more table, times those of the tables so far.
    pub fn per_key(out: &mut [f32], rows: &[f32], keys: &[f32], so_far: Option<&[f32]>) {
        let slots = out.iter_mut().zip(rows).zip(keys);
        match so_far {
            None => slots.for_each(|((out, rows), keys)| *out = rows / keys.max(1.0)),
            Some(so_far) => slots.zip(so_far).for_each(|(((out, rows), keys), so_far)| *out = rows / keys.max(1.0) * so_far),
        }
    }

    pub fn keep_larger(amounts: &mut [f32], others: &[f32]) {
        amounts.iter_mut().zip(others).for_each(|(amount, other)| *amount = f32::from_bits(amount.to_bits().max(other.to_bits())));
    }

    pub fn scale(amounts: &mut [f32], factor: f32) {
        amounts.iter_mut().for_each(|amount| *amount *= factor);
    }

    /// Floats that are not negative order as their bits do, and integer maxima vectorize.
    pub fn peak(amounts: &[f32]) -> f32 {
        f32::from_bits(amounts.iter().fold(0, |peak, amount| peak.max(amount.to_bits())))
    }

    pub fn sum(amounts: &[f32]) -> f64 {
        sum_lanes(amounts, amounts, |amount, _| amount)
    }

    pub fn dot(left: &[f32], right: &[f32]) -> f64 {
        sum_lanes(left, right, |left, right| left * right)
    }

    pub fn dot_squares(weights: &[f32], values: &[f32]) -> f64 {
        sum_lanes(weights, values, |weight, value| weight * value * value)
    }
}

/// A slot's sampled rows are believed as if `prior_rows` average rows had been drawn beside them.
#[inline(always)]
fn unseen(rows: f32, sampled: u16, prior_rows: f32) -> f32 {
    let sampled = f32::from(sampled);
    (rows - sampled).max(0.0) * (prior_rows / (sampled + prior_rows))
}

#[inline(always)]
fn blocks<T>(slots: &[T]) -> &[[T; LANES]] {
    slots.as_chunks().0
}

/// Adds halves to each other, which vectorizes as a running sum of floats would not.
#[inline(always)]
fn sum_block(block: &[f32; LANES]) -> f32 {
    let halves: [f32; 32] = std::array::from_fn(|i| block[i] + block[i + 32]);
    let quarters: [f32; 16] = std::array::from_fn(|i| halves[i] + halves[i + 16]);
    let eighths: [f32; 8] = std::array::from_fn(|i| quarters[i] + quarters[i + 8]);
    eighths.iter().sum()
}

#[inline(always)]
fn sum_lanes(left: &[f32], right: &[f32], term: impl Fn(f32, f32) -> f32) -> f64 {
    let mut sums = [0.0; LANES];
    for (left, right) in blocks(left).iter().zip(blocks(right)) {
        for lane in 0..LANES {
            sums[lane] += term(left[lane], right[lane]);
        }
    }
    sum_block(&sums).into()
}

/// An array by blocks of 64 rows, one for each word of a mask. Within a block, indexing needs no
/// bounds check.
struct Blocks<'a> {
    whole: &'a [[u16; 64]],
    last: [u16; 64],
}

impl<'a> Blocks<'a> {
    fn new(array: &'a [u16]) -> Self {
        let ((whole, rest), mut last) = (array.as_chunks(), [0; 64]);
        last[..rest.len()].copy_from_slice(rest);
        Self { whole, last }
    }

    #[inline(always)]
    fn get(&self, block: usize) -> &[u16; 64] {
        self.whole.get(block).unwrap_or(&self.last)
    }
}
