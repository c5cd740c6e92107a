//! A filter column's dictionary, which is also its 1D histogram.
//!
//! Code 0 is NULL, and codes from 1 follow the column's order. An exact entry is one value. Any
//! other stands for a run of neighbouring values, and holds the run's median.

use super::{holds, holds_amounts};
use crate::bits::Bits;
use crate::format::{Arrays, Span, Strings};
use serde::{Deserialize, Serialize};

pub const NULL_CODE: usize = 0;

/// A value that is not NULL, in the form that the host gave it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Cell<'a> {
    Word(i64),
    Bytes(&'a [u8]),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Values {
    Words(Span<i64>),
    Bytes(Strings),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Column {
    /// The column's position among those that the build was given.
    pub source: u16,
    pub values: Values,
    /// For each code, the share of the table's rows that have it or a lower one.
    pub cumulative_share: Span<f32>,
    /// Whether those shares were counted over every row, rather than the sample.
    pub is_counted: bool,
    /// One bit for each code, set if it stands for a run.
    pub runs: Span<u64>,
}

impl Column {
    /// The number of codes, NULL's included.
    pub fn codes(&self) -> usize {
        self.cumulative_share.len()
    }

    pub fn value<'a>(&self, arrays: Arrays<'a>, code: usize) -> Option<Cell<'a>> {
        let index = code.checked_sub(1)?;
        match self.values {
            Values::Words(words) => arrays.get(words).get(index).copied().map(Cell::Word),
            Values::Bytes(strings) => arrays.try_string(strings, index).map(Cell::Bytes),
        }
    }

    /// The code of a value, in a column of words that ascend.
    pub fn code_of_word(&self, arrays: Arrays<'_>, word: i64) -> Option<usize> {
        let Values::Words(words) = self.values else { return None };
        arrays.get(words).binary_search(&word).ok().map(|index| index + 1)
    }

    pub fn runs(&self, arrays: Arrays<'_>) -> Bits {
        Bits::from_words(self.codes(), arrays.get(self.runs))
    }

    /// The share of the table's rows that have one of these codes.
    pub fn share(&self, arrays: Arrays<'_>, codes: &Bits) -> f64 {
        codes.ranges().into_iter().map(|range| self.share_of_range(arrays, range)).sum()
    }

    pub fn share_of_range(&self, arrays: Arrays<'_>, codes: std::ops::Range<usize>) -> f64 {
        let cumulative = arrays.get(self.cumulative_share);
        let below = |code: usize| code.checked_sub(1).map_or(0.0, |last| f64::from(cumulative[last]));
        (below(codes.end) - below(codes.start)).max(0.0)
    }

    pub(super) fn fits(&self, arrays: Arrays<'_>) -> bool {
        let values_fit = match self.values {
            Values::Words(words) => holds(arrays, words, self.codes().wrapping_sub(1), |_| true),
            Values::Bytes(strings) => strings.len() + 1 == self.codes() && arrays.holds(strings),
        };
        values_fit
            && self.codes() <= 1 << 16
            && holds_amounts(arrays, self.cumulative_share, self.codes())
            && holds(arrays, self.runs, self.codes().div_ceil(64), |_| true)
    }
}
