//! The rows of what is no table: a list in the query, or a subquery that only selects and joins.

use super::joining;
use super::meter::Meter;
use super::relation::{self, Relation};
use super::sample::{Sample, Tests};
use super::steps::{Kind, Step};
use crate::pg::executor::evaluate::Program;
use crate::pg::optimizer::expression::{Constant, Expression};
use crate::pg::optimizer::query::{Rel, Root};
use crate::pg::optimizer::subquery::Input;
use crate::pg::probe::row::Row;
use tkhist_core::estimate::{Belief, draw};

/// Subqueries are followed through this many levels, and joins of this many relations.
const MOST_DEPTH: usize = 4;

pub fn rows<'p>(relation: &Relation<'p>, wanted: usize, meter: &Meter) -> Option<Sample<'p>> {
    let (root, index) = (relation.root, relation.rel.index());
    let constant = |expression: Expression<'p>| {
        (relation.may_run(expression) && !meter.is_late()).then(|| root.fold(expression).constant())?
    };
    let listed = |count: usize, row: &dyn Fn(usize) -> Option<Vec<Constant<'p>>>| {
        let (mut sample, taken) = (Sample::new(1), count.min(wanted.saturating_mul(2)).min(meter.left() as usize));
        for position in draw::shuffled(count, 0).take(taken) {
            sample.push(
                &[],
                Some(Row::of_values(index, &row(position)?.into_iter().map(Some).collect::<Vec<_>>(), root.memory())),
                1.0,
            );
        }
        meter.spend(taken as f64);
        Some(
            sample.finish(count as f64 / taken.max(1) as f64, (taken < count).then_some(Belief::exactly(count as f64))),
        )
    };
    let input = match root.input(relation.rel) {
        Input::Level(level) if !level.is_projection() => level.as_function()?,
        input => input,
    };
    let all = match input {
        Input::Values(rows) => listed(rows.len(), &|row| rows[row].iter().map(|&value| constant(value)).collect())?,
        Input::Unnest(array) => {
            let elements = constant(array)?.elements(root.memory())?;
            listed(elements.len(), &|row| Some(vec![elements[row]]))?
        }
        Input::Series([first, last]) => {
            let (first, last) = (constant(first)?, constant(last)?.integer()?);
            let count = u32::try_from(last.checked_sub(first.integer()?)?.saturating_add(1).max(0)).ok()?;
            listed(count as usize, &|row| Some(vec![first.with_integer(first.integer()? + row as i64)?]))?
        }
        Input::Level(level) if !level.shape().has_limit => result_of(level, None, index, wanted, meter)?,
        _ => return None,
    };
    filtered(relation, &all, meter)
}

/// Whether the relation is a list whose values are all written in the query.
pub fn is_constant<'p>(root: Root<'p>, rel: Rel<'p>) -> bool {
    let input = match root.input(rel) {
        Input::Level(level) => level.as_function().unwrap_or(Input::Unknown),
        input => input,
    };
    let mut values = match input {
        Input::Values(rows) => rows.concat(),
        Input::Unnest(array) => vec![array],
        Input::Series(ends) => ends.to_vec(),
        _ => return false,
    };
    values.extend(rel.filters());
    !values.into_iter().any(Expression::can_fold)
}

fn filtered<'p>(relation: &Relation<'p>, all: &Sample<'p>, meter: &Meter) -> Option<Sample<'p>> {
    let (mut tests, mut passing) = (Tests::new(relation.root, relation.conditions.iter().copied())?, Sample::new(1));
    for (rows, weight) in all.iter() {
        if tests.pass(rows, meter)? {
            passing.push(rows, None, weight);
        }
    }
    let weight = all.rows.best.max(1.0) / all.len().max(1) as f64;
    let rows = if tests.is_empty() { all.rows } else { Belief::sampled(passing.len() as f64, weight) };
    Some(passing.finish(1.0, (!all.is_complete).then_some(rows)).thinned(relation.untested))
}

/// The value of a sub-select that has exactly one row.
pub fn scalar<'p>(level: Root<'p>, meter: &Meter) -> Option<Constant<'p>> {
    if let Some(value) = level.as_value() {
        return relation::is_runnable(level, value).then(|| level.fold(value).constant())?;
    } else if level.may_withhold_first_row() {
        return None;
    }
    let result = result_of(level, None, 0, 2, meter).filter(|result| result.is_complete && result.len() == 1)?;
    result.get(0).0[0].get(1).ok()
}

