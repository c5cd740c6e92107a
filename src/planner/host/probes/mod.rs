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
pub mod steps;

pub use meter::{Budget, Usage};
pub use sample::Sample;

use super::stake::Stake;
use super::{Limits, clock, functions};
use crate::pg::data::cells::KeyType;
use crate::pg::executor::evaluate::Program;
use crate::pg::optimizer::expression::{Constant, Expression, Form};
use crate::pg::optimizer::query::{Rel, Root};
use crate::pg::plan::notes::Note;
use crate::settings;
use meter::Meter;
use relation::Relation;
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use steps::{Kind, Step};
use tkhist_core::estimate::{Belief, stake};
use tkhist_core::key;
use tkhist_estimate::has_moved;
use tkhist_estimate::host::{Positions, ProbedKeys, ScanOrder};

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
/// A relation whose keys are read has at most this many rows.
const MOST_KEYS: usize = 512;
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
    /// Those of joins, and of new pages.
    found: RefCell<Vec<Rc<Sample<'p>>>>,
    scalars: RefCell<Vec<(Root<'p>, Option<Constant<'p>>)>>,
    recursion: Cell<Option<Belief>>,
}

impl<'p> Prober<'p> {
    pub fn new(root: Root<'p>, limits: Rc<Limits>, stake: Rc<Stake<'p>>) -> Self {
        let (work, usage, samples, found, scalars, recursion) = Default::default();
        Self { root, limits, stake, work, usage, samples, found, scalars, recursion }
    }

    /// Whether the plan may rest on how things are right now. A generic plan outlives that.
    fn may_look(&self) -> bool {
        settings::PROBE_PAGES.get() > 0 && !*self.limits.is_generic.get_or_init(|| self.root.is_generic())
    }

