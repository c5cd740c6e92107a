//! What a subquery, a CTE or a UNION ALL tells the level around it about a column of its result.
//!
//! PostgreSQL has no statistics for such a column once rows were grouped or united, and takes it to
//! have 200 values. The level that made the rows knows better.

use super::estimate::{groups, table_groups};
use super::evidence::KeyShares;
use super::levels;
use crate::pg::optimizer::expression::{ColumnRef, Expression};
use crate::pg::optimizer::query::{Rel, Root};
use crate::pg::optimizer::statistics::Description;
use crate::pg::optimizer::subquery::Input;
use crate::pg::version;

/// Subqueries are followed through this many levels.
const MOST_DEPTH: usize = 8;
/// A branch with less of a union's rows is left out of its keys' shares.
const LEAST_SHARE: f64 = 0.01;

pub fn describe<'p>(root: Root<'p>, rel: Rel<'p>, column: i16) -> Option<Description<'p>> {
    if let Input::Level(level) = root.input(rel)
        && level.is_projection()
    {
        let output = output(level, column)?;
        let source = output.column().and_then(|column| level.rel(column.relation));
        if source.is_some_and(|source| level.table(source).is_some()) {
            return (root.is_cte(rel) && !version::SEES_THROUGH_CTES).then_some(Description::Passed(level, output));
        }
    }
    of_column(root, rel, column, 0).map(Description::Distinct)
}

/// How the rows of a subquery or CTE fall over the slots of a key that it passes on.
pub fn key_shares<'p>(root: Root<'p>, rel: Rel<'p>, column: i16) -> Option<KeyShares> {
    shares_of(root, rel, column, 0)
}

fn shares_of<'p>(root: Root<'p>, rel: Rel<'p>, column: i16, depth: usize) -> Option<KeyShares> {
    (depth < MOST_DEPTH).then_some(())?;
    match root.input(rel) {
        Input::Table => shares_of_table(root, ColumnRef { relation: rel.index(), number: column }, rel.rows(), None),
        Input::Level(level) if !level.shape().has_limit && !level.shape().has_set_operation => {
            let column = key_column(level, output(level, column)?)?;
            let source = level.rel(column.relation)?;
            if level.table(source).is_some() {
                let rows = if level.group_by().len() == 1 { 0.0 } else { rel.rows() };
                return shares_of_table(level, column, level.joined_rows()?, Some(rows));
            }
            // A join or a grouping would change the shares.
            (level.is_projection() && level.base_rels().nth(1).is_none()).then_some(())?;
            shares_of(level, source, column.number, depth + 1)
        }
        Input::Branches => {
            let mut sum: Option<KeyShares> = None;
            for branch in root.children(rel).into_iter().filter(|branch| branch.rows() >= LEAST_SHARE * rel.rows()) {
                let own = key_column(root, root.column_in_child(branch, column)?)?;
                let (domain, shares) = shares_of(root, branch, own.number, depth + 1)?;
                let (known, sum) = sum.get_or_insert_with(|| (domain, vec![0.0; shares.len()]));
                (*known == domain).then_some(())?;
                sum.iter_mut().zip(shares).for_each(|(sum, share)| *sum += share * (branch.rows() / rel.rows()) as f32);
            }
            sum
        }
        _ => None,
    }
}

/// Only a level that was sized knows its stored expressions.
fn key_column<'p>(level: Root<'p>, expression: Expression<'p>) -> Option<ColumnRef> {
    expression.key_column().or_else(|| levels::with(level, |own| own.model.query.key_column(expression))?)
}

/// Among `joined` rows of a level, or the `result` rows that it makes of them.
fn shares_of_table(level: Root, column: ColumnRef, joined: f64, result: Option<f64>) -> Option<KeyShares> {
    levels::with(level, |own| {
        let key = own.model.key_of(column)?;
        let (mut groups, is_whole) = table_groups::of_key(&mut own.model, key, joined)?;
        if let Some((sizes, _)) = level.group_sizes().filter(|_| is_whole && result == Some(0.0)) {
            groups = groups.having(&sizes);
        }
        Some((own.model.tables[key.relation].state.domain_address(key.key), groups.shares(result.unwrap_or(joined))?))
    })?
}

/// The most rows of a level that removes some where PostgreSQL takes it to remove none.
pub fn most_rows(level: Root) -> Option<f64> {
    if level.shape().has_windows { most_ranked_rows(level) } else { most_united_rows(level) }
}

