//! Runs a filter on the sampled rows, with one byte for each row.

use super::{Filter, kernels};
use crate::bits::Bits;
use crate::format::Arrays;
use crate::key;
use crate::synopsis::{Codes, NULL_SLOT, Sample};

/// A vectorized range test is about this many times faster than a table lookup for each row.
const MOST_RANGE_TESTS: usize = 6;

#[derive(Clone, Copy)]
pub struct Rows<'a> {
    pub sample: &'a Sample,
    pub arrays: Arrays<'a>,
}

impl Rows<'_> {
    /// Clears the flags of the rows that fail. `salt` tells apart the filters of one table.
    pub fn apply(self, filter: &Filter, flags: &mut [u8], salt: u64) {
        let slots = |key: usize| self.sample.keys[key].slots;
        match filter {
            Filter::Codes { column, codes } => self.keep_codes(self.sample.codes[*column], codes, flags),
            Filter::Slots { key, slots: passing } => self.keep_codes(Codes::Wide(slots(*key)), passing, flags),
            Filter::SameSlot(a, b) => {
                let (a, b) = (self.arrays.get(slots(*a)), self.arrays.get(slots(*b)));
                keep(flags, |row| a[row] == b[row] && usize::from(a[row]) != NULL_SLOT);
            }
            Filter::Pairs { left, right, passing } => {
                let (left, right) = (self.widened(*left), self.widened(*right));
                keep(flags, |row| {
                    let passing = &passing[usize::from(left[row])];
                    u32::from(right[row]).wrapping_sub(passing.start) < passing.end.saturating_sub(passing.start)
                });
            }
            Filter::Rows(rows) => keep(flags, |row| rows.contains(row)),
            Filter::Share(share, inner) => {
                // Only a share that is under an OR gets here. It picks arbitrary rows, evenly.
                let (limit, step) = ((share * f64::from(u32::MAX)) as u32, key::mix(salt) as u32 | 1);
                keep(flags, |row| (row as u32 + 1).wrapping_mul(0x9e37_79b9).wrapping_add(step) <= limit);
                self.apply(inner, flags, key::mix(salt));
            }
            Filter::All(filters) => {
                (0..).zip(filters).for_each(|(i, filter)| self.apply(filter, flags, key::combine(salt, i)));
            }
            Filter::Any(filters) => {
                keep_any(flags, filters.len(), |i, flags| self.apply(&filters[i], flags, key::combine(salt, i as u64)));
            }
        }
    }

    fn keep_codes(self, codes: Codes, passing: &Bits, flags: &mut [u8]) {
        let ranges = passing.ranges();
        let keep_range = |i: usize, flags: &mut [u8]| {
            let (low, span) = (ranges[i].start, ranges[i].len() - 1);
            match codes {
                Codes::Narrow(_) if low > 255 => flags.fill(0),
                Codes::Narrow(codes) => {
                    kernels::keep_narrow(flags, self.arrays.get(codes), low as u8, span.min(255 - low) as u8)
                }
                Codes::Wide(codes) => kernels::keep_wide(flags, self.arrays.get(codes), low as u16, span as u16),
            }
        };
        if ranges.len() <= MOST_RANGE_TESTS {
            return keep_any(flags, ranges.len(), keep_range);
        }
        let passes: Vec<u8> = (0..passing.universe()).map(|code| passing.contains(code).into()).collect();
        match codes {
            Codes::Narrow(codes) => look_up(flags, self.arrays.get(codes), &passes),
            Codes::Wide(codes) => look_up(flags, self.arrays.get(codes), &passes),
        }
    }

    fn widened(self, column: usize) -> Vec<u16> {
        match self.sample.codes[column] {
            Codes::Narrow(codes) => self.arrays.get(codes).iter().map(|&code| code.into()).collect(),
            Codes::Wide(codes) => self.arrays.get(codes).to_vec(),
        }
    }
}

fn keep(flags: &mut [u8], passes: impl Fn(usize) -> bool) {
    flags.iter_mut().enumerate().for_each(|(row, flag)| *flag &= u8::from(passes(row)));
}

fn look_up<T: Copy + Into<usize>>(flags: &mut [u8], codes: &[T], passes: &[u8]) {
    flags.iter_mut().zip(codes).for_each(|(flag, &code)| *flag &= passes[code.into()]);
}

/// Keeps the rows that pass at least one of several tests.
fn keep_any(flags: &mut [u8], tests: usize, apply: impl Fn(usize, &mut [u8])) {
    if tests == 1 {
        return apply(0, flags);
    }
    let before = flags.to_vec();
    let mut attempt = before.clone();
    flags.fill(0);
    for test in 0..tests {
        attempt.copy_from_slice(&before);
        apply(test, &mut attempt);
        flags.iter_mut().zip(&attempt).for_each(|(flag, passed)| *flag |= passed);
    }
}
