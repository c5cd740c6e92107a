//! An estimate that knows how sure it is, and the one rule by which two of them become one.

use serde::{Deserialize, Serialize};
use std::array::from_fn;
use std::ops::{Add, Div, Mul};

/// The standard deviations to each end of a range that holds the truth nine times in ten.
const REACH: f64 = 1.645;
/// An end that is this many times from the best figure stands for 0, or for no limit.
const MOST_FACTOR: f64 = 1e6;
/// A source that saw nothing gives only a high end. Its best figure is this share of that.
const UNSEEN_SHARE: f64 = 0.05;
/// Figures within this factor of each other lead to much the same plans.
const WIDE: f64 = 3.0;
/// How sharply the trust in a second source ends where the two ranges stop overlapping.
const SHARPNESS: i32 = 6;

/// A number of rows, or a share of them. Errors multiply, so the doubt is about its logarithm.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Belief {
    pub best: f64,
    /// The variance of the logarithm, below and above `best`. Then the same without what is [`Self::borrowed`].
    variances: [f64; 4],
}

fn is_low(end: usize) -> bool {
    end.is_multiple_of(2)
}

fn variance(factor: f64) -> f64 {
    if factor > 1.0 { (factor.min(MOST_FACTOR).ln() / REACH).powi(2) } else { 0.0 }
}

fn factor(variance: f64) -> f64 {
    if variance > 0.0 { (REACH * variance.sqrt()).exp().min(MOST_FACTOR) } else { 1.0 }
}

impl Belief {
    pub const ONE: Self = Self::exactly(1.0);

    pub const fn exactly(best: f64) -> Self {
        Self { best, variances: [0.0; 4] }
    }

    pub fn within(best: f64, factor: f64) -> Self {
        Self { best, variances: [variance(factor); 4] }
    }

    /// `best` is 0 if the source saw nothing.
    pub fn between(low: f64, best: f64, high: f64) -> Self {
        Self::of_ends(best, [low, high, low, high])
    }

    fn of_ends(best: f64, ends: [f64; 4]) -> Self {
        let high = ends[1];
        let best = match best {
            _ if high.is_infinite() => best.max(1.0 / MOST_FACTOR),
            0.0 => high * UNSEEN_SHARE,
            _ => best.max(high / MOST_FACTOR),
        };
        let factor = |end: usize| if is_low(end) { best / ends[end].max(0.0) } else { ends[end] / best };
        Self { best, variances: from_fn(|end| variance(factor(end))) }
    }

    fn end(self, end: usize) -> f64 {
        if is_low(end) { self.best / factor(self.variances[end]) } else { self.best * factor(self.variances[end]) }
    }

    /// Says that the figure is PostgreSQL's. Its estimates rest on it too, and so cannot correct it.
    pub fn borrowed(self) -> Self {
        Self { variances: [self.variances[0], self.variances[1], 0.0, 0.0], ..self }
    }

    /// A factor of 1, with these variances of its logarithm below and above.
    pub const fn of_variances(below: f64, above: f64) -> Self {
        Self { best: 1.0, variances: [below, above, below, above] }
    }

    /// A selectivity of PostgreSQL's that nothing else confirms.
    pub fn guess(share: f64) -> Self {
        /// Conditions that let nothing pass are common, and PostgreSQL never says so.
        const MOST_TOO_HIGH: f64 = 1000.0;
        /// Its default for an equality is 1 in 200, where all rows may pass.
        const MOST_TOO_LOW: f64 = 200.0;
        Self::between(share / MOST_TOO_HIGH, share, (share * MOST_TOO_LOW).min(1.0)).borrowed()
    }

    /// From `hits` sampled rows that each stand for `weight`. The count need not be whole: that of
    /// unequal weights is [`Tally::hits`].
    pub fn sampled(hits: f64, weight: f64) -> Self {
        // The root of a count has a standard deviation of a half. No hit counts as half of one.
        let [low, high] = [hits.sqrt() - REACH / 2.0, (hits + 0.5).sqrt() + REACH / 2.0];
        Self::between(low.max(0.0).powi(2), if hits > 0.0 { hits } else { 0.5 }, high.powi(2)) * weight
    }

    pub fn low(self) -> f64 {
        self.end(0)
    }

    pub fn high(self) -> f64 {
        self.end(1)
    }

    /// The same doubt about a factor of 1.
    pub fn doubt(self) -> Self {
        Self { best: 1.0, ..self }
    }

    /// Whether its ends are more than a factor apart.
    pub fn spans(self, factor: f64) -> bool {
        self.high() > factor * self.low()
    }

    /// Whether rows at its two ends could need different plans. Less than one row is as good as one.
    pub fn is_wide(self) -> bool {
        self.high() > WIDE * self.low().max(1.0)
    }

    /// Passes the best figure and both ends through a function that only rises or only falls.
    pub fn map(self, function: impl Fn(f64) -> f64) -> Self {
        let [a, b, c, d] = from_fn(|end| function(self.end(end)));
        Self::of_ends(function(self.best), [a.min(b), a.max(b), c.min(d), c.max(d)])
    }