fn most_ranked_rows(level: Root) -> Option<f64> {
    let (last, partition) = level.last_rank()?;
    Some(last * of_expressions(level, &partition, level.joined_rows()?, 0)?)
}

fn most_united_rows(level: Root) -> Option<f64> {
    let operands = level.set_operands();
    (level.is_distinct_union() && operands.len() > 1).then_some(())?;
    let of_operand = |operand: Root| {
        let (outputs, rows) = (operand.outputs(), operand.final_rows()?);
        let distinct = operand.is_projection().then(|| of_expressions(operand, &outputs, rows, 0)).flatten();
        Some(distinct.unwrap_or(rows))
    };
    operands.into_iter().map(of_operand).sum()
}

fn output<'p>(level: Root<'p>, column: i16) -> Option<Expression<'p>> {
    level.outputs().get(usize::try_from(column - 1).ok()?).copied()
}

fn of_column<'p>(root: Root<'p>, rel: Rel<'p>, column: i16, depth: usize) -> Option<f64> {
    (depth < MOST_DEPTH).then_some(())?;
    match root.input(rel) {
        Input::Level(level) => levels::remembered(level, column, || of_result(level, column, depth + 1)),
        Input::Branches => {
            let of_branch = |branch: Rel| {
                let value = root.column_in_child(branch, column)?;
                let constant = match (value.column(), root.input(branch)) {
                    (Some(column), Input::Level(level)) => output(level, column.number),
                    _ => Some(value),
                };
                let distinct = of_expression(root, value, branch.rows(), depth + 1)?;
                Some((constant.filter(|constant| constant.constant().is_some()), distinct))
            };
            Some(of_union(root.children(rel).into_iter().map(of_branch).collect::<Option<_>>()?))
        }
        _ => None,
    }
}

/// Each branch comes with its constant, if it has one. Other branches mostly hold the same values.
fn of_union(branches: Vec<(Option<Expression>, f64)>) -> f64 {
    let mut constants: Vec<Expression> = Vec::new();
    for constant in branches.iter().filter_map(|&(constant, _)| constant) {
        constants.extend(constants.iter().all(|known| !known.equals(constant)).then_some(constant));
    }
    branches.iter().map(|&(_, distinct)| distinct).fold(constants.len() as f64, f64::max)
}

fn of_result<'p>(level: Root<'p>, column: i16, depth: usize) -> Option<f64> {
    let (rows, operands) = (level.final_rows()?, level.set_operands());
    if !level.shape().has_set_operation {
        let (output, joined) = (output(level, column)?, level.joined_rows()?);
        return match level.ranked_within(output) {
            Some(partition) => Some((rows / of_expressions(level, &partition, rows, depth)?).max(1.0)),
            None => Some(of_expression(level, output.extreme_of().unwrap_or(output), joined, depth)?.min(rows)),
        };
    }
    (!level.shape().has_recursion && !operands.is_empty()).then_some(())?;
    let of_operand = |operand: Root<'p>| {
        let constant = output(operand, column).filter(|output| output.constant().is_some());
        Some((constant, of_result(operand, column, depth + 1)?))
    };
    Some(of_union(operands.into_iter().map(of_operand).collect::<Option<_>>()?).min(rows))
}

fn of_expression<'p>(root: Root<'p>, expression: Expression<'p>, rows: f64, depth: usize) -> Option<f64> {
    if expression.constant().is_some() {
        return Some(1.0);
    }
    let source = expression.column().and_then(|column| Some((root.rel(column.relation)?, column.number)));
    match source {
        Some((rel, column)) if root.table(rel).is_none() => Some(of_column(root, rel, column, depth)?.min(rows)),
        _ => of_expressions(root, &[expression], rows, depth),
    }
}

/// `None` for aggregates, and for what PostgreSQL could only guess at.
fn of_expressions<'p>(root: Root<'p>, expressions: &[Expression<'p>], rows: f64, depth: usize) -> Option<f64> {
    if expressions.is_empty() {
        return Some(1.0);
    }
    (depth < MOST_DEPTH && expressions.iter().all(|expression| expression.inputs().is_some())).then_some(())?;
    let ours = levels::with(root, |level| groups::count(&mut level.model, expressions, rows)).flatten();
    let has_statistics = || expressions.iter().all(|&expression| root.statistics(expression).distinct.is_some());
    ours.or_else(|| has_statistics().then(|| root.groups(expressions, rows)))
}
