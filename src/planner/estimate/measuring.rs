//! Measures one join that the model knows too little of, by the best evidence that there is: the keys
//! of a subquery or of the branches of a UNION ALL, two dictionaries, the values of a list,
//! a probe, or a rule.

use super::model::Model;
use super::pairs::{self, Judged, MOST_VALUES};
use super::{dictionaries, table_groups};
use crate::pg::data::cells::KeyType;
use crate::pg::optimizer::expression::{ColumnRef, Expression};
use crate::pg::optimizer::query::Rel;
use crate::pg::optimizer::subquery::Input;
use crate::planner::evidence::probes::Sample;
use crate::planner::evidence::tables::Table;
use crate::planner::read::covered;
use crate::planner::read::steps::Kind;
use std::rc::Rc;
use tkhist_core::estimate::key_groups::amount_of_keys;
use tkhist_core::estimate::{JoinKey, Range, Source};
use tkhist_core::key::Key;
use tkhist_core::synopsis::NULL_CODE;

/// With less at stake, a pass over a domain's slots would cost a notable part of the query.
const LEAST_STAKE: f64 = 200.0;
/// Fewer rows than this need not have keys that are anything like their shares.
pub const LEAST_TYPICAL_ROWS: f64 = 16.0;

pub fn measure<'p>(
    model: &Model<'p>,
    pair: &Judged<'p>,
    expected: f64,
) -> Option<(Range, Source, Option<Rc<Sample<'p>>>)> {
    let on_key = one_sided_key(model, pair);
    if let Some(range) = on_key.and_then(|(rel, operand, key)| by_slots(model, pair, rel, operand, key)) {
        return Some((range, Source::Synopsis, None));
    }
    let stored = dictionaries::join(model, pair);
    if let Some(range) = stored.filter(|range| !range.is_wide()) {
        return Some((range, Source::Synopsis, None));
    }
    let listed = on_key.and_then(|(rel, operand, key)| by_values(model, rel, operand, key));
    let is_worth_a_probe = listed.is_none_or(Range::is_wide) && !is_plain(model, pair);
    let sample = is_worth_a_probe
        .then(|| model.sources.prober.join(&pair.step, expected, pair.needs_every_key))
        .flatten()
        .map(Rc::new);
    let is_unsure =
        |once: &Range| sample.as_ref().is_none_or(|own| own.range.is_wide() && 4.0 * own.range.high > once.best);
    if let Some(once) = by_tenant(model, pair, expected).filter(is_unsure) {
        return Some((once, Source::Synopsis, None));
    }
    match (sample, listed) {
        (Some(sample), _) => Some((trusted(pair, &sample), Source::Probe, Some(sample))),
        (None, Some(range)) => Some((range, Source::Probe, None)),
        (None, None) => by_containment(model, pair, expected)
            .map(|range| (range, Source::Statistics, None))
            .or_else(|| Some((stored.or_else(|| by_nulls(model, pair, expected))?, Source::Synopsis, None))),
    }
}

/// A sample of a skewed join mostly misses the keys that make it large, which the synopsis has. So
/// where that knows the whole condition, a sample can only show that it is far off.
pub fn trusted<'p>(pair: &Judged<'p>, sample: &Sample<'p>) -> Range {
    let Range { low, best, high } = sample.range;
    match (sample.has_every_key, pair.unknown.is_empty()) {
        (true, _) => sample.range,
        (false, true) => Range { low: low / 2.0, best, high: 4.0 * high },
        // No outer row counts more than once.
        (false, false) if matches!(pair.step.kind, Kind::Semi | Kind::Anti) => sample.range,
        (false, false) => Range { low, best, high: 2.0 * high },
    }
}

/// Whether a probe would add little, as to one equality of two columns, which PostgreSQL's statistics are good at.
fn is_plain<'p>(model: &Model<'p>, pair: &Judged<'p>) -> bool {
    let is_whole = |rel: &Rel| covered(model.query.set_of(*rel)) != 0 && rel.filters().is_empty();
    // It may have none for a stored expression.
    let is_covered = |columns: [ColumnRef; 2]| pair.unknown.is_empty() || columns.iter().all(|own| own.number > 0);
    let is_equality =
        matches!(pair.step.clauses[..], [only] if model.query.equated_columns(only).is_some_and(is_covered));
    match pair.step.kind {
        // Where other tables join the two, a sample of their product is not one of the rows that meet.
        Kind::Inner if pair.step.clauses.iter().all(|clause| clause.expression().equated().is_none()) => {
            let first = covered(pair.sets[0]);
            first != 0 && model.joined_with(first.trailing_zeros() as usize) & covered(pair.sets[1]) != 0
        }
        Kind::Inner => is_equality && pair.step.members().iter().all(is_whole),
        // Its outer rows bound it from below.
        Kind::Left => is_equality && !pair.unknown.is_empty(),
        Kind::Semi | Kind::Anti => false,
    }
}

