//! Rows that a probe found, and the conditions that it tests them by.

use super::meter::Meter;
use crate::pg::executor::evaluate::Program;
use crate::pg::optimizer::expression::Expression;
use crate::pg::optimizer::query::Root;
use crate::pg::probe::row::Row;
use tkhist_core::estimate::{Belief, draw, stake};

/// Some rows of a relation or a join. Each is a row of every member, and has a weight: how many it
/// stands for.
pub struct Sample<'p> {
    width: usize,
    members: Vec<Row<'p>>,
    weights: Vec<f64>,
    /// Of all the rows that there are.
    pub rows: Belief,
    pub is_complete: bool,
}

impl<'p> Sample<'p> {
    /// No rows, and for certain, until more is said.
    pub(super) fn new(width: usize) -> Self {
        Self { width, members: Vec::new(), weights: Vec::new(), rows: Belief::exactly(0.0), is_complete: true }
    }

    pub fn len(&self) -> usize {
        self.weights.len()
    }

    /// Whether it showed that there are any, if only by counting them.
    pub fn has_rows(&self) -> bool {
        self.len() > 0 || self.rows.low() >= 1.0
    }

    pub(super) fn width(&self) -> usize {
        self.width
    }

    pub(super) fn get(&self, index: usize) -> (&[Row<'p>], f64) {
        (&self.members[index * self.width..][..self.width], self.weights[index])
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[Row<'p>], f64)> {
        (0..self.len()).map(|index| self.get(index))
    }

    /// Where in its table each row of a member lies, with its weight. Nothing for what is no member.
    pub fn places(&self, relation: usize) -> impl Iterator<Item = (f64, f64)> {
        self.iter().filter_map(move |(rows, weight)| {
            Some((rows.iter().find(|row| row.relation() == relation)?.place.into(), weight))
        })
    }

    pub(super) fn push(&mut self, outer: &[Row<'p>], row: Option<Row<'p>>, weight: f64) {
        self.members.extend(outer.iter().copied().chain(row));
        self.weights.push(weight);
    }

    /// Says what the rows are a sample of, once each weight is multiplied by `factor`.
    pub(super) fn finish(mut self, factor: f64, all: Option<Belief>) -> Self {
        self.weights.iter_mut().for_each(|weight| *weight *= factor);
        self.is_complete = all.is_none();
        self.rows = all.unwrap_or_else(|| Belief::exactly(self.weights.iter().sum()));
        self
    }

    /// Some of its rows, which stand for all.
    pub(super) fn at_most(self, rows: usize) -> Self {
        if self.len() <= rows {
            return self;
        }
        let mut fewer = Self::new(self.width);
        draw::shuffled(self.len(), 0)
            .take(rows)
            .map(|i| self.get(i))
            .for_each(|(row, weight)| fewer.push(row, None, weight));
        fewer.finish(self.len() as f64 / rows as f64, Some(self.rows))
    }

    /// Stands for `expected` rows, unless it shows that figure to be far off. Rows that lie together
    /// make a sample a poor count, and leave it a fair picture of them.
    pub(super) fn scaled_to(self, expected: f64) -> Self {
        const CLUSTERING: f64 = 4.0;
        let best = self.rows.best;
        let is_credible = !self.is_complete
            && self.len() > 0
            && (self.rows.low() / CLUSTERING..self.rows.high() * CLUSTERING).contains(&expected);
        if is_credible { self.finish(expected / best, Some(Belief::exactly(expected))) } else { self }
    }

    /// After a condition that could not be tested, and that PostgreSQL expects `share` to pass.
    pub(super) fn thinned(self, share: f64) -> Self {
        let rows = self.rows * Belief::guess(share);
        if share < 1.0 { self.finish(share, Some(rows)) } else { self }
    }
}

/// Conditions that must all hold, compiled.
pub(super) struct Tests(Vec<(Program, f64)>);

impl Tests {
    pub fn new<'p>(root: Root<'p>, conditions: impl IntoIterator<Item = Expression<'p>>) -> Option<Self> {
        let compile =
            |condition: Expression| Some((Program::new(condition)?, stake::of_estimating(condition.operations(root))));
        conditions.into_iter().map(compile).collect::<Option<_>>().map(Self)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `None` if the time is up, or a value cannot be read.
    pub fn pass(&mut self, rows: &[Row], meter: &Meter) -> Option<bool> {
        for (program, work) in &mut self.0 {
            meter.spend(*work);
            if !meter.evaluate(program, rows)?.is_true() {
                return Some(false);
            }
        }
        Some(true)
    }
}
