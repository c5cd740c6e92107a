//! Sizes a join when the planner first forms it.
//!
//! The rows of a set of relations are the model's figure for the part that it knows, times a
//! *residual*: the rows of relations without state, PostgreSQL's selectivity for every other clause,
//! and what was measured. A join's residual follows from those of its two sides.

use super::caution::Caution;
use super::measured::Measured;
use super::model::Model;
use super::outer_joins::{OuterJoins, Side};
use super::pairs;
use super::verdict::Verdict;
use crate::pg::optimizer::clause::Clause;
use crate::pg::optimizer::pair::Pair;
use crate::pg::optimizer::query::{Rel, SpecialJoin};
use crate::planner::read::{Set, covered};
use crate::reason::Reason;
use hashbrown::HashMap;
use pgrx::pg_sys::JoinType;
use tkhist_core::estimate::Source;

/// A pass over this many sampled rows is a small part of the planner's own work on a pair.
const WORK_PER_PAIR: usize = 100;

#[derive(Clone, Copy)]
struct Size {
    /// Not rounded.
    rows: f64,
    /// The factor in them that is due to caution.
    caution: f64,
    is_served: bool,
    /// Whether they rest on PostgreSQL's selectivity for a join that nothing else tells of.
    is_guess: bool,
}

impl Size {
    /// One row makes a nested loop look free however dear its inner side, so a guess is never that.
    fn served(self) -> Option<f64> {
        const LEAST_GUESS: f64 = 2.0;
        if self.is_guess && self.rows < LEAST_GUESS { Some(LEAST_GUESS) } else { self.is_served.then_some(self.rows) }
    }
}

#[derive(Default)]
pub struct Joins<'p> {
    pub measured: Measured<'p>,
    caution: Caution,
    outer_joins: OuterJoins<'p>,
    sizes: HashMap<Set, Size>,
}

impl<'p> Joins<'p> {
    pub fn new(model: &mut Model<'p>) -> Self {
        if model.query.everything().is_power_of_two() || model.query.has_too_many_tables {
            return Self::default();
        }
        let mut pairs = pairs::doubtful(model);
        let measured = Measured::new(model, &mut pairs);
        Self { caution: Caution::new(model, &pairs, &measured), measured, ..Self::default() }
    }

    /// The rows of a join that was formed, if they are ours.
    pub fn rows(&self, set: Set) -> Option<f64> {
        self.sizes.get(&set)?.served()
    }

    /// The join's rows if they are ours, and the first time that it is met, a verdict.
    pub fn size(&mut self, model: &mut Model<'p>, pair: &Pair<'p, '_>) -> (Option<f64>, Option<Verdict>) {
        let set = model.query.set_of(pair.join());
        model.estimator.allow_work(WORK_PER_PAIR);
        if model.query.has_too_many_tables {
            return (None, Some(Verdict::declined(Reason::TooManyTables)));
        } else if let Some(size) = self.sizes.get(&set) {
            return (size.served(), None);
        }
        let size = match pair.special() {
            None => self.size_inner_join(model, pair),
            Some(special) => self.size_outer_join(model, pair, special),
        };
        let size = if size.rows.is_finite() && size.rows > 0.0 {
            size
        } else {
            Size { rows: pair.join().rows(), caution: 1.0, is_served: false, is_guess: false }
        };
        self.sizes.insert(set, size);

        let [outer, inner] = [pair.outer(), pair.inner()].map(|rel| model.query.set_of(rel));
        let mut verdict = match self.measured.between(outer, inner) {
            Some(known) => Verdict::served(known.source),
            None if size.is_served => Verdict::served(Source::Synopsis),
            None if covered(outer) != 0 && covered(inner) != 0 => Verdict::declined(Reason::UnknownJoin),
            None => Verdict::declined(Reason::NoState),
        };
        verdict.usage = self.measured.of_set(set).map(|known| known.usage).unwrap_or_default();
        (size.served(), Some(verdict))
    }

    fn side<'j>(&self, model: &mut Model<'p>, rel: Rel<'j>) -> (Side<'j>, f64) {
        let set = model.query.set_of(rel);
        let (rows, caution) =
            self.sizes.get(&set).map_or_else(|| (model.base_rows(rel), 1.0), |size| (size.rows, size.caution));
        (Side { rel, set, rows }, caution)
    }

    fn size_inner_join(&mut self, model: &mut Model<'p>, pair: &Pair<'p, '_>) -> Size {
        let [(outer, outer_caution), (inner, inner_caution)] =
            [pair.outer(), pair.inner()].map(|rel| self.side(model, rel));
        let has_key = model.keys.between(outer.set, inner.set).next().is_some();
        // PostgreSQL's own figure also knows foreign keys, but is rounded.
        let rounded = pair.join().rows() / (pair.outer().rows() * pair.inner().rows());
        let selectivity = if has_key || pair.join().rows() < 10.0 {
            let others = pair.clauses().into_iter().filter(|&clause| !model.has_clause(outer.set, inner.set, clause));
            let host = model.root.join_selectivity(
                &others.map(Clause::expression).collect::<Vec<_>>(),
                pair.outer(),
                pair.inner(),
            );
            match has_key {
                true => model.selectivity(outer.set, inner.set) * host,
                false if pair.join().rows() > 1.0 => host.clamp(rounded * 0.75, rounded * 1.25),
                false => host.min(rounded * 1.5),
            }
        } else {
            rounded
        };
        let caution = self.caution.of(model, outer.set | inner.set);
        let factor =
            self.measured.factor_between(model, outer.set, inner.set) * caution / (outer_caution * inner_caution);
        Size {
            rows: outer.rows * inner.rows * selectivity * factor,
            caution,
            is_served: has_key || (factor - 1.0).abs() > 1e-6,
            is_guess: self.caution.is_guess(outer.set | inner.set),
        }
    }

    fn size_outer_join(&mut self, model: &mut Model<'p>, pair: &Pair<'p, '_>, special: SpecialJoin<'p>) -> Size {
        let sides =
            if special.has_inner(pair.inner()) { [pair.outer(), pair.inner()] } else { [pair.inner(), pair.outer()] };
        let [(outer, caution), (inner, _)] = sides.map(|rel| self.side(model, rel));
        let ours = self.outer_joins.size(model, special, pair.join(), [outer, inner], pair.clauses());
        let standing = ours.unwrap_or(pair.join().rows());
        self.measured.weigh_formed(model, outer.set | inner.set, standing);
        let factor = self.measured.factor_between(model, outer.set, inner.set);
        let rows = match special.kind() {
            JoinType::JOIN_SEMI | JoinType::JOIN_ANTI => (standing * factor).min(outer.rows.max(standing)),
            _ => (standing * factor).max(outer.rows.min(standing)),
        };
        Size {
            rows,
            caution,
            is_served: ours.is_some() || (factor - 1.0).abs() > 1e-6,
            is_guess: self.caution.is_guess(outer.set),
        }
    }
}
