//! The distinct combinations of some expressions among the rows of a level's join.
//!
//! Each table answers for its own expressions, from the sampled rows that take part in the join.
//! Different relations are taken to be independent, unless one refers to the other.

use super::model::Model;
use crate::pg::optimizer::expression::{ColumnRef, Expression};
use crate::planner::read::{Set, covered};
use tkhist_core::estimate::groups::{self, Label, Side};
use tkhist_core::estimate::key_groups::KeyGroups;
use tkhist_core::estimate::{JoinKey, Range};

/// With less at stake, counting groups would cost a notable part of the query.
const LEAST_STAKE: f64 = 10_000.0;
const FEW_GROUPS: f64 = 4.0;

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

    let (mut ranges, mut is_ours) = (Vec::new(), false);
    for (set, own) in &by_relation {
        let ours = (*set != 0).then(|| of_table(model, set.trailing_zeros() as usize, own, rows)).flatten();
        is_ours |= ours.is_some();
        ranges.push(ours.unwrap_or_else(|| Range::exactly(model.root.groups(own, rows))));
    }
    for (referring, referenced) in (0..ranges.len()).flat_map(|a| (0..by_relation.len()).map(move |b| (a, b))) {
        // Only many groups on both sides can be far fewer together.
        if ranges[referring].best.min(ranges[referenced].best) > FEW_GROUPS
            && let Some(each) = per_referenced_group(model, [referring, referenced].map(|i| &by_relation[i]))
        {
            let each = each.max(ranges[referring].best / ranges[referenced].best);
            ranges[referring] = Range::exactly(each.min(ranges[referring].best));
        }
    }
    let product = ranges.into_iter().fold(Range::exactly(1.0), |all, range| Range {
        low: all.low * range.low,
        best: all.best * range.best,
        high: all.high * range.high,
    });
    let among_rows = |all: f64| if by_relation.len() > 1 { groups::occupied(all, rows) } else { all.min(rows) };
    let range = Range { low: among_rows(product.low), best: among_rows(product.best), high: among_rows(product.high) };
    let (groups, stands) = range.weigh(model.root.groups(expressions, rows));
    (is_ours && !stands).then_some(groups.max(1.0))
}

/// Each side is a relation with its expressions.
fn per_referenced_group(model: &mut Model, sides: [&(Set, Vec<Expression>); 2]) -> Option<f64> {
    let class = model.keys.between(sides[0].0, sides[1].0).next().filter(|_| sides[0].0 != sides[1].0)?.number;
    let key = |set: Set| model.estimator.key_in(class, set.trailing_zeros() as usize);
    let keys = [key(sides[0].0)?, key(sides[1].0)?];
    let [is_one, is_referenced] = keys.map(|key| model.is_unique(key));
    (is_referenced && !is_one).then_some(())?;
    let mut side = |i: usize| {
        let JoinKey { relation, key } = keys[i];
        let (labels, others) = labels(model, relation, &sides[i].1);
        others.is_empty().then_some(())?;
        let contributions = model.contributions(relation)?;
        Some(Side { table: model.tables[relation].state.table(), key, labels, contributions })
    };
    let (referenced, referring) = (side(1)?, side(0)?);
    groups::per_referenced_group(referring, &referenced, model.domain(keys[0])?.distinct())
}

/// The labels of the expressions whose values the sample tells apart, and the other expressions.
fn labels(model: &Model, relation: usize, expressions: &[Expression]) -> (Vec<Label>, Vec<Expression>) {
    let (own, table) = (&model.tables[relation], model.tables[relation].state.table());
    let label = |expression: &Expression| match expression.column() {
        _ if own.is_blind() => None,
        Some(column) => Label::exact(table, own.binding.column(column.number), own.key_on(column.number)),
        None => own.target(&model.sources).label(*expression).filter(|label| label.is_telling(table)),
    };
    let (mut labels, mut others) = (Vec::new(), Vec::new());
    expressions
        .iter()
        .for_each(|expression| label(expression).map_or_else(|| others.push(*expression), |label| labels.push(label)));
    (labels, others)
}

