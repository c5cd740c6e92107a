//! Keeps half a correction from ending at one row.
//!
//! PostgreSQL's overestimate of one join often makes up for its underestimate of another. Where
//! tkhist removes the first and knows nothing of the second, it gives back what it took, as far as
//! the second could be too low.

use super::measured::Measured;
use super::model::Model;
use super::pairs::Judged;
use crate::planner::read::Set;
use crate::planner::read::steps::Kind;

/// Pairs that are joined by an equality on no known key, each with the factor by which its rows
/// would rise if every row of its smaller side had a match.
#[derive(Default)]
pub struct Caution(Vec<(Set, f64)>);

impl Caution {
    pub fn new<'p>(model: &mut Model<'p>, pairs: &[Judged<'p>], measured: &Measured<'p>) -> Self {
        let is_open = |pair: &&Judged| {
            pair.step.kind == Kind::Inner
                && pair.unknown.iter().any(|condition| condition.equated().is_some())
                && measured.of_set(pair.set()).is_none_or(|known| known.range.is_wide() && known.range.best == 0.0)
        };
        let room = |pair: &Judged<'p>| {
            let [outer, inner] = [pair.step.outer[0], pair.step.inner].map(|rel| model.base_rows(rel));
            let most = measured.of_set(pair.set()).map_or(f64::INFINITY, |known| known.range.high);
            (
                pair.set(),
                outer.min(inner).min(most) / (outer * pair.fan_out(model) * measured.corrections.of(pair.set())),
            )
        };
        Self(pairs.iter().filter(is_open).map(room).filter(|&(_, room)| room > 1.0).collect())
    }

    /// Whether the set has such a pair.
    pub fn is_guess(&self, set: Set) -> bool {
        self.0.iter().any(|(pair, _)| pair & !set == 0)
    }

    /// What the rows of the set are multiplied by.
    pub fn of(&self, model: &mut Model, set: Set) -> f64 {
        let room: f64 = self.0.iter().filter(|(pair, _)| pair & !set == 0).map(|&(_, room)| room).product();
        if room > 1.0 { model.lowering(set).min(room).max(1.0) } else { 1.0 }
    }
}
