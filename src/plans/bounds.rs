//! The worst case of a plan for given values.
//!
//! A search of an index is bounded by the counts in the state. Where those leave the plan in doubt, as for a
//! range or a table with new rows, a probe counts the entries, up to as many as a cheap plan could fetch.

use super::outline::{Bound, Operand, Outline, Search};
use super::values::{Value, Values};
use crate::cache::counters::Counter;
use crate::cache::{bounds, lookup};
use crate::pg::data::cells::KeyType;
use crate::pg::optimizer::expression::{Constant, Expression};
use crate::pg::plan::search::Key;
use crate::pg::probe::index_scan::IndexScan;
use crate::pg::probe::{self, Limits};
use crate::pg::schema::role;
use crate::planner::host::clock;
use crate::settings;
use tkhist_core::estimate::stake;
use tkhist_core::key;
use tkhist_estimate::plans::UNBOUNDED;

#[derive(Clone, Copy)]
pub struct WorstCase {
    /// Its work, in plannings of the statement.
    pub plannings: f64,
    /// A hash of the frequent values that it searches for, or 0.
    pub frequent: u64,
}

impl WorstCase {
    pub fn is_cheap(self) -> bool {
        self.plannings <= 1.0
    }
}

/// The rows that a search finds, at least and at most.
#[derive(Clone, Copy)]
struct Found {
    least: f64,
    most: f64,
    frequent: u64,
}

/// Whether the plan is cheap whatever its parameters and stable expressions are.
pub fn is_cheap_for_all(outline: &Outline, expressions: &[Expression]) -> bool {
    let number = |position: usize| expressions[position].constant()?.integer().map(|number| number as f64);
    let length = |position: usize| expressions[position].known_length().map_or(UNBOUNDED, |length| length as f64);
    let most = |bound: &Bound| match bound {
        Bound::Search(search) => found(search, length, |_| None).most,
        other => simple_bound(other, number, length),
    };
    outline.top.worst_work(&outline.bounds.iter().map(most).collect::<Vec<_>>()) <= outline.planning
}

/// A parameter without a value counts as the most harmless one, since each execution will be checked.
pub fn worst_case(outline: &Outline, values: &Values, may_probe: impl Fn() -> bool) -> WorstCase {
    let number = |position: usize| match values.get(position) {
        Value::Known(value) => value.integer().map(|number| number as f64),
        Value::Unbound => Some(1.0),
        Value::Failed => None,
    };
    let length = |position: usize| match values.get(position) {
        Value::Known(array) => array.length().map_or(UNBOUNDED, |length| length as f64),
        Value::Unbound => 1.0,
        Value::Failed => UNBOUNDED,
    };
    let (mut frequent, mut in_doubt, mut all) = (0, Vec::new(), Vec::new());
    for bound in &outline.bounds {
        let Bound::Search(search) = bound else {
            all.push(simple_bound(bound, number, length));
            continue;
        };
        let is_unbound = |&(_, operand): &(Key, Operand)| match operand {
            Operand::Value(position) => matches!(values.get(position), Value::Unbound),
            _ => false,
        };
        if search.keys.iter().any(is_unbound) {
            all.push(1.0);
            continue;
        }
        let found = found(search, length, |(key, position)| match values.get(position) {
            Value::Known(array) if key.is_array => array.elements(values.memory),
            Value::Known(value) => Some(vec![value]),
            _ => None,
        });
        frequent ^= found.frequent.rotate_left(all.len() as u32);
        in_doubt.extend((found.least < found.most).then_some((all.len(), search, found.least)));
        all.push(found.most);
    }

    let plannings = |all: &[f64]| outline.top.worst_work(all) / outline.planning;
    let mut at_best = all.clone();
    in_doubt.iter().for_each(|&(position, _, least)| at_best[position] = least);
    for (position, search, _) in in_doubt {
        if plannings(&all) <= 1.0 || plannings(&at_best) > 1.0 || !may_probe() {
            break;
        }
        let counted = count(search, values, (outline.planning / stake::FETCH) as usize);
        all[position] = counted.unwrap_or(all[position]);
        at_best[position] = all[position];
    }
    WorstCase { plannings: plannings(&all), frequent }
}

