//! The distinct combinations of some expressions among the rows of a level's join.
//!
//! Expressions that follow from others are left out, and each table answers for the rest of its own.
//! Different relations are taken to be independent, unless one refers to the other.

use super::dependencies::Dependencies;
use super::model::Model;
use super::table_groups::{self, labels, of_key};
use crate::pg::optimizer::expression::Expression;
use crate::planner::read::{Set, covered};
use tkhist_core::bits::ones;
use tkhist_core::estimate::groups::{self, Side};
use tkhist_core::estimate::{JoinKey, Range};

/// With less at stake, counting groups would cost a notable part of the query.
const LEAST_STAKE: f64 = 10_000.0;
const FEW_GROUPS: f64 = 4.0;
/// Groups that seem to have fewer rows than this may be due to independence alone.
const SMALL_GROUP: f64 = 4.0;
/// Fewer are not worth a probe.
const MANY_GROUPS: f64 = 100.0;

/// A table with state and its expressions, or else 0 and all other expressions.
type Part<'p> = (Set, Vec<Expression<'p>>);

/// `None` if PostgreSQL's figure stands.
pub fn count<'p>(model: &mut Model<'p>, expressions: &[Expression<'p>], rows: f64) -> Option<f64> {
    (!expressions.is_empty() && !model.query.has_too_many_tables).then_some(())?;
    (rows.max(model.sources.stake.work()) >= LEAST_STAKE).then_some(())?;
    let dependencies = Dependencies::new(model);
    let mut parts: Vec<Part> = Vec::new();
    for expression in dependencies.essential(model, expressions) {
        let set = model.query.read_by(expression);
        let set = if set.is_power_of_two() && covered(set) != 0 { set } else { 0 };
        match parts.iter_mut().find(|(known, _)| *known == set) {
            Some((_, own)) => own.push(expression),
            None => parts.push((set, vec![expression])),
        }
    }
    let mut range = of_parts(model, &parts, rows)?;
    if range.best * SMALL_GROUP > rows
        && range.best > MANY_GROUPS
        && parts.iter().map(|(_, own)| own.len()).sum::<usize>() > 1
        && let Some(most) = of_repeats(model, &dependencies, &parts, rows).filter(|&most| most < range.best)
    {
        range = Range { low: range.low.min(most), best: most, high: most };
    }
    let (groups, stands) = range.weigh(model.root.groups(expressions, rows));
    (!stands).then_some(groups.max(1.0))
}

/// `None` if no table knows more than PostgreSQL.
fn of_parts<'p>(model: &mut Model<'p>, parts: &[Part<'p>], rows: f64) -> Option<Range> {
    let (mut ranges, mut is_ours) = (Vec::new(), false);
    for (set, own) in parts {
        let ours = (*set != 0).then(|| table_groups::count(model, set.trailing_zeros() as usize, own, rows)).flatten();
        is_ours |= ours.is_some();
        ranges.push(ours.unwrap_or_else(|| Range::exactly(model.root.groups(own, rows))));
    }
    is_ours.then_some(())?;
    for (referring, referenced) in (0..ranges.len()).flat_map(|a| (0..parts.len()).map(move |b| (a, b))) {
        // Only many groups on both sides can be far fewer together.
        if ranges[referring].best.min(ranges[referenced].best) > FEW_GROUPS
            && let Some(each) = per_referenced_group(model, [referring, referenced].map(|i| &parts[i]))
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
    // Further joins only repeat or drop the combinations of these relations' rows.
    let expressions: Vec<Expression> = parts.iter().flat_map(|(_, own)| own).copied().collect();
    let may_repeat = parts.len() > 1 && !expressions.iter().any(|own| own.is_volatile());
    let rows = may_repeat.then(|| model.root.least_rows_with(&expressions)).flatten().map_or(rows, |own| own.min(rows));
    let among_rows = |all: f64| if parts.len() > 1 { groups::occupied(all, rows) } else { all.min(rows) };
    Some(Range { low: among_rows(product.low), best: among_rows(product.best), high: among_rows(product.high) })
}

fn per_referenced_group<'p>(model: &mut Model<'p>, sides: [&Part<'p>; 2]) -> Option<f64> {
    let class = model.keys.between(sides[0].0, sides[1].0).next().filter(|_| sides[0].0 != sides[1].0)?.number;
    let key = |set: Set| model.estimator.key_in(class, set.trailing_zeros() as usize);
    let keys = [key(sides[0].0)?, key(sides[1].0)?];
    let [is_one, is_referenced] = keys.map(|key| model.is_unique(key));
    (is_referenced && !is_one).then_some(())?;
    let mut side = |i: usize| {
        let JoinKey { relation, key } = keys[i];
        let (labels, others) = labels(model, relation, &sides[i].1);
        others.is_empty().then_some(())?;
        let contributions = model.estimator.contributions(model.joined_with(relation), relation)?;
        Some(Side { table: model.tables[relation].state.table(), key, labels, contributions })
    };
    let (referenced, referring) = (side(1)?, side(0)?);
    groups::per_referenced_group(referring, &referenced, model.domain(keys[0])?.distinct())
}

/// Rows that are stored together often agree in many columns, which then form far fewer groups than
/// chance would. This looks at the table that all grouped relations follow from. Its joined columns
/// count too, so that the joins keep or drop rows that agree as one.
fn of_repeats<'p>(model: &mut Model<'p>, dependencies: &Dependencies, parts: &[Part<'p>], rows: f64) -> Option<f64> {
    let grouped = parts.iter().try_fold(0, |all, (set, _)| (*set != 0).then_some(all | set))?;
    let mut relations = ones(covered(model.query.everything()));
    let relation = relations.find(|&relation| grouped & !dependencies.following(relation) == 0)?;
    let own = parts.iter().filter(|(set, _)| *set == 1 << relation).flat_map(|(_, own)| own);
    let joined = model.query.equalities.iter().flat_map(|equality| &equality.members);
    let joined = joined.filter(|&&member| model.query.read_by(member) == 1 << relation);
    let expressions: Vec<Expression> = own.chain(joined).copied().collect();
    let table = &model.tables[relation];
    let is_unique = |&own: &Expression| model.key_for(own).is_some_and(|key| model.is_unique(key));
    (!table.is_blind() && !expressions.iter().any(is_unique)).then_some(())?;
    let most = rows.min(table.rel.rows()) * model.sources.prober.groups_per_row(table.rel, &expressions)?;
    // The rows that the joins keep may repeat less than the others, which the sample would show.
    let labels = table_groups::coarse_labels(model, relation, &expressions);
    Some(most.max(table_groups::of_labels(model, relation, &labels, rows)?.low))
}

/// What PostgreSQL's share of the `groups` that pass HAVING on `count(*)` must be multiplied by.
pub fn having_factor<'p>(model: &mut Model<'p>, expressions: &[Expression<'p>], rows: f64, groups: f64) -> Option<f64> {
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
