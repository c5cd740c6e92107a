//! The distinct combinations of some expressions among the rows of a level's join.
//!
//! Each table answers for its own expressions, from the sampled rows that take part in the join.
//! Different relations are taken to be independent.

use super::model::Model;
use crate::pg::optimizer::expression::{ColumnRef, Expression};
use crate::planner::read::{Set, covered};
use tkhist_core::estimate::groups::{self, Label};
use tkhist_core::estimate::{JoinKey, Range};

/// With less at stake, counting groups would cost a notable part of the query.
const LEAST_STAKE: f64 = 10_000.0;

/// `None` if PostgreSQL's figure stands.
pub fn count(model: &mut Model, expressions: &[Expression], rows: f64) -> Option<f64> {
    (!expressions.is_empty() && !model.query.has_too_many_tables).then_some(())?;
    (rows.max(model.sources.stake.work()) >= LEAST_STAKE).then_some(())?;
    let mut by_relation: Vec<(Set, Vec<Expression>)> = Vec::new();
    let mut columns: Vec<ColumnRef> = Vec::new();
    for &expression in expressions {
        if let Some(column) = expression.column() {
            if model.query.is_fixed(column) || columns.iter().any(|&earlier| model.query.are_equal(earlier, column)) {
                continue;
            }
            columns.push(column);
        }
        let set = model.query.read_by(expression);
        let set = if set.is_power_of_two() && covered(set) != 0 { set } else { 0 };
        match by_relation.iter_mut().find(|(known, _)| *known == set) {
            Some((_, own)) => own.push(expression),
            None => by_relation.push((set, vec![expression])),
        }
    }

    let (mut product, mut is_ours) = (Range::exactly(1.0), false);
    for (set, own) in &by_relation {
        let ours = (*set != 0).then(|| of_table(model, set.trailing_zeros() as usize, own, rows)).flatten();
        is_ours |= ours.is_some();
        let range = ours.unwrap_or_else(|| Range::exactly(model.root.groups(own, rows)));
        product =
            Range { low: product.low * range.low, best: product.best * range.best, high: product.high * range.high };
    }
    let among_rows = |all: f64| if by_relation.len() > 1 { groups::occupied(all, rows) } else { all.min(rows) };
    let range = Range { low: among_rows(product.low), best: among_rows(product.best), high: among_rows(product.high) };
    let (groups, stands) = range.weigh(model.root.groups(expressions, rows));
    (is_ours && !stands).then_some(groups.max(1.0))
}

fn of_table(model: &mut Model, relation: usize, expressions: &[Expression], rows: f64) -> Option<Range> {
    let set = model.estimator.connected(covered(model.query.everything()), relation);
    let key_of = |model: &Model, expression: &Expression| model.key_of(expression.column()?);
    if let [only] = expressions
        && let Some(key) = key_of(model, only)
    {
        return distinct_keys(model, set, key, rows);
    }

    let (own, table) = (&model.tables[relation], model.tables[relation].state.table());
    let label = |expression: &Expression| match expression.column() {
        Some(column) => Label::exact(table, own.binding.column(column.number), own.key_on(column.number)),
        None => own.target(&model.sources).label(*expression).filter(|label| label.is_telling(table)),
    };
    let (mut labels, mut others) = (Vec::new(), Vec::new());
    expressions
        .iter()
        .for_each(|expression| label(expression).map_or_else(|| others.push(*expression), |label| labels.push(label)));
    let (tuples, changed) = (own.partitions.freshness.now, own.partitions.freshness.changed_rows());
    let is_blind = own.is_doubtful || own.found.is_some() || own.notes.reason.is_some() && !labels.is_empty();
    let known = if labels.is_empty() || is_blind {
        others = expressions.to_vec();
        Range::exactly(1.0)
    } else {
        groups::of_sample(table, &labels, &model.estimator.contributions(set, relation)?, rows)?
    };
    if others.is_empty() {
        return Some(known.or_more(changed.min(rows)));
    }

    // PostgreSQL knows how many values the whole table has, but not how few of its rows take part.
    let taking_part = rows_taking_part(model, set, relation, rows);
    let distinct = |expression: &Expression| model.root.statistics(*expression).distinct;
    let in_table: Vec<f64> = others.iter().map(distinct).collect::<Option<_>>()?;
    let thinned = |all: f64| groups::among_some(all.min(tuples), tuples, taking_part);
    let (least, most) = (thinned(in_table.iter().copied().fold(1.0, f64::max)), thinned(in_table.iter().product()));
    let high = (known.high * most).min(taking_part);
    let low = known.low.max(least).min(high);
    Some(Range { low, best: (known.best * most).clamp(low, high), high })
}

fn distinct_keys(model: &mut Model, set: u64, key: JoinKey, rows: f64) -> Option<Range> {
    let own = &model.tables[key.relation];
    (!own.is_doubtful && own.found.is_none()).then_some(())?;
    let (is_filtered, changed) =
        (!own.conditions.is_empty() || !set.is_power_of_two(), own.partitions.freshness.changed_rows());
    let keys = model.estimator.distinct_keys(set, key, model.domain(key)?, rows)?;
    // The rows that pass may crowd on fewer keys of a slot than chance would have it.
    Some(Range { low: if is_filtered { keys / 3.0 } else { keys }, best: keys, high: keys + changed })
}

/// How many of a table's rows are in the join at least once.
fn rows_taking_part(model: &mut Model, set: u64, relation: usize, rows: f64) -> f64 {
    let passing = model.estimator.selection(relation).rows();
    let classes = model.keys.classes.iter().flat_map(|class| model.estimator.join_keys(class.number));
    let table = model.tables[relation].state.table();
    let unique = classes.filter(|key| key.relation == relation && table.keys[key.key].is_unique).last();
    let by_key = unique.and_then(|key| distinct_keys(model, set, key, rows));
    by_key.map_or(rows, |keys| keys.best).min(passing).max(1.0)
}