/// For an inner join on one equality of a known key with a relation that has no state: that
/// relation, its operand, and the key.
fn one_sided_key<'p>(model: &Model<'p>, pair: &Judged<'p>) -> Option<(Rel<'p>, Expression<'p>, JoinKey)> {
    let ([clause], Kind::Inner) = (&pair.step.clauses[..], pair.step.kind) else { return None };
    let operands = clause.expression().equated()?;
    let other = *pair.step.members().iter().find(|&&rel| covered(model.query.set_of(rel)) == 0)?;
    (0..2).find_map(|side| {
        let key = model.key_for(operands[side])?;
        let [ours, theirs] = operands.map(|operand| KeyType::new(operand.type_id(), operand.collation()));
        (ours?.family == theirs?.family).then_some((other, operands[1 - side], key))
    })
}

fn by_slots<'p>(
    model: &Model<'p>,
    pair: &Judged<'p>,
    derived: Rel<'p>,
    operand: Expression<'p>,
    key: JoinKey,
) -> Option<Range> {
    matches!(model.root.input(derived), Input::Branches | Input::Level(_)).then_some(())?;
    let (domain, mut is_known) = (model.domain(key)?, false);
    let (table, rows) = (&model.tables[key.relation], model.estimator.selection(key.relation).rows());
    (model.sources.stake.work() >= LEAST_STAKE).then_some(())?;
    // A group's key has its one match in a whole table, whichever slot it is in.
    let is_grouped = matches!(model.root.input(derived), Input::Level(level) if level.is_grouped());
    let has_no_more_keys = || model.root.statistics(operand).distinct.is_some_and(|keys| keys <= rows);
    if is_grouped && model.is_unique(key) && table.conditions.is_empty() && has_no_more_keys() {
        return Some(Range::exactly(derived.rows()));
    }
    // One unsampled row of a repeating key could change everything, and one of a unique key only its own part.
    let is_unique = model.is_unique(key) && !model.estimator.selection(key.relation).is_empty();
    let keys = (table.is_doubtful || table.found.is_some()).then(|| probed_keys(model, table, key)).flatten();
    (keys.is_some() || table.found.is_none() && (is_unique || !table.is_doubtful)).then_some(())?;
    let (mut pending, mut matches) = (vec![(derived, operand.key_column())], 0.0);
    while let Some((rel, column)) = pending.pop() {
        if matches!(model.root.input(rel), Input::Branches) {
            let in_branch = |branch| {
                column.and_then(|column| model.query.key_column(model.root.column_in_child(branch, column.number)?))
            };
            pending.extend(model.root.children(rel).into_iter().map(|branch| (branch, in_branch(branch))));
            continue;
        }
        let own = column.and_then(|column| model.key_of(column)).filter(|&own| model.have_same_domain(own, key));
        let of_subquery = || {
            (rel.rows() >= LEAST_TYPICAL_ROWS).then_some(())?;
            let (address, shares) = (model.sources.ask_subquery)(model.root, rel, column?.number)?;
            (address == table.state.domain_address(key.key)).then(|| match &keys {
                Some(keys) => amount_of_keys(domain, &shares, domain.distinct(), keys).best,
                None => model.estimator.matches_per_row(domain, key, &shares),
            })
        };
        let of_table = |own: JoinKey| match &keys {
            Some(keys) => model.estimator.rows_of_keys(domain, own, keys).best / rel.rows(),
            None => rows * model.estimator.pair_selectivity(domain, [own, key]),
        };
        let per_row = own.map(of_table).or_else(of_subquery);
        is_known |= per_row.is_some();
        matches += rel.rows() * per_row.unwrap_or(rows * pair.host_selectivity);
    }
    is_known.then(|| Range::exactly(matches))
}

/// The key of each row that passes the table's filter, if a probe can read them all.
fn probed_keys<'p>(model: &Model<'p>, table: &Table<'p>, key: JoinKey) -> Option<Vec<(Key, f64)>> {
    let column = table.key_part(model.root, key.key)?;
    model.sources.prober.keys(table.rel, column, &KeyType::new(column.type_id(), column.collation())?, MOST_VALUES)
}

