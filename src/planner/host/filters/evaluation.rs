//! Any other condition: run by PostgreSQL's evaluator, once for each distinct input.

use super::{StoredColumn, Target};
use crate::pg::data::cells::{KeyFamily, KeyType};
use crate::pg::executor::evaluate::Program;
use crate::pg::optimizer::expression::{Constant, Expression, Form, Operation};
use crate::planner::host::clock::Deadline;
use crate::planner::host::{Sources, functions};
use crate::settings;
use hashbrown::HashMap;
use tkhist_core::bits::Bits;
use tkhist_core::estimate::{Belief, Filter, Match, Tally, stake};
use tkhist_core::key;
use tkhist_core::synopsis::NULL_CODE;
use tkhist_estimate::Reason;
use tkhist_estimate::host::{ColumnTest, Labels, Test};
use tkhist_estimate::query::ExpressionId;

/// A condition on several columns is run on at most this many combinations of their values.
const MOST_COMBINATIONS: usize = 2048;
/// Less work than this is within the noise of planning, whatever the query.
const TRIFLING_WORK: f64 = 400.0;

/// An expression, ready to be run on codes of its columns.
struct Evaluator<'e> {
    program: Program,
    columns: &'e [StoredColumn<'e>],
    /// The column for each of the program's inputs.
    positions: Vec<usize>,
    deadline: &'e Deadline,
}

impl Evaluator<'_> {
    fn run(&mut self, codes: &[usize]) -> Result<Constant<'_>, Reason> {
        self.deadline.check()?;
        Ok(self.program.on_cells(|input| self.columns[self.positions[input]].cell(codes[self.positions[input]])))
    }
}

impl<'p> Target<'_, 'p> {
    /// `original` is the condition before folding.
    pub(super) fn evaluation(&self, condition: Expression<'p>, original: Expression<'p>) -> Result<Test, Reason> {
        let tested = self.with_program(condition, |evaluator| match evaluator.columns {
            [column] => on_dictionary(column, self.server.id(original), evaluator),
            _ => self.on_sample(evaluator),
        })?;
        let is_rare = |found: &Match| found.passing.count() <= 1 && !found.passing.contains(NULL_CODE);
        let is_rare = matches!(&tested, Test::Column(test) if is_rare(&test.found));
        let plain = is_rare.then(|| self.without_idle_function(condition)).flatten();
        plain.and_then(|plain| self.comparison(plain, plain)).unwrap_or(Ok(tested))
    }

    /// A comparison of a column itself, for one of a function that leaves the column's values as they
    /// are, as `coalesce` does, or `lower` those in lower case. PostgreSQL has statistics for that.
    fn without_idle_function(&self, condition: Expression<'p>) -> Option<Expression<'p>> {
        const TESTED_ENTRIES: usize = 64;
        let Form::Operation(Operation { operands, .. }) = condition.form() else { return None };
        let side = (0..2).find(|&side| operands[1 - side].constant().is_some())?;
        let [input] = operands[side].inputs()?[..] else { return None };
        let column = self.sources.root.column(self.rel, input.number);
        let [ours, theirs] =
            [column, operands[side]].map(|operand| KeyType::new(operand.type_id(), operand.collation()));
        let (ours, theirs) = (ours?, theirs?);
        let is_text = ours.family == KeyFamily::Text && theirs.family == KeyFamily::Text;
        if !is_text && column.type_id() != operands[side].type_id() {
            return None;
        }
        let is_idle = |evaluator: &mut Evaluator<'_>| {
            let stored = evaluator.columns[0];
            for code in (1..stored.codes()).step_by(stored.codes().div_ceil(TESTED_ENTRIES)) {
                if evaluator.run(&[code])?.key(&theirs) != stored.value(code).key(&ours) {
                    return Ok(false);
                }
            }
            Ok(true)
        };
        self.with_program(operands[side], is_idle)
            .ok()?
            .then(|| condition.with_operand(side, column, self.sources.root.memory()))?
    }

    /// What an expression on one column makes of each of its codes.
    pub fn labels(&self, expression: Expression<'p>) -> Option<Labels> {
        let (root, key_type) = (self.sources.root, KeyType::of_built_in(expression.type_id(), expression.collation())?);
        let labels = |column: &StoredColumn<'p>, keys| {
            let distinct =
                (column.number > 0).then(|| root.statistics(root.column(self.rel, column.number)).distinct).flatten();
            Labels { column: column.index, distinct, keys }
        };
        if let Some(number) = self.binding.number_of(self.rel.index(), expression.key_operand()) {
            let column = self.stored_column(number).ok()?;
            let key_type = KeyType::of_built_in(column.column_type.base, column.column_type.collation)?;
            return Some(labels(&column, (0..column.codes()).map(|code| column.value(code).key(&key_type)).collect()));
        }
        functions::require_runnable(expression).ok()?;
        let [input] = expression.inputs()?[..] else { return None };
        let run = |evaluator: &mut Evaluator<'_>| {
            let column = evaluator.columns[0];
            let of_code = |code| Ok(if column.occurs(code) { evaluator.run(&[code])?.key(&key_type) } else { None });
            (0..column.codes()).map(of_code).collect::<Result<_, Reason>>()
        };
        Some(labels(&self.stored_column(input.number).ok()?, self.with_program(expression, run).ok()?))
    }

    fn with_program<T>(
        &self,
        expression: Expression<'p>,
        work: impl FnOnce(&mut Evaluator<'_>) -> Result<T, Reason>,
    ) -> Result<T, Reason> {
        let is_local =
            |inputs: &Vec<_>| !inputs.is_empty() && expression.relations(self.sources.root).eq([self.rel.index()]);
        let inputs = expression.inputs().filter(is_local).ok_or(Reason::UnknownFilter)?;
        let columns = inputs.iter().map(|input| self.stored_column(input.number)).collect::<Result<Vec<_>, _>>()?;
        self.require_visible(expression.is_leakproof(), &columns)?;
        let runs = columns.iter().map(|column| column.codes() as f64).product::<f64>().min(MOST_COMBINATIONS as f64);
        // Whoever turns users' functions on has chosen to pay their cost, which is high by default.
        let operations = expression.operations(self.sources.root);
        let needed = runs
            * if settings::USER_FUNCTIONS.get() {
                operations * stake::OPERATION
            } else {
                stake::of_estimating(operations)
            };
        if needed > TRIFLING_WORK && needed > self.sources.stake.work() {
            return Err(Reason::FilterTooCostly);
        }
        self.sources.limits.clock.run(expression, |deadline| {
            let program = Program::new(expression).ok_or(Reason::UnknownFilter)?;
            let positions: Vec<usize> =
                program.inputs().filter_map(|input| inputs.iter().position(|&i| i == input)).collect();
            work(&mut Evaluator { program, columns: &columns, positions, deadline })
        })
    }

    /// Rows whose combination was not run pass at the rate of those whose combination was.
    fn on_sample(&self, evaluator: &mut Evaluator<'_>) -> Result<Test, Reason> {
        let (table, columns) = (self.state.table(), evaluator.columns);
        let sample = table.sample().ok_or(Reason::UnknownFilter)?;
        let weights = table.arrays.get(sample.weights);
        let (mut results, mut codes) = (HashMap::new(), vec![0; columns.len()]);
        let (mut passing, mut untested) = (Bits::none(sample.rows()), Bits::none(sample.rows()));
        let (mut passed, mut tried, mut shares) = (Tally::default(), 1.0, [0.0; 2]);
        for row in table.rows_by_importance() {
            codes
                .iter_mut()
                .zip(columns)
                .for_each(|(code, column)| *code = sample.codes[column.index].of_row(table.arrays, row));
            let combination = codes.iter().fold(0, |leading, &code| key::combine(leading, code as u64));
            let weight = f64::from(weights[row]);
            let passes = match results.get(&combination) {
                Some(&passes) => passes,
                None if results.len() < MOST_COMBINATIONS => {
                    let passes = evaluator.run(&codes)?.is_true();
                    // The combinations seen once are the ones that are like those not seen.
                    passed.add(if passes { weight } else { 0.0 });
                    tried += weight;
                    *results.entry(combination).or_insert(passes)
                }
                None => {
                    untested.insert(row);
                    shares[1] += weight / f64::from(sample.total_ticks);
                    continue;
                }
            };
            if passes {
                passing.insert(row);
                shares[0] += weight / f64::from(sample.total_ticks);
            }
        }
        let rate = Filter::Share((passed.sum + 0.5) / tried, Box::new(Filter::Rows(untested)));
        let rest = passed.belief(tried / results.len().max(1) as f64) * (shares[1] / tried);
        // The medians of runs may all fail where other values in them pass.
        let has_runs = columns.iter().any(|column| table.columns[column.index].runs(table.arrays).count() > 0);
        let unseen = if has_runs && passed.sum == 0.0 { 1.0 } else { 0.0 };
        Ok(Test::Rows(
            Filter::Any(vec![Filter::Rows(passing), rate]),
            (Belief::exactly(shares[0]) + rest).or_more(unseen).at_most(1.0),
        ))
    }
}

