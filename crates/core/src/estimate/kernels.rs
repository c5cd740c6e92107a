//! The loops that planning time is spent in. Each is compiled for several instruction sets, and
//! the processor's own is chosen at run time. No kernel fuses or reorders float operations, so
//! every processor gives the same estimates.

use crate::bits::Bits;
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

    /// Adds each row's weight to its slot.
    pub fn sum_ticks(sums: &mut [u32], rows: &Bits, slots: &[u16], weights: &[u16]) {
        for_each_block(rows, [slots, weights], |[slots, weights], row| {
            sums[usize::from(slots[row])] += u32::from(weights[row]);
        });
    }

    /// Adds each row's weight, times a factor that another of its slots has, to its slot.
    pub fn sum_through(sums: &mut [f32], rows: &Bits, slots: &[u16], weights: &[u16], through: (&[u16], &[f32])) {
        let factors = through.1;
        for_each_block(rows, [slots, weights, through.0], |[slots, weights, other], row| {
            sums[usize::from(slots[row])] += f32::from(weights[row]) * factors[usize::from(other[row])];
        });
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

    pub fn multiply(out: &mut [f32], left: &[f32], right: &[f32]) {
        out.iter_mut().zip(left).zip(right).for_each(|((out, left), right)| *out = left * right);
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

/// Visits each of `rows` with its block of 64 in each array, where indexing needs no bounds check.
#[inline(always)]
fn for_each_block<const N: usize>(rows: &Bits, arrays: [&[u16]; N], mut visit: impl FnMut([&[u16; 64]; N], usize)) {
    let chunks = arrays.map(|array| array.as_chunks::<64>());
    let mut padded = [[0; 64]; N];
    for (padded, (_, rest)) in padded.iter_mut().zip(&chunks) {
        padded[..rest.len()].copy_from_slice(rest);
    }
    for (i, &word) in rows.words().iter().enumerate() {
        let blocks = std::array::from_fn(|n| chunks[n].0.get(i).unwrap_or(&padded[n]));
        let mut word = word;
        while word != 0 {
            visit(blocks, word.trailing_zeros() as usize % 64);
            word &= word - 1;
        }
    }
}