    /// The work that probes may still do.
    fn allowance(&self) -> Option<f64> {
        let left = self.limits.budget.work_left()?;
        let stake = self.stake.work();
        let is_worthwhile = stake >= LEAST_STAKE;
        if !is_worthwhile || !self.may_look() {
            return None;
        }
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
                self.root.add_note(Note::RestsOnProbe);
                resolved
            })
        };
        conditions.iter().map(|&condition| resolved(condition).unwrap_or(condition)).collect()
    }

    fn relation(&self, rel: Rel<'p>, expected: f64) -> Option<Relation<'p>> {
        self.filtered(rel, &rel.filters(), expected)
    }

    fn filtered(&self, rel: Rel<'p>, filters: &[Expression<'p>], expected: f64) -> Option<Relation<'p>> {
        Relation::new(self.root, rel, filters, expected, |conditions| self.resolve(rel, conditions))
    }

    /// The rows of a table that pass some conditions, if an index or its small size makes that quick.
    pub fn count_by_index(&self, rel: Rel<'p>, conditions: &[Expression<'p>], rows: Belief) -> Option<Rc<Sample<'p>>> {
        let (leaves, root) = (self.root.leaves(rel), self.root);
        let is_small = leaves.iter().map(|leaf| leaf.tuples()).sum::<f64>() <= SMALL_TABLE;
        let is_indexed = |&leaf: &Rel<'p>| {
            let conditions: Vec<_> = conditions.iter().map(|&condition| root.in_partition(leaf, condition)).collect();
            leaf.indexes().any(|index| !index.bounds(&conditions, |_, _| true).is_empty())
        };
        let is_key = |condition: &&Expression| rel.indexes().any(|index| index.key(0, **condition).is_some());
        let per_row = || {
            conditions
                .iter()
                .filter(|one| !is_key(one))
                .map(|test| stake::of_estimating(test.operations(root)))
                .sum::<f64>()
        };
        let allowance = (is_small || leaves.iter().any(is_indexed)).then(|| self.allowance())??;
        // An index with more entries than can be read would only show that there are many.
        if per_row() * FEWEST_TESTED >= allowance || rows.low() * stake::ENTRY >= allowance / 2.0 {
            return None;
        }
        let relation = self.filtered(rel, conditions, rows.best)?;
        let count = |meter: &Meter| {
            let relation = relation.folded();
            if is_small { relation.sample(usize::MAX, meter) } else { relation.sample_by_index(TELLING_ROWS, meter) }
        };
        let sample = self.run(0.6, relation.has_functions(), count)?;
        Some(if conditions.len() == rel.filters().len() { self.keep(rel, sample) } else { Rc::new(sample) })
    }

    /// The rows that pass among some of a table's pages, if those would find enough of as many as there may be.
    pub fn count_by_pages(&self, rel: Rel<'p>, conditions: &[Expression<'p>], rows: Belief) -> Option<Rc<Sample<'p>>> {
        let (leaves, allowance) = (self.root.leaves(rel), self.allowance()?);
        let per_row = 2.0 + conditions.iter().map(|test| stake::of_estimating(test.operations(self.root))).sum::<f64>();
        let tuples: f64 = leaves.iter().map(|leaf| leaf.tuples()).sum();
        if 0.4 * allowance / per_row * rows.high() / tuples.max(1.0) < TELLING_ROWS as f64 {
            return None;
        }
        let relation =
            self.filtered(rel, conditions, rows.best.max(rows.high() / 2.0)).filter(|relation| relation.tests_all)?;
        self.sample_pages(&relation, &leaves.into_iter().map(|leaf| (leaf, 0)).collect::<Vec<_>>())
    }

    /// The rows that pass among the pages from a block on, in each partition.
    pub fn count_new_pages(
        &self,
        rel: Rel<'p>,
        conditions: &[Expression<'p>],
        from: &[(Rel<'p>, u32)],
    ) -> Option<Rc<Sample<'p>>> {
        self.allowance()?;
        self.sample_pages(&self.filtered(rel, conditions, rel.rows())?, from)
    }

    fn sample_pages(&self, relation: &Relation<'p>, from: &[(Rel<'p>, u32)]) -> Option<Rc<Sample<'p>>> {
        let sample = Rc::new(self.run(0.4, relation.has_functions(), |meter| {
            pages::sample(&relation.folded(), from, TELLING_ROWS, meter)
        })?);
        if relation.conditions.len() >= relation.rel.filters().len() {
            self.found.borrow_mut().push(sample.clone());
        }
        Some(sample)
    }

    /// Keeps the sample of a join for [`Self::positions`], and returns its rows.
    pub fn keep_join(&self, sample: Sample<'p>) -> Belief {
        let rows = sample.rows;
        self.found.borrow_mut().push(Rc::new(sample));
        rows
    }

    /// At most how many groups the expressions form for each of a table's rows, if rows that agree lie together.
    pub fn groups_per_row(&self, rel: Rel<'p>, expressions: &[Expression<'p>]) -> Option<f64> {
        self.allowance()?;
        let relation = self.relation(rel, rel.rows())?;
        if !expressions.iter().all(|&expression| relation.may_run(expression)) {
            return None;
        }
        let has_functions = relation.has_functions() || expressions.iter().any(|expression| !expression.is_leakproof());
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

    /// The keys that some expressions make together in each row of a small relation.
    pub fn keys(&self, rel: Rel<'p>, expressions: &[Expression<'p>]) -> Option<ProbedKeys> {
        self.allowance()?;
        let relation =
            self.relation(rel, rel.rows()).filter(|relation| expressions.iter().all(|&one| relation.may_run(one)))?;
        let is_read = self.samples.borrow().iter().any(|(known, sample)| *known == rel && sample.is_complete);
        if !is_read && relation.work_to_sample(MOST_KEYS)? > self.allowance()? * OUTER_SHARE {
            return None;
        }
        let sample = self.rows(&relation, MOST_KEYS, 0.5).filter(|sample| sample.is_complete)?;
        let keys = self.run(1.0, expressions.iter().any(|one| !one.is_leakproof()), |meter| {
            let compile = |&one: &Expression| Program::new(one).zip(KeyType::new(one.type_id(), one.collation()));
            let mut programs: Vec<_> = expressions.iter().map(compile).collect::<Option<_>>()?;
            let of_row = |(rows, weight)| {
                let parts =
                    programs.iter_mut().map(|(program, key_type)| Some(meter.evaluate(program, rows)?.key(key_type)));
                Some((
                    parts
                        .collect::<Option<Vec<_>>>()?
                        .into_iter()
                        .reduce(|leading, part| Some(key::combine(leading?, part?)))?,
                    weight,
                ))
            };
            sample.iter().map(of_row).collect()
        })?;
        Some(ProbedKeys { keys, are_constant: lists::is_constant(self.root, rel) })
    }

    /// Where the rows of a table lie that the most selective probe found: along an order, or else in the table.
    pub fn positions(&self, rel: Rel<'p>, order: Option<(Expression<'p>, ScanOrder)>) -> Option<Positions> {
        let (samples, found) = (self.samples.borrow().clone(), self.found.borrow().clone());
        let all = found.into_iter().chain(samples.into_iter().map(|(_, sample)| sample));
        let sample = all
            .filter(|sample| sample.places(rel.index()).next().is_some())
            .min_by(|a, b| b.width().cmp(&a.width()).then(a.rows.best.total_cmp(&b.rows.best)))?;
        let Some((expression, ScanOrder { is_descending, has_nulls_first, .. })) = order else {
            return Some(Positions { rows: sample.places(rel.index()).collect(), is_complete: sample.is_complete });
        };
        self.relation(rel, 1.0).filter(|relation| expression.column().is_some() && relation.may_run(expression))?;
        let read = || -> Option<Vec<(f64, f64)>> {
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
        Some(Positions { rows: clock::attempt(|_| read()).ok()??, is_complete: sample.is_complete })
    }

    /// A sample of a join of two base relations. `expected` is the other evidence's estimate.
    pub fn join(&self, step: &Step<'p>, expected: f64, needs_every_key: bool) -> Option<Sample<'p>> {
        self.allowance()?;
        let [a, b] = [step.outer[0], step.inner].map(|rel| self.relation(rel, rel.rows()));
        let (a, b, conditions) = (a?, b?, step.conditions());
        if !conditions.iter().all(|&condition| a.may_run(condition) && b.may_run(condition)) {
            return None;
        }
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
            let is_telling = |sample: &Sample| sample.len() > 0 && sample.rows.best > 0.7 * expected;
            glance
                .and_then(|rows| look_up(rows, 1.0 / GLANCE as f64))
                .filter(is_telling)
                .or_else(|| look_up(wanted, 0.8))
        });
        looked_up.or_else(|| {
            if needs_every_key {
                return None;
            }
            let wanted = joining::rows_to_pair([a.expected, b.expected], step.kind);
            let work = a.work_to_sample(wanted[0])? + b.work_to_sample(wanted[1])?;
            // Less than was wanted is of use to an inner join alone.
            let is_affordable = work < self.allowance()? * if step.kind == Kind::Inner { 2.0 } else { 0.7 };
            if !is_affordable {
                return None;
            }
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
        if has_moved(per_step.rows.best, work_table.rows()) {
            self.root.add_note(Note::RestsOnProbe);
        }
        Some((work_table, per_step.rows.best))
    }

    /// The rows of all steps, if [`Self::recurse`] could tell.
    pub fn recursion(&self) -> Option<Belief> {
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
            if !conditions.iter().all(|&condition| relation.may_run(condition)) {
                return None;
            }
        }
        to.matches_per_row(&conditions)?;
        let has_functions = to.has_functions() || conditions.iter().any(|condition| !condition.is_leakproof());
        self.run(0.8, has_functions, |meter| joining::look_up(outer, &to.folded(), &conditions, step.kind, meter))
    }
}