fn of_table(model: &mut Model, relation: usize, expressions: &[Expression], rows: f64) -> Option<Range> {
    if let [only] = expressions
        && let Some(key) = model.key_for(*only)
    {
        return distinct_keys(model, key, rows);
    }

    let (mut labels, others) = labels(model, relation, expressions);
    let (own, table) = (&model.tables[relation], model.tables[relation].state.table());
    let (tuples, changed) = (own.partitions.freshness.now, own.partitions.freshness.changed_rows());
    let coarse = |expression: &Expression| {
        let number = expression.column().filter(|_| expressions.len() > 1 && !own.is_blind())?.number;
        Some(Label::coarse(own.binding.column(number), own.key_on(number)))
    };
    let values_per_code = |expression: &Expression| {
        let codes = table.columns[own.binding.column(expression.column()?.number)?].codes();
        Some((model.root.statistics(*expression).distinct? / codes as f64).max(1.0))
    };
    let refinement = others.iter().map(values_per_code).product::<Option<f64>>();
    let coarse: Vec<Label> = others.iter().filter_map(coarse).flatten().collect();
    let needs_sample = !labels.is_empty() || coarse.len() > 1;
    let contributions = if needs_sample { model.contributions(relation)? } else { Default::default() };
    let known =
        if labels.is_empty() { Range::exactly(1.0) } else { groups::of_sample(table, &labels, &contributions, rows)? };
    if others.is_empty() {
        return Some(known.or_more(changed.min(rows)));
    }

    // PostgreSQL knows how many values the whole table has, but not how few of its rows take part.
    let taking_part = rows_taking_part(model, relation, rows);
    let distinct = |expression: &Expression| model.root.statistics(*expression).distinct;
    let in_table: Vec<f64> = others.iter().map(distinct).collect::<Option<_>>()?;
    let thinned = |all: f64| groups::among_some(all.min(tuples), tuples, taking_part);
    let (least, most) = (thinned(in_table.iter().copied().fold(1.0, f64::max)), thinned(in_table.iter().product()));
    let high = (known.high * most).min(taking_part);
    // Values that the sample cannot tell apart only add groups.
    let has_coarse = needs_sample && !coarse.is_empty() && high > 2.0 * known.low.max(least);
    labels.extend(coarse);
    let seen = has_coarse.then(|| groups::of_sample(table, &labels, &contributions, rows)).flatten();
    // Each group that it does tell apart stands for only so many.
    let most_seen = seen.zip(refinement).map(|(seen, refinement)| 2.0 * seen.best * refinement + changed);
    let high = most_seen.map_or(high, |most| high.min(most.max(least)));
    let low = known.low.max(least).max(seen.map_or(0.0, |seen| seen.low)).min(high);
    Some(Range {
        low,
        best: (known.best * most).min(most_seen.map_or(high, |most| (most * low).sqrt())).clamp(low, high),
        high,
    })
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

fn distinct_keys(model: &mut Model, key: JoinKey, rows: f64) -> Option<Range> {
    let (groups, is_whole) = of_key(model, key, rows)?;
    let (keys, changed) = (groups.count(), model.tables[key.relation].partitions.freshness.changed_rows());
    // The rows that pass may crowd on fewer keys of a slot than chance would have it.
    Some(Range { low: if is_whole { keys } else { keys / 3.0 }, best: keys, high: keys + changed })
}

/// What PostgreSQL's share of the `groups` that pass HAVING on `count(*)` must be multiplied by.
pub fn having_factor(model: &mut Model, expressions: &[Expression], rows: f64, groups: f64) -> Option<f64> {
    let (sizes, conditions) = model.root.group_sizes().filter(|_| rows >= LEAST_STAKE)?;
    let host = model.root.filter_selectivity(&conditions) * groups;
    let key = if let [only] = expressions { model.key_for(*only) } else { None };
    // There are only so many rows to make large groups of.
    let most = groups.min(rows / sizes.start().max(1.0));
    let passing = match key.and_then(|key| Some((key, of_key(model, key, rows)?))) {
        Some((key, (all, is_whole))) => {
            let (best, changed) =
                (all.having(&sizes).count(), model.tables[key.relation].partitions.freshness.changed_rows());
            // The rows that pass a filter may come in bursts.
            let high = if is_whole { 2.0 * best + changed } else { most.max(best) };
            Range { low: best / if is_whole { 2.0 } else { 3.0 }, best, high }.weigh(host).0
        }
        None => host.min(most),
    };
    Some(passing / host).filter(|factor| factor.is_finite())
}

/// How many of a table's rows are in the join at least once.
fn rows_taking_part(model: &mut Model, relation: usize, rows: f64) -> f64 {
    let passing = model.estimator.selection(relation).rows();
    let classes = model.keys.classes.iter().flat_map(|class| model.estimator.join_keys(class.number));
    let unique = classes.filter(|&key| key.relation == relation && model.is_unique(key)).last();
    let by_key = unique.and_then(|key| distinct_keys(model, key, rows));
    by_key.map_or(rows, |keys| keys.best).min(passing).max(1.0)
}