/// PostgreSQL takes a filter to leave as many NULLs in a joined column as the table has.
fn by_nulls<'p>(model: &Model<'p>, pair: &Judged<'p>, expected: f64) -> Option<Range> {
    let of_column = |column: ColumnRef| {
        let relation = model.query.number_of(column.relation)?;
        let table = Some(&model.tables[relation]).filter(|table| !table.conditions.is_empty() && !table.is_blind())?;
        let (synopsis, index) = (table.state.table(), table.binding.column(column.number)?);
        let nulls = synopsis.columns[index].share_of_range(synopsis.arrays, NULL_CODE..NULL_CODE + 1);
        let passing =
            (nulls > 0.0 && nulls < 1.0).then(|| model.estimator.selection(relation).rows_by_code(index))??;
        Some((1.0 - passing[NULL_CODE] / passing.iter().sum::<f64>()) / (1.0 - nulls))
    };
    let clauses = pair.step.clauses.iter().filter(|clause| pair.unknown.contains(&clause.expression()));
    let factor: f64 =
        clauses.filter_map(|&clause| model.query.equated_columns(clause)).flatten().filter_map(of_column).product();
    (pair.step.kind == Kind::Inner && !(0.5..=2.0).contains(&factor)).then(|| Range::exactly(expected * factor))
}

fn by_values<'p>(model: &Model<'p>, list: Rel<'p>, operand: Expression<'p>, key: JoinKey) -> Option<Range> {
    (list.rows() <= MOST_VALUES as f64).then_some(())?;
    let key_type = KeyType::new(operand.type_id(), operand.collation())?;
    let values = model.sources.prober.keys(list, operand, &key_type, MOST_VALUES)?;
    let changed = model.tables[key.relation].partitions.freshness.changed_rows();
    Some(model.estimator.rows_of_keys(model.domain(key)?, key, &values).or_more(changed))
}

/// Columns that are joined together are not independent, as PostgreSQL takes them to be. A side has
/// no more combinations than its sample shows, or than it has rows, and those of the side with
/// fewer are among the other's.
fn by_containment<'p>(model: &Model<'p>, pair: &Judged<'p>, expected: f64) -> Option<Range> {
    let members = pair.step.members();
    let (equalities, operands): (Vec<Expression>, Vec<[Expression; 2]>) =
        pair.unknown.iter().filter_map(|&clause| Some((clause, clause.equated()?))).unzip();
    (equalities.len() > 1 && pair.step.kind == Kind::Inner).then_some(())?;
    let sampled = |&rel: &Rel| {
        let own = operands.iter().flatten().filter(|&&own| model.query.read_by(own) == model.query.set_of(rel));
        table_groups::in_table(model, model.query.number_of(rel.index())?, &own.copied().collect::<Vec<_>>())
    };
    let sampled: Vec<Option<f64>> = members.iter().map(sampled).collect();
    let has_subquery = members.iter().any(|&rel| matches!(model.root.input(rel), Input::Level(_) | Input::Branches));
    (has_subquery || sampled.iter().all(Option::is_some)).then_some(())?;
    let rows = members.iter().map(|rel| rel.tuples().max(rel.rows()));
    let largest = rows.zip(sampled).map(|(rows, sampled)| sampled.unwrap_or(rows)).fold(1.0, f64::max);
    let host = model.root.join_selectivity(&equalities, members[0], members[1]);
    (host * largest < 1.0).then(|| Range::exactly(expected / (host * largest)))
}

/// Where both sides fix a column of one name to the same key, as for a tenant, rows that are joined
/// mostly agree in it. So the constant counts once.
fn by_tenant<'p>(model: &Model<'p>, pair: &Judged<'p>, expected: f64) -> Option<Range> {
    let ([outer], Kind::Inner) = (&pair.step.outer[..], pair.step.kind) else { return None };
    let (a, b) = (model.table_of(*outer)?, model.table_of(pair.step.inner)?);
    model.keys.between(pair.sets[0], pair.sets[1]).next()?;
    let mut pairs =
        a.notes.equated_keys.iter().flat_map(|ours| b.notes.equated_keys.iter().map(move |theirs| (ours, theirs)));
    let identity = |table: &Table, number: i16| {
        Some((table.state.domain_address(table.key_on(number)?), model.root.column_name(table.rel, number)?))
    };
    let (ours, theirs) = pairs.find(|(ours, theirs)| {
        ours.1 == theirs.1
            && !pairs::is_in_joined_key(model, a, ours.0)
            && identity(a, ours.0).is_some_and(|own| Some(own) == identity(b, theirs.0))
    })?;
    let share = |table: &Table<'p>, conditions: &[Expression<'p>]| {
        Some(table.select(&model.sources, conditions, false)?.rows() / table.partitions.freshness.now)
    };
    // The synopsis has seen a part of this already if the tenant has dominant keys.
    let apart =
        a.rel.rows() * b.rel.rows() * pair.host_selectivity * model.estimator.uniform_selectivity(covered(pair.set()));
    let once = apart / share(a, &ours.2)?.max(share(b, &theirs.2)?);
    (once > expected).then(|| Range::exactly(once))
}