fn simple_bound(bound: &Bound, number: impl Fn(usize) -> Option<f64>, length: impl Fn(usize) -> f64) -> f64 {
    match *bound {
        Bound::Table(table) => bounds::size(table).map_or(UNBOUNDED, |size| size.rows),
        Bound::Elements(array, each) => length(array) * each,
        Bound::Limit { count, offset } => {
            let rows = number(count).zip(offset.map_or(Some(0.0), &number));
            rows.map_or(UNBOUNDED, |(count, offset)| count.max(0.0) + offset.max(0.0))
        }
        Bound::Search(_) => UNBOUNDED,
    }
}

/// `length` gives that of an array, and `values` those that a key is compared with, if they are known.
fn found<'v>(
    search: &Search,
    length: impl Fn(usize) -> f64,
    values: impl Fn((Key, usize)) -> Option<Vec<Constant<'v>>>,
) -> Found {
    let how_many = |&(key, operand): &(Key, Operand)| match operand {
        _ if !key.is_array => 1.0,
        Operand::Value(array) => length(array),
        _ => UNBOUNDED,
    };
    if search.is_unique {
        let rows = search.keys.iter().map(how_many).fold(1.0, |all, one| (all * one).min(UNBOUNDED));
        return Found { least: rows, most: rows, frequent: 0 };
    }
    let Some(size) = bounds::size(search.table) else { return Found { least: 0.0, most: UNBOUNDED, frequent: 0 } };
    let mut found = Found { least: 0.0, most: size.rows, frequent: 0 };
    for entry @ &(key, operand) in &search.keys {
        let is_counted = key.is_equality && key.column > 0 && !matches!(operand, Operand::Null);
        let Some(column) = is_counted.then(|| bounds::counts(search.table, key.column)).flatten() else { continue };
        let given = if let Operand::Value(position) = operand { values((key, position)) } else { None };
        let key_type = given.as_ref().and_then(|all| KeyType::of_built_in(all.first()?.type_id(), key.collation));
        let (mut known, mut unknown) = (0.0, 0.0);
        match given.zip(key_type.filter(|key_type| key_type.family == column.family)) {
            None => unknown = how_many(entry) * column.counts.largest(),
            Some((all, key_type)) => {
                for value in all.into_iter().filter_map(|value| value.key(&key_type)) {
                    let rows = column.counts.of_frequent(value);
                    found.frequent = rows.map_or(found.frequent, |_| key::combine(found.frequent, value));
                    known += rows.unwrap_or(0.0);
                    unknown += rows.map_or(column.counts.of_other().unwrap_or(size.rows), |_| 0.0);
                }
            }
        }
        found.most = found.most.min(known + unknown + size.unseen);
        if search.keys.len() == 1 {
            found.least = known.min(found.most);
        }
    }
    found
}

/// `None` if there are more than `most` entries, or if they may not be counted.
fn count(search: &Search, values: &Values, most: usize) -> Option<f64> {
    let value = |&(key, operand): &(Key, Operand)| match operand {
        Operand::Null => Some(Constant::of_bool(false)),
        Operand::Value(position) if let Value::Known(value) = values.get(position) => {
            // Each element may cost a descent of the index.
            (!key.is_array || value.length()? as f64 * stake::DESCENT <= most as f64 * stake::FETCH).then_some(value)
        }
        _ => None,
    };
    let operands: Vec<Constant> = search.keys.iter().map(value).collect::<Option<_>>()?;
    let (table, columns) = (search.table, search.keys.iter().map(|(key, _)| key.column));
    let excluded = lookup::excluded_columns(table)?;
    let is_permitted = !columns.clone().any(|column| excluded.contains(&column) || column == 0 && !excluded.is_empty())
        && if search.is_whole { role::may_select(table, columns) } else { role::may_read_all_rows(table, columns) };
    let (pages, first_page) = (i64::from(settings::PROBE_PAGES.get()), probe::pages_read());
    if operands.is_empty() || pages == 0 || !is_permitted || !lookup::has_state(table) {
        return None;
    }
    let (keys, mut entries): (Vec<_>, _) = (search.keys.iter().map(|(key, _)| key.for_probe()).collect(), Vec::new());
    let is_complete = clock::attempt(|reading| {
        let limits = Limits { entries: most, last_page: first_page + pages };
        IndexScan::of_plan(reading, search.index, &keys, values.memory).search(&operands, limits, &mut entries)
    });
    Counter::Probes.increment();
    Counter::ProbePages.add((probe::pages_read() - first_page) as u64);
    is_complete.ok()?.then_some(entries.len() as f64)
}
