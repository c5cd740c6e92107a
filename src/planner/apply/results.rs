//! Gives rows to what comes after a level's joins.

use crate::pg::optimizer::expression::Expression;
use crate::pg::optimizer::query::Rel;
use crate::pg::optimizer::{rows, subplans};
use crate::planner::estimate::groups;
use crate::planner::estimate::model::Model;
use tkhist_core::estimate::Range;

/// Scales the result of GROUP BY or DISTINCT, and so keeps the share that other conditions of HAVING let pass.
pub fn resize_groups<'p>(
    model: &mut Model<'p>,
    expressions: &[Expression<'p>],
    input: Rel<'p>,
    result: Rel<'p>,
) -> Option<()> {
    let rows = rows::result_rows(input).filter(|_| !expressions.is_empty())?;
    let ours = groups::count(model, expressions, rows);
    (ours.is_some() || model.root.shape().has_having).then_some(())?;
    let host = model.root.groups(expressions, rows);
    let count = ours.unwrap_or(host);
    let factor = count / host * groups::having_factor(model, expressions, rows, count).unwrap_or(1.0);
    rows::resize_result(result, |groups| groups * factor);
    Some(())
}

/// PostgreSQL takes any recursion to have ten steps, each from ten times its first rows. `model` is the step's.
pub fn resize_recursion<'p>(model: &Model<'p>, keeps_duplicates: bool, result: Rel<'p>) -> Option<()> {
    let (standing, prober) = (rows::result_rows(result)?, &model.sources.prober);
    let walked = prober.recursion()?;
    let rows = Range { low: if keeps_duplicates { walked.low } else { 0.0 }, ..walked }.overrule(standing);
    prober.rely_on(rows, standing);
    rows::resize_result(result, |_| rows);
    Some(())
}

/// A sub-select that looks too large to hash is read again for each row. That is so much worse than
/// a large hash table that one which PostgreSQL alone would hash must go on looking small enough.
pub fn keep_hashed<'p>(model: &mut Model<'p>, result: Rel<'p>) {
    let most = subplans::most_hashed_rows(result);
    let Some(rows) = rows::result_rows(result).filter(|&rows| rows > most) else { return };
    // The figure for PostgreSQL alone is rough.
    if rows * model.lowering(model.query.everything()) <= most * 1.1 {
        rows::resize_result(result, |rows| rows.min(most));
    }
}
