//! The one rule by which two kinds of evidence become one figure.
//!
//! A source answers with a [`Range`]. The figure in force, which at first is the host's, stands
//! unless the range rules it out.

/// How many standard deviations a range reaches, on the scale where a count's deviation is a half.
const REACH: f64 = 1.25;
/// Figures within this factor lead to much the same plans, so the finer of them can be taken.
const AGREEMENT: f64 = 2.0;
/// A range is wide when its ends differ by more than this factor.
const WIDE: f64 = 3.0;

/// What a source knows of a number of rows, or of a share of them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Range {
    pub low: f64,
    /// 0 if the source saw nothing, and so can only give a bound.
    pub best: f64,
    pub high: f64,
}

/// The kind of evidence that decided an estimate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    Statistics,
    Synopsis,
    Probe,
}

impl Range {
    pub const fn exactly(amount: f64) -> Self {
        Self { low: amount, best: amount, high: amount }
    }

    /// From `hits` sampled rows that each stand for `weight`. The count need not be whole: that of
    /// unequal weights is [`Tally::hits`].
    pub fn sampled(hits: f64, weight: f64) -> Self {
        let low = (hits.sqrt() - REACH).max(0.0).powi(2);
        Self { low: low * weight, best: hits * weight, high: ((hits + 0.5).sqrt() + REACH).powi(2) * weight }
    }

    pub fn scaled(self, factor: f64) -> Self {
        Self { low: self.low * factor, best: self.best * factor, high: self.high * factor }
    }

    /// With room for this many more that the source cannot have seen.
    pub fn or_more(self, unseen: f64) -> Self {
        Self { high: self.high + unseen, ..self }
    }

    /// Of rows, where less than one is as good as one.
    pub fn is_wide(self) -> bool {
        self.high > WIDE * self.low.max(1.0)
    }

    /// Like [`Self::weigh`], against a figure that is as fine as this source's, and so stands
    /// wherever the range allows. Never 0.
    pub fn overrule(self, standing: f64) -> f64 {
        const NEXT_TO_NONE: f64 = 0.5;
        if (self.low..=self.high).contains(&standing) {
            // Finding nothing still counts against a figure by which something should have been found.
            let expected_hits = if self.best > 0.0 { 0.0 } else { standing / self.high * Self::sampled(0.0, 1.0).high };
            standing / expected_hits.max(1.0).sqrt()
        } else {
            self.weigh(standing).0.max(NEXT_TO_NONE.min(standing))
        }
    }

    /// The figure to believe, and whether that is `standing` still.
    pub fn weigh(self, standing: f64) -> (f64, bool) {
        let agrees = standing < AGREEMENT * self.best && self.best < AGREEMENT * standing;
        if !agrees && (self.low..=self.high).contains(&standing) {
            (standing, true)
        } else if self.best > 0.0 {
            (self.best, false)
        } else {
            // Without a hit, what was seen is worth about one sampled row.
            (self.high / Self::sampled(0.0, 1.0).high, false)
        }
    }
}

impl std::ops::Add for Range {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { low: self.low + other.low, best: self.best + other.best, high: self.high + other.high }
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
    pub fn range(self, weight: f64) -> Range {
        Range::sampled(self.hits(), if self.sum > 0.0 { self.squares / self.sum } else { weight })
    }
}

impl FromIterator<f64> for Tally {
    fn from_iter<I: IntoIterator<Item = f64>>(amounts: I) -> Self {
        let mut tally = Self::default();
        amounts.into_iter().for_each(|amount| tally.add(amount));
        tally
    }
}

/// What the host's statistics say of a condition, when they were gathered after the build.
#[derive(Clone, Copy, Debug)]
pub struct Fresher {
    pub share: f64,
    /// A value that the host does not list as common may have up to this share, whatever it says.
    pub unlisted: f64,
    /// The share of the table's rows that changed since the build.
    pub changed: f64,
}

impl Fresher {
    /// The rows that the host samples by default.
    const HOST_SAMPLE: f64 = 30_000.0;

    /// The synopsis's share stands if the host's could be a blurred view of it. Otherwise the host
    /// has seen a change, which cannot be larger than the rows changed.
    pub fn correct(self, built: f64) -> f64 {
        let seen = Range::sampled(self.share * Self::HOST_SAMPLE, 1.0 / Self::HOST_SAMPLE);
        if (seen.low..=seen.high.max(self.unlisted)).contains(&built) && built > 0.0 {
            built
        } else {
            self.share.clamp(built - self.changed, built + self.changed)
        }
    }
}