    pub fn at_least(self, bound: f64) -> Self {
        if self.low() < bound { self.map(|amount| amount.max(bound)) } else { self }
    }

    pub fn at_most(self, bound: f64) -> Self {
        if self.high() > bound { self.map(|amount| amount.min(bound)) } else { self }
    }

    /// With room for this many more that the source cannot have seen.
    pub fn or_more(self, unseen: f64) -> Self {
        let end = |end: usize| self.end(end) + if is_low(end) { 0.0 } else { unseen };
        if unseen > 0.0 { Self::of_ends(self.best, from_fn(end)) } else { self }
    }

    /// Like [`Self::or_more`], for rows that PostgreSQL has not seen either.
    pub fn or_more_unknown(self, unseen: f64) -> Self {
        let end = |end: usize| self.end(end) + if end == 1 { unseen } else { 0.0 };
        if unseen > 0.0 { Self::of_ends(self.best, from_fn(end)) } else { self }
    }

    /// With at least the doubt of another.
    pub fn no_surer_than(self, other: Self) -> Self {
        Self { variances: from_fn(|end| self.variances[end].max(other.variances[end])), ..self }
    }

    /// Whether the source only knows that there are at most so many.
    pub fn saw_none(self) -> bool {
        self.variances[0] >= variance(MOST_FACTOR / 2.0)
    }

    /// The one rule for two sources. Each has a say by its precision, as long as their ranges overlap.
    /// Where they do not, one is wrong, and that is taken to be `other`.
    pub fn combine(self, other: Self) -> Self {
        let gap = (other.best / self.best).ln();
        let facing = usize::from(gap > 0.0);
        let spread = self.variances[facing].max(0.0) + other.variances[1 - facing].max(0.0);
        if !gap.is_finite() || spread == 0.0 {
            return self;
        }
        let trust = 1.0 / (1.0 + (gap / (REACH * spread.sqrt())).powi(SHARPNESS));
        let say = |ours: f64, theirs: f64| if ours > 0.0 { trust * ours / (ours + theirs.max(0.0)) } else { 0.0 };
        Self {
            best: self.best * (gap * say(self.variances[facing], other.variances[1 - facing])).exp(),
            variances: from_fn(|end| self.variances[end] * (1.0 - say(self.variances[end], other.variances[end]))),
        }
    }

    /// Combines the best figure with PostgreSQL's. Its doubt is unknown, so the range stays as wide.
    pub fn toward(self, stock: f64) -> Self {
        let [.., below, above] = self.variances;
        let moved = (Self::of_variances(below, above) * self.best).combine(Self::within(stock, WIDE));
        Self::of_ends(moved.best, from_fn(|end| self.end(end)))
    }

    /// Whether the best figure is closer to `other` than to `before`.
    pub fn has_followed(self, other: f64, before: Self) -> bool {
        (self.best / other).ln().abs() < (self.best / before.best).ln().abs()
    }
}

/// Of independent errors.
impl Mul for Belief {
    type Output = Self;

    #[expect(clippy::suspicious_arithmetic_impl, reason = "the variances of logarithms add")]
    fn mul(self, other: Self) -> Self {
        Self { best: self.best * other.best, variances: from_fn(|end| self.variances[end] + other.variances[end]) }
    }
}

impl Mul<f64> for Belief {
    type Output = Self;

    fn mul(self, factor: f64) -> Self {
        Self { best: self.best * factor, ..self }
    }
}

/// Undoes a multiplication. The result may have less than no doubt, and then takes some from a product.
impl Div for Belief {
    type Output = Self;

    #[expect(clippy::suspicious_arithmetic_impl, reason = "the variances of logarithms add")]
    fn div(self, other: Self) -> Self {
        Self { best: self.best / other.best, variances: from_fn(|end| self.variances[end] - other.variances[end]) }
    }
}

/// Of errors that may all go the same way.
impl Add for Belief {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self::of_ends(self.best + other.best, from_fn(|end| self.end(end) + other.end(end)))
    }
}

impl std::iter::Product for Belief {
    fn product<I: Iterator<Item = Self>>(factors: I) -> Self {
        factors.fold(Self::ONE, Mul::mul)
    }
}

impl std::iter::Sum for Belief {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.reduce(Add::add).unwrap_or(Self::exactly(0.0))
    }
}

/// A sum of unequal sampled amounts, which knows how few of them it rests on.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub sum: f64,
    squares: f64,
}

impl Tally {
    pub fn add(&mut self, amount: f64) {
        self.sum += amount;
        self.squares += amount * amount;
    }

    /// The number of equal amounts that would tell as much.
    pub fn hits(self) -> f64 {
        if self.sum > 0.0 { self.sum * self.sum / self.squares } else { 0.0 }
    }

    /// `weight` is what a hit would have stood for, in case there was none.
    pub fn belief(self, weight: f64) -> Belief {
        Belief::sampled(self.hits(), if self.sum > 0.0 { self.squares / self.sum } else { weight })
    }
}

impl FromIterator<f64> for Tally {
    fn from_iter<I: IntoIterator<Item = f64>>(amounts: I) -> Self {
        let mut tally = Self::default();
        amounts.into_iter().for_each(|amount| tally.add(amount));
        tally
    }
}