/// The rows of a recursive CTE, by taking its steps. If the meter ends first, there may be any number
/// more. If all were seen, they come too, weighted as the work table's rows in an average step.
pub fn recursion<'p>(
    start: Root<'p>,
    step: Root<'p>,
    work_table: Rel<'p>,
    meter: &Meter,
) -> Option<(Belief, Option<Sample<'p>>)> {
    /// The work of opening a step's tables and compiling its expressions.
    const STEP: f64 = 100.0;
    /// A step goes on from no more rows than this, so that the last steps are reached too.
    const MOST_ROWS: usize = 64;
    if [start, step].iter().any(|level| level.shape().has_limit) {
        return None;
    }
    let mut rows = result_of(start, None, work_table.index(), joining::FEW_ROWS, meter)?;
    let (mut total, mut all, mut steps, mut is_complete) = (rows.rows, Sample::new(1), 0.0, rows.is_complete);
    while rows.len() > 0 {
        meter.spend(STEP);
        rows.iter().for_each(|(row, weight)| all.push(row, None, weight));
        let next = (!meter.is_empty()).then(|| result_of(step, Some(&rows), work_table.index(), 0, meter)).flatten();
        let Some(next) = next else { return Some((total.or_more(f64::INFINITY), None)) };
        (total, steps, is_complete) = (total + next.rows, steps + 1.0, is_complete && next.is_complete);
        rows = next.at_most(MOST_ROWS);
        is_complete &= rows.is_complete;
    }
    let is_plain = is_complete && steps > 0.0 && work_table.filters().is_empty();
    Some((total, is_plain.then(|| all.finish(1.0 / steps, None))))
}

/// The rows that a level returns before any LIMIT, as those of the relation `index`. A column that
/// may not be read, or is not used, makes a probe that needs it fail.
fn result_of<'p>(
    level: Root<'p>,
    work_table: Option<&Sample<'p>>,
    index: usize,
    wanted: usize,
    meter: &Meter,
) -> Option<Sample<'p>> {
    if !level.is_projection() || level.special_joins().next().is_some() || level.shape().has_gates {
        return None;
    }
    let _nested = meter.nest(MOST_DEPTH)?;
    let open = |rel: Rel<'p>| {
        Relation::new(level, rel, &rel.filters(), rel.rows(), <[_]>::to_vec).filter(|r| r.tests_all && !rel.is_empty())
    };
    let relations: Vec<Relation> = level.base_rels().map(|rel| Some(open(rel)?.folded())).collect::<Option<_>>()?;
    if relations.len() > MOST_DEPTH {
        return None;
    }
    let may_run = |expression: Expression<'p>| relations.iter().all(|relation| relation.may_run(expression));
    let rank = |relation: &Relation| (!matches!(level.input(relation.rel), Input::WorkTable), relation.expected as u64);
    let first = relations.iter().min_by_key(|relation| rank(relation))?;
    let mut members = vec![first.rel];
    let mut joined = work_table.map_or_else(|| first.sample(wanted, meter), |rows| filtered(first, rows, meter))?;
    while members.len() < relations.len() {
        let mut others = relations.iter().filter(|relation| !members.contains(&relation.rel));
        let (next, step) = others.find_map(|relation| Some((relation, Step::new(level, &members, relation.rel)?)))?;
        if !step.conditions().into_iter().all(may_run) {
            return None;
        }
        joined = joining::look_up(&joined, next, &step.conditions(), Kind::Inner, meter)?;
        members.push(next.rel);
    }

    let compile = |output: Expression<'p>| may_run(output).then(|| Program::new(level.fold(output)))?;
    let mut programs: Vec<Option<Program>> = level.outputs().into_iter().map(compile).collect();
    let mut result = Sample::new(1);
    for (rows, weight) in joined.iter() {
        meter.spend(programs.len() as f64);
        let values =
            programs.iter_mut().map(|program| Some(meter.evaluate(program.as_mut()?, rows)?.copy_to(level.memory())));
        result.push(&[], Some(Row::of_values(index, &values.collect::<Vec<_>>(), level.memory())), weight);
    }
    Some(result.finish(1.0, (!joined.is_complete).then_some(joined.rows)))
}
