//! Probes: a look at a few of a table's rows while planning, where the other evidence leaves a wide
//! range and the plan has enough at stake.
//!
//! `relation` tells what may be read. `search` reads through an index, `pages` reads blocks, and
//! `lists` makes the rows of what is no table; `sampling` chooses among them. `joining` joins such
//! samples, and `repeats` compares the rows of a page. Each probe runs under a `meter`,
//! and one that fails leaves the other evidence in force.

mod joining;
mod lists;
mod meter;
mod pages;
mod relation;
mod repeats;
mod sample;
mod sampling;
mod search;

pub use meter::{Budget, Usage};
pub use sample::Sample;

use super::{Limits, clock, functions};
use crate::pg::data::cells::KeyType;
use crate::pg::executor::evaluate::Program;
use crate::pg::optimizer::expression::{Constant, Expression, Form};
use crate::pg::optimizer::one_shot;
use crate::pg::optimizer::query::{Rel, Root};
use crate::planner::read::ScanOrder;
use crate::planner::read::demands::Stake;
use crate::planner::read::steps::{Kind, Step};
use crate::settings;
use meter::Meter;
use pgrx::pg_sys::JoinType;
use relation::Relation;
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use tkhist_core::estimate::{Range, stake};
use tkhist_core::key::Key;

/// With less at stake, starting a probe would cost a notable part of the query.
const LEAST_STAKE: f64 = 1000.0;
/// A level's probes may do this much work, and this share of what it has at stake.
const BASE_WORK: f64 = 800.0;
const SHARE_OF_STAKE: f64 = 1.0 / 6.0;
/// The share of that which the outer rows of a join may take.
const OUTER_SHARE: f64 = 0.4;
/// A first look at a join takes this many times fewer rows.
const GLANCE: usize = 6;
/// The rows that pass after which a count is known well enough.
const TELLING_ROWS: usize = 48;
/// A probe that cannot afford to test this many rows would tell little.
const FEWEST_TESTED: f64 = 16.0;
/// A table of up to this many rows is read whole where no index helps.
const SMALL_TABLE: f64 = 600.0;

pub struct Prober<'p> {
    root: Root<'p>,
    limits: Rc<Limits>,
    stake: Rc<Stake<'p>>,
    work: Cell<f64>,
    /// Not yet credited to a node.
    usage: Cell<Usage>,
    samples: RefCell<Vec<(Rel<'p>, Rc<Sample<'p>>)>>,
    scalars: RefCell<Vec<(Root<'p>, Option<Constant<'p>>)>>,
    recursion: Cell<Option<Range>>,
}

impl<'p> Prober<'p> {
    pub fn new(root: Root<'p>, limits: Rc<Limits>, stake: Rc<Stake<'p>>) -> Self {
        let (work, usage, samples, scalars, recursion) = Default::default();
        Self { root, limits, stake, work, usage, samples, scalars, recursion }
    }

    /// Whether the plan may rest on how things are right now. A generic plan outlives that.
    pub fn may_look(&self) -> bool {
        settings::PROBE_PAGES.get() > 0 && !*self.limits.is_generic.get_or_init(|| self.root.is_generic())
    }

    /// The work that probes may still do.
    fn allowance(&self) -> Option<f64> {
        let left = self.limits.budget.work_left()?;
        let stake = self.stake.work();
        (stake >= LEAST_STAKE && self.may_look()).then_some(())?;
        Some(left.min(BASE_WORK + stake * SHARE_OF_STAKE - self.work.get())).filter(|&work| work > BASE_WORK / 8.0)
    }

    pub fn is_possible(&self) -> bool {
        self.allowance().is_some()
    }

    /// Functions that may be slow run under their own time limit.
    fn run<T>(&self, share: f64, has_functions: bool, probe: impl FnOnce(&Meter) -> Option<T>) -> Option<T> {
        let (found, work, usage) =
            self.limits.budget.run(&self.limits.clock, self.allowance()? * share, has_functions, probe);
        self.work.set(self.work.get() + work);
        self.usage.set(self.usage.get() + usage);
        found
    }

    /// The probes made since the last call.
    pub fn take_usage(&self) -> Usage {
        self.usage.take()
    }

    /// Notes that a probe moved an estimate. If it moved far, the plan must not be kept.
    pub fn rely_on(&self, rows: f64, before: f64) {
        if !(0.5..2.0).contains(&(rows.max(1.0) / before.max(1.0))) {
            one_shot::mark(self.root);
        }
    }

