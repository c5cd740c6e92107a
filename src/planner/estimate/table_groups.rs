//! The groups that expressions of one table form among the rows of a level's join.

use super::model::Model;
use crate::pg::optimizer::expression::Expression;
use crate::pg::optimizer::query::Rel;
use crate::planner::read::covered;
use tkhist_core::bits::ones;
use tkhist_core::estimate::groups::{self, Label};
use tkhist_core::estimate::key_groups::KeyGroups;
use tkhist_core::estimate::{Filter, JoinKey, Range, Selection};

pub fn count<'p>(model: &mut Model<'p>, relation: usize, expressions: &[Expression<'p>], rows: f64) -> Option<Range> {
    let range = match expressions {
        [only] if let Some(key) = model.key_for(*only) => distinct_keys(model, key, rows)?,
        _ => of_columns(model, relation, expressions, rows)?,
    };
    let most = most_rows_met(model, relation).unwrap_or(f64::INFINITY);
    Some(Range { low: range.low.min(most), best: range.best.min(most), high: range.high.min(most) })
}

/// The combinations of the expressions in the whole table, if the sample tells them all apart.
pub fn in_table<'p>(model: &Model<'p>, relation: usize, expressions: &[Expression<'p>]) -> Option<f64> {
    let (labels, others) = labels(model, relation, expressions);
    let (table, freshness) = (model.tables[relation].state.table(), model.tables[relation].partitions.freshness);
    (others.is_empty() && !labels.is_empty()).then_some(())?;
    let drawn = Selection::new(table, &Filter::EVERYTHING, 1.0, table.rows).draw(groups::ENOUGH_ROWS)?;
    Some(groups::of_sample(table, &labels, &drawn, table.rows)?.best + freshness.changed_rows())
}

/// The labels of the expressions whose values the sample tells apart, and the other expressions.
pub fn labels<'p>(
    model: &Model<'p>,
    relation: usize,
    expressions: &[Expression<'p>],
) -> (Vec<Label>, Vec<Expression<'p>>) {
    let (own, table) = (&model.tables[relation], model.tables[relation].state.table());
    let label = |expression: &Expression<'p>| match own.number_of(*expression) {
        _ if own.is_blind() => None,
        Some(number) => Label::exact(table, own.binding.column(number), own.key_on(number)),
        None => own.target(&model.sources).label(*expression).filter(|label| label.is_telling(table)),
    };
    let (mut labels, mut others) = (Vec::new(), Vec::new());
    expressions
        .iter()
        .for_each(|expression| label(expression).map_or_else(|| others.push(*expression), |label| labels.push(label)));
    (labels, others)
}

/// Labels that tell most values of the columns among the expressions apart.
pub fn coarse_labels<'p>(model: &Model<'p>, relation: usize, expressions: &[Expression<'p>]) -> Vec<Label> {
    let own = &model.tables[relation];
    let numbers = expressions.iter().filter_map(|&expression| own.number_of(expression)).filter(|_| !own.is_blind());
    numbers.flat_map(|number| Label::coarse(own.binding.column(number), own.key_on(number))).collect()
}

pub fn of_labels(model: &mut Model, relation: usize, labels: &[Label], rows: f64) -> Option<Range> {
    let drawn = model.drawn(relation)?;
    groups::of_sample(model.tables[relation].state.table(), labels, &drawn, rows)
}

fn of_columns<'p>(model: &mut Model<'p>, relation: usize, expressions: &[Expression<'p>], rows: f64) -> Option<Range> {
    let (mut labels, others) = labels(model, relation, expressions);
    let freshness = model.tables[relation].partitions.freshness;
    let known = if labels.is_empty() { Range::exactly(1.0) } else { of_labels(model, relation, &labels, rows)? };
    if others.is_empty() {
        return Some(known.or_more(freshness.changed_rows().min(rows)));
    }

    // PostgreSQL knows how many values the whole table has, but not how few of its rows take part.
    let in_table: Vec<f64> = others.iter().map(|&own| model.root.statistics(own).distinct).collect::<Option<_>>()?;
    let taking_part = rows_taking_part(model, relation, rows, &[]);
    let thinned = |all: f64| groups::among_some(all.min(freshness.now), freshness.now, taking_part);
    let (least, most) = (thinned(in_table.iter().copied().fold(1.0, f64::max)), thinned(in_table.iter().product()));
    let high = (known.high * most).min(taking_part);

    // Values that the sample cannot tell apart only add groups, and each group that it does tell
    // apart stands for only so many.
    let coarse = coarse_labels(model, relation, &others);
    let stored = |own: &Expression| model.tables[relation].column_for(*own);
    let columns = others.iter().map(stored).collect::<Option<Vec<_>>>().filter(|_| !coarse.is_empty());
    let in_runs = columns.map_or(taking_part, |columns| rows_taking_part(model, relation, rows, &columns));
    let is_open = expressions.len() > 1 && high > 2.0 * known.low.max(least);
    let is_telling = !coarse.is_empty() && (is_open || high > 2.0 * in_runs);
    labels.extend(coarse);
    let seen = is_telling.then(|| of_labels(model, relation, &labels, rows)).flatten();
    let most_seen = seen
        .zip(values_per_code(model, relation, &others, &in_table))
        .map(|(seen, values)| 2.0 * seen.best * values + freshness.changed_rows());
    let high = most_seen.map_or(high, |most| high.min(most.max(least)));
    let high = seen.map_or(high, |seen| high.min(2.0 * seen.best + in_runs));
    let low = known.low.max(least).max(seen.map_or(0.0, |seen| seen.best)).min(high);
    let best = (known.best * most).min(most_seen.map_or(high, |most| (most * low).sqrt()));
    Some(Range { low, best: best.clamp(low, high), high })
}

