//! Any other condition: run by PostgreSQL's evaluator, once for each distinct input.

use super::{Clock, ColumnTest, Outcome, StoredColumn, Target};
use crate::pg::executor::evaluate::Predicate;
use crate::pg::optimizer::expression::Expression;
use crate::pg::optimizer::query::Root;
use crate::pg::process::memory::Scratch;
use crate::reason::Reason;
use hashbrown::HashMap;
use tkhist_core::bits::Bits;
use tkhist_core::estimate::{Filter, Match};
use tkhist_core::key;

/// A condition on several columns is run on at most this many combinations of their values.
const MOST_COMBINATIONS: usize = 2048;
/// The clock is read after each of the first tests, and then after every so many.
const TESTS_PER_CHECK: usize = 16;

/// Tests the condition on the codes of its columns.
type Test<'t> = &'t mut dyn FnMut(&[usize]) -> Result<bool, Reason>;

impl Target<'_> {
    /// `original` is the condition before folding.
    pub(super) fn evaluation(&self, condition: Expression, original: Expression) -> Result<Outcome, Reason> {
        let mut numbers =
            condition.inputs(self.rel.index()).filter(|numbers| !numbers.is_empty()).ok_or(Reason::UnknownFilter)?;
        numbers.sort_unstable();
        numbers.dedup();
        let columns = numbers.iter().map(|&number| self.stored_column(number)).collect::<Result<Vec<_>, _>>()?;
        self.require_visible(condition.is_leakproof(), &numbers)?;
        self.clock.guarded(|| {
            Scratch::new().run(|| {
                // SAFETY: `inputs` accepted the condition.
                let predicate = unsafe { Predicate::new(condition) };
                let positions: Vec<usize> =
                    predicate.inputs.iter().map(|number| numbers.partition_point(|own| own < number)).collect();
                let mut tests = 0;
                let test = &mut |codes: &[usize]| {
                    tests += 1;
                    if tests < TESTS_PER_CHECK || tests % TESTS_PER_CHECK == 0 {
                        predicate.tidy();
                        self.clock.check()?;
                    }
                    // SAFETY: each input gets a stored value of its own column.
                    Ok(unsafe { predicate.test(|input| columns[positions[input]].datum(codes[positions[input]])) })
                };
                let outcome = match &columns[..] {
                    [column] => on_dictionary(column, original, test),
                    _ => self.on_sample(&columns, test).map(Outcome::Filter),
                };
                predicate.finish();
                outcome
            })
        })
    }

    /// Rows whose combination was not run pass at the rate of those whose combination was.
    fn on_sample(&self, columns: &[StoredColumn], test: Test<'_>) -> Result<Filter, Reason> {
        let table = self.state.table();
        let sample = table.sample().ok_or(Reason::UnknownFilter)?;
        let weights = table.arrays.get(sample.weights);
        let (mut results, mut codes) = (HashMap::new(), vec![0; columns.len()]);
        let (mut passing, mut untested) = (Bits::none(sample.rows()), Bits::none(sample.rows()));
        let (mut passed, mut tried) = (0.5, 1.0);
        for row in table.rows_by_importance() {
            codes
                .iter_mut()
                .zip(columns)
                .for_each(|(code, column)| *code = sample.codes[column.index].of_row(table.arrays, row));
            let combination = codes.iter().fold(0, |leading, &code| key::combine(leading, code as u64));
            let passes = match results.get(&combination) {
                Some(&passes) => passes,
                None if results.len() < MOST_COMBINATIONS => {
                    let passes = test(&codes)?;
                    // The combinations seen once are the ones that are like those not seen.
                    let weight = f64::from(weights[row]);
                    (passed, tried) = (passed + if passes { weight } else { 0.0 }, tried + weight);
                    *results.entry(combination).or_insert(passes)
                }
                None => {
                    untested.insert(row);
                    continue;
                }
            };
            if passes {
                passing.insert(row);
            }
        }
        Ok(Filter::Any(vec![Filter::Rows(passing), Filter::Share(passed / tried, Box::new(Filter::Rows(untested)))]))
    }
}

fn on_dictionary(column: &StoredColumn, original: Expression, test: Test<'_>) -> Result<Outcome, Reason> {
    let mut passing = Bits::none(column.codes());
    for code in 0..column.codes() {
        if test(&[code])? {
            passing.insert(code);
        }
    }
    let found = Match { column: column.index, passing, near: 0..column.codes(), is_comparison: false };
    Ok(Outcome::Column(ColumnTest { number: column.number, found, conditions: vec![original], keys: None }))
}

/// Whether a condition on one relation holds for the row of NULLs that an outer join makes up.
pub fn passes_nulls(root: Root, clock: &Clock, condition: Expression, relation: usize) -> Option<bool> {
    (!condition.is_volatile()).then_some(())?;
    let run = || {
        let condition = root.fold(condition);
        condition.inputs(relation).ok_or(Reason::UnknownFilter)?;
        Scratch::new().run(|| {
            // SAFETY: `inputs` accepted the condition.
            let predicate = unsafe { Predicate::new(condition) };
            // SAFETY: NULL is a value of every type.
            let passes = unsafe { predicate.test(|_| None) };
            predicate.finish();
            Ok(passes)
        })
    };
    clock.guarded(run).ok()
}