    /// Notes that the plan takes a relation to be empty, which without outer joins leaves nothing at stake.
    pub fn rely_on_none(&self) {
        if self.root.special_joins().all(|join| join.kind() == JoinType::JOIN_SEMI) {
            self.stake.repeat(0.0);
        }
        one_shot::mark(self.root);
    }

    /// The conditions, with the value of each scalar sub-select that is a simple look-up.
    pub fn resolve(&self, rel: Rel<'p>, conditions: &[Expression<'p>]) -> Vec<Expression<'p>> {
        let memory = self.root.memory();
        let resolved = |condition: Expression<'p>| {
            let Form::Operation(operation) = condition.form() else { return None };
            let (side, level) =
                (0..2).find_map(|side| Some((side, self.root.scalar_sub_select(operation.operands[side])?)))?;
            let known = self.scalars.borrow().iter().find(|(known, _)| *known == level).map(|&(_, value)| value);
            let value = known.unwrap_or_else(|| {
                let tuples: f64 = self.root.leaves(rel).iter().map(|leaf| leaf.tuples()).sum();
                self.stake.allow(rel, tuples * self.root.statistics(operation.operands[1 - side]).largest_share);
                let value = self.run(0.5, true, |meter| lists::scalar(level, meter));
                self.scalars.borrow_mut().push((level, value));
                value
            })?;
            let resolved =
                condition.with_operand(side, operation.operands[side].replaced_by(value, memory)?, memory)?;
            // PostgreSQL's selectivity runs the operator on the value, which the query may never do.
            let can_be_estimated = functions::is_runnable_by_default(resolved)
                && clock::attempt(|_| self.root.filter_selectivity(&[resolved])).is_ok();
            can_be_estimated.then(|| {
                one_shot::mark(self.root);
                resolved
            })
        };
        conditions.iter().map(|&condition| resolved(condition).unwrap_or(condition)).collect()
    }

    fn relation(&self, rel: Rel<'p>, expected: f64) -> Option<Relation<'p>> {
        Relation::new(self.root, rel, expected, |conditions| self.resolve(rel, conditions))
    }

    /// The rows of a table that pass its filter, if an index or its small size makes that quick.
    pub fn count(&self, rel: Rel<'p>, expected: f64, doubt: Range) -> Option<Rc<Sample<'p>>> {
        let is_small = self.root.leaves(rel).iter().map(|leaf| leaf.tuples()).sum::<f64>() <= SMALL_TABLE;
        let is_indexed =
            |leaf: &Rel| leaf.indexes().any(|index| !index.bounds(&leaf.filters(), |_, _| true).is_empty());
        (is_small || self.root.leaves(rel).iter().any(is_indexed)).then_some(())?;
        let is_key = |filter: &Expression| rel.indexes().any(|index| index.key(0, *filter).is_some());
        let tests = rel.filters().into_iter().filter(|filter| !is_key(filter));
        let per_row: f64 = tests.map(|test| stake::of_estimating(test.operations(self.root))).sum();
        (per_row * FEWEST_TESTED < self.allowance()?).then_some(())?;
        // An index with more entries than can be read would only show that there are many.
        (doubt.low * search::ENTRY < self.allowance()? / 2.0).then_some(())?;
        let relation = self.relation(rel, expected)?;
        let count = |meter: &Meter| {
            let relation = relation.folded();
            if is_small { relation.sample(usize::MAX, meter) } else { relation.sample_by_index(TELLING_ROWS, meter) }
        };
        Some(self.keep(rel, self.run(0.6, relation.has_functions(), count)?))
    }

    /// The rows that pass among some of a table's pages: those from a block on, in each partition.
    pub fn sample_pages(&self, rel: Rel<'p>, from: &[(Rel<'p>, u32)]) -> Option<Rc<Sample<'p>>> {
        self.allowance()?;
        let relation = self.relation(rel, rel.rows())?;
        self.run(0.4, relation.has_functions(), |meter| pages::sample(&relation.folded(), from, TELLING_ROWS, meter))
            .map(Rc::new)
    }

    /// At most how many groups the expressions form for each of a table's rows, if rows that agree lie together.
    pub fn groups_per_row(&self, rel: Rel<'p>, expressions: &[Expression<'p>]) -> Option<f64> {
        self.allowance()?;
        let relation = self.relation(rel, rel.rows())?;
        expressions.iter().all(|&expression| relation.may_run(expression)).then_some(())?;
        let has_functions = relation.has_functions() || expressions.iter().any(|own| !own.is_leakproof());
        self.run(0.8, has_functions, |meter| repeats::groups_per_row(&relation.folded(), expressions, meter))
    }

    /// At least `wanted` of the relation's rows, if the budget allows.
    fn rows(&self, relation: &Relation<'p>, wanted: usize, share: f64) -> Option<Rc<Sample<'p>>> {
        let known =
            self.samples.borrow().iter().rfind(|(rel, _)| *rel == relation.rel).map(|(_, sample)| sample.clone());
        if known.as_ref().is_some_and(|sample| sample.is_complete || sample.len() >= wanted) {
            return known;
        }
        let sample = self.run(share, relation.has_functions(), |meter| relation.folded().sample(wanted, meter));
        let sample = sample.map(|sample| sample.scaled_to(relation.expected));
        sample
            .filter(|sample| known.as_ref().is_none_or(|known| sample.len() >= known.len()))
            .map(|sample| self.keep(relation.rel, sample))
            .or(known)
    }

    fn keep(&self, rel: Rel<'p>, sample: Sample<'p>) -> Rc<Sample<'p>> {
        let sample = Rc::new(sample);
        self.samples.borrow_mut().push((rel, sample.clone()));
        sample
    }

    /// The values of an expression, as keys, in each row of a relation of at most `most` rows.
    pub fn keys(
        &self,
        rel: Rel<'p>,
        expression: Expression<'p>,
        key_type: &KeyType,
        most: usize,
    ) -> Option<Vec<(Key, f64)>> {
        self.allowance()?;
        let relation = self.relation(rel, rel.rows()).filter(|relation| relation.may_run(expression))?;
        let sample = self.rows(&relation, most, 0.5).filter(|sample| sample.is_complete)?;
        self.run(1.0, !expression.is_leakproof(), |meter| {
            let mut program = Program::new(expression)?;
            let key = |(rows, weight)| Some(meter.evaluate(&mut program, rows)?.key(key_type).map(|key| (key, weight)));
            Some(sample.iter().map(key).collect::<Option<Vec<_>>>()?.into_iter().flatten().collect())
        })
    }

    /// Where along an order each sampled row lies, from 0 to 1, with its weight.
    pub fn positions(&self, sample: &Sample<'p>, order: ScanOrder<'p>) -> Option<Vec<(f64, f64)>> {
        let ScanOrder { expression, is_descending, has_nulls_first } = order;
        let relation = self.relation(self.root.rel(expression.column()?.relation)?, 1.0)?;
        relation.may_run(expression).then_some(())?;
        let read = || {
            let mut program = Program::new(expression)?;
            let position = |(rows, weight)| {
                let value = program.on_rows(rows).ok()?;
                let before = if !value.is_null() {
                    self.root.share_before(expression, value, is_descending)?
                } else {
                    f64::from(!has_nulls_first)
                };
                Some((before, weight))
            };
            sample.iter().step_by(sample.len().div_ceil(TELLING_ROWS).max(1)).map(position).collect()
        };
        clock::attempt(|_| read()).ok()?
    }

    /// A sample of a join of two base relations. `expected` is the other evidence's estimate.
    pub fn join(&self, step: &Step<'p>, expected: f64, needs_every_key: bool) -> Option<Sample<'p>> {
        self.allowance()?;
        let [a, b] = [step.outer[0], step.inner].map(|rel| self.relation(rel, rel.rows()));
        let (a, b, conditions) = (a?, b?, step.conditions());
        conditions.iter().all(|&condition| a.may_run(condition) && b.may_run(condition)).then_some(())?;
        let has_functions = b.has_functions() || a.has_functions() || conditions.iter().any(|c| !c.is_leakproof());

        let mut orders = vec![[&a, &b]];
        orders.extend((step.kind == Kind::Inner).then_some([&b, &a]));
        let mut ways: Vec<_> =
            orders.into_iter().filter_map(|[from, to]| Some((from, to, to.matches_per_row(&conditions)?))).collect();
        // All of a few rows give the count. Else the fewer entries each row finds, the less they vary.
        let rank = |&(from, _, found): &(&Relation, &Relation, f64)| match from.expected {
            few if few <= joining::FEW_ROWS as f64 => (0, few as u64),
            many if found <= 1.0 && expected >= many / 16.0 => (1, 0),
            many => (2, (many * found.max(1.0).powf(1.25)) as u64),
        };
        ways.sort_by_key(rank);
        ways.retain(|(from, ..)| !needs_every_key || self.can_read_whole(from));
        let looked_up = ways.into_iter().find_map(|(from, to, _)| {
            let wanted = match step.kind {
                Kind::Inner | Kind::Left => joining::rows_to_look_up(from.expected, expected, self.allowance()?),
                // The inner join's size does not tell how rare the rows with a match, or without, are.
                Kind::Semi | Kind::Anti => joining::FEW_ROWS,
            };
            let look_up = |wanted: usize, share: f64| {
                let outer = self.rows(from, wanted, OUTER_SHARE)?;
                let probe = |meter: &Meter| joining::look_up(&outer, &to.folded(), &conditions, step.kind, meter);
                self.run(share, has_functions, probe)
            };
            // Only a glance that finds fewer matches than it should leaves the size in doubt.
            let glance =
                Some(wanted / GLANCE).filter(|&rows| wanted > joining::FEW_ROWS && (rows as f64) < from.expected);
            let is_telling = |sample: &Sample| sample.range.best > 0.7 * expected;
            glance
                .and_then(|rows| look_up(rows, 1.0 / GLANCE as f64))
                .filter(is_telling)
                .or_else(|| look_up(wanted, 0.8))
        });
        looked_up.or_else(|| {
            (!needs_every_key).then_some(())?;
            let wanted = joining::rows_to_pair([a.expected, b.expected], step.kind);
            let work = a.work_to_sample(wanted[0])? + b.work_to_sample(wanted[1])?;
            // Less than was wanted is of use to an inner join alone.
            (work < self.allowance()? * if step.kind == Kind::Inner { 2.0 } else { 0.7 }).then_some(())?;
            let (left, right) = (self.rows(&a, wanted[0], 0.45)?, self.rows(&b, wanted[1], 0.75)?);
            let conditions = || conditions.iter().map(|&condition| self.root.fold(condition)).collect::<Vec<_>>();
            self.run(1.0, has_functions, |meter| {
                joining::pair_up(self.root, &left, &right, &conditions(), step.kind, meter)
            })
        })
    }

    /// If this level is the step of a recursive CTE, takes its steps. If that comes to an end,
    /// returns the work table with its rows in an average step.
    pub fn recurse(&self) -> Option<(Rel<'p>, f64)> {
        /// Nothing bounds the steps, and a walk that ends early has cost little.
        const STEPS: f64 = 400.0;
        let (start, work_table) = self.root.start_of_recursion()?;
        self.stake.repeat(STEPS);
        let walked = self.run(0.5, true, |meter| lists::recursion(start, self.root, work_table, meter));
        self.stake.repeat(1.0);
        let (total, per_step) = walked?;
        self.recursion.set(Some(total));
        let per_step = self.keep(work_table, per_step?);
        self.rely_on(per_step.range.best, work_table.rows());
        Some((work_table, per_step.range.best))
    }

    /// The rows of all steps, if [`Self::recurse`] could tell.
    pub fn recursion(&self) -> Option<Range> {
        self.recursion.get()
    }

    fn can_read_whole(&self, relation: &Relation<'p>) -> bool {
        let is_read = self.samples.borrow().iter().any(|(rel, sample)| *rel == relation.rel && sample.is_complete);
        let work = || relation.work_to_sample(joining::FEW_ROWS).zip(self.allowance());
        is_read
            || relation.expected <= joining::FEW_ROWS as f64
                && work().is_some_and(|(work, left)| work < left * OUTER_SHARE)
    }

    /// The sample of a join, joined through an index to one more relation.
    pub fn extend(&self, outer: &Sample<'p>, step: &Step<'p>) -> Option<Sample<'p>> {
        self.allowance()?;
        let (to, conditions) = (self.relation(step.inner, step.inner.rows())?, step.conditions());
        for rel in step.members() {
            let relation = self.relation(rel, rel.rows())?;
            conditions.iter().all(|&condition| relation.may_run(condition)).then_some(())?;
        }
        to.matches_per_row(&conditions)?;
        let has_functions = to.has_functions() || conditions.iter().any(|condition| !condition.is_leakproof());
        self.run(0.8, has_functions, |meter| joining::look_up(outer, &to.folded(), &conditions, step.kind, meter))
    }
}