/// The combinations of values of some columns for each combination of their codes.
fn values_per_code<'p>(
    model: &Model<'p>,
    relation: usize,
    columns: &[Expression<'p>],
    distinct: &[f64],
) -> Option<f64> {
    let own = &model.tables[relation];
    let of_column = |(column, distinct): (&Expression, &f64)| {
        let codes = own.state.table().columns[own.column_for(*column)?].codes();
        Some((distinct / codes as f64).max(1.0))
    };
    columns.iter().zip(distinct).map(of_column).product()
}

/// The groups that a key forms among the level's `rows`, and whether those are all of its table's.
pub fn of_key(model: &mut Model, key: JoinKey, rows: f64) -> Option<(KeyGroups, bool)> {
    let (own, set) = (&model.tables[key.relation], model.joined_with(key.relation));
    (!own.is_doubtful && own.found.is_none()).then_some(())?;
    let table = own.state.table();
    if own.conditions.is_empty() && model.query.everything().is_power_of_two() && (rows / table.rows - 1.0).abs() < 0.01
    {
        return Some((KeyGroups::of_whole_table(table.counts(key.key), table.distinct(key.key)), true));
    }
    Some((model.estimator.key_groups(set, key, model.domain(key)?, rows)?, false))
}

/// The distinct values of a key among the rows of one side of a join.
pub fn keys_in(model: &mut Model, key: JoinKey, side: Rel<'_>) -> Option<f64> {
    let (own, set) = (&model.tables[key.relation], covered(model.query.set_of(side)));
    let is_known = |relation: usize| !model.tables[relation].is_blind();
    (set & 1 << key.relation != 0 && ones(set).all(is_known)).then_some(())?;
    let (changed, set) = (own.partitions.freshness.changed_share(), model.estimator.connected(set, key.relation));
    let keys = model.estimator.key_groups(set, key, model.domain(key)?, side.rows())?.count();
    // Each row that changed may have a key of its own.
    Some(keys + changed * side.rows())
}

fn distinct_keys(model: &mut Model, key: JoinKey, rows: f64) -> Option<Range> {
    let (groups, is_whole) = of_key(model, key, rows)?;
    let (keys, changed) = (groups.count(), model.tables[key.relation].partitions.freshness.changed_rows());
    // The rows that pass may crowd on fewer keys of a slot than chance would have it.
    Some(Range { low: if is_whole { keys } else { keys / 3.0 }, best: keys, high: keys + changed })
}

/// How many of a table's rows are in the join at least once. With `columns`, only those count
/// that have a run in one of them.
fn rows_taking_part(model: &mut Model, relation: usize, rows: f64, columns: &[usize]) -> f64 {
    let most = model.estimator.selection(relation).rows().min(rows);
    let is_all = columns.is_empty() && model.joined_with(relation).is_power_of_two();
    let drawn = (!is_all && !model.tables[relation].is_blind()).then(|| model.drawn(relation)).flatten();
    let own = &model.tables[relation];
    let seen =
        drawn.and_then(|drawn| groups::taking_part(own.state.table(), &drawn, rows, own.partitions.growth, columns));
    seen.map_or(most, |seen| most.min(seen + own.partitions.freshness.changed_share() * most)).max(1.0)
}

/// A relation without state meets no more rows of a unique key than it has values.
fn most_rows_met(model: &Model, relation: usize) -> Option<f64> {
    let is_unique = |member: &Expression| {
        model.key_for(*member).is_some_and(|key| key.relation == relation && model.is_unique(key))
    };
    let everything = model.query.everything();
    (u128::from(covered(everything)) != everything).then_some(())?;
    let joined = model.query.equalities.iter().filter(|equality| equality.members.iter().any(is_unique));
    let others = joined.flat_map(|equality| &equality.members).filter(|&&own| covered(model.query.read_by(own)) == 0);
    others.filter_map(|&member| model.root.statistics(member).distinct).reduce(f64::min)
}