fn on_dictionary(
    column: &StoredColumn,
    condition: ExpressionId,
    evaluator: &mut Evaluator<'_>,
) -> Result<Test, Reason> {
    let mut passing = Bits::none(column.codes());
    for code in (0..column.codes()).filter(|&code| column.occurs(code)) {
        if evaluator.run(&[code])?.is_true() {
            passing.insert(code);
        }
    }
    // PostgreSQL's statistics answer any usual test of a flag.
    let is_comparison = column.column_type.base == pgrx::pg_sys::BOOLOID;
    let found = Match { column: column.index, passing, near: 0..column.codes(), is_comparison };
    Ok(Test::Column(ColumnTest { number: column.number, found, condition, keys: None, equals: 0 }))
}

impl<'p> StoredColumn<'p> {
    /// A function is not given a NULL that the column does not hold.
    fn occurs(&self, code: usize) -> bool {
        let table = self.state.table();
        code != NULL_CODE || table.columns[self.index].share_of_range(table.arrays, code..code + 1) > 0.0
    }
}

/// Whether a condition on one relation holds for the row of NULLs that an outer join makes up.
pub fn passes_nulls<'p>(sources: &Sources<'p>, condition: Expression<'p>) -> Option<bool> {
    if let Form::NullTest { operand, is_null } = condition.form()
        && operand.is_nulled_whole()
    {
        return Some(is_null);
    }
    functions::require_runnable(condition).ok()?;
    let run = |_: &Deadline| {
        let mut program = Program::new(sources.root.fold(condition)).ok_or(Reason::UnknownFilter)?;
        Ok(program.on_cells(|_| None).is_true())
    };
    sources.limits.clock.run(condition, run).ok()
}
