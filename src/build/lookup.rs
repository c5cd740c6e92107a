//! Finds the rows of dominant keys through a table's indexes, within a budget.

use super::key_index::{self, KeyIndex};
use super::pace::Pace;
use super::shape::{KeyShape, Shape};
use crate::pg::data::cells::{self, Typed};
use crate::pg::process::memory::Scratch;
use crate::pg::storage::index::Tid;
use pgrx::pg_sys::Oid;
use tkhist_core::build::Wanted;
use tkhist_core::key::Key;

/// The index entries that all of a table's keys may read. They take about as long as its block sample.
const BUDGET: usize = 6_000_000;
/// A key with more entries than this in one partition is left to the sample.
const MOST_ENTRIES: usize = 250_000;
/// What a descent of the index costs, and what asking whether a row is live may cost, in entries.
const DESCENT_COST: usize = 150;
const CHECK_COST: usize = 30;
/// Keys for each of the worker's transactions.
const BATCH_KEYS: usize = 32;
/// An index lists dead rows too. This many of a key's rows are checked, and that many if one is dead.
const CHECKS: [usize; 2] = [4, 32];
/// An index is read whole if it has at most this many entries that are not NULL, and they are at
/// most that share of the table's rows.
const MOST_LISTED_ROWS: f64 = 500_000.0;
const MOST_LISTED_SHARE: f64 = 0.25;
/// That is given up after this many rows on pages that VACUUM has not marked as all visible.
const MOST_HEAP_CHECKS: usize = 10_000;

#[derive(Default)]
pub struct Found {
    /// For the first of the wanted keys, their rows if they could be counted.
    pub rows: Vec<Option<f64>>,
    /// For a unique key, the position of the part and the page of each row.
    pub pages: Vec<(usize, u32)>,
}

pub fn rows(pace: Pace, shape: &Shape, key: &KeyShape, wanted: &[Wanted<'_>]) -> Found {
    let (mut found, mut budget, mut tids) = (Found::default(), BUDGET / (shape.keys.len() + 1), Vec::new());
    for batch in wanted.chunks(BATCH_KEYS) {
        let Some(left) = budget.checked_sub(DESCENT_COST * batch.len() * shape.parts.len()) else { break };
        budget = left;
        let mut rows = vec![Some(0.0); batch.len()];
        for (position, &part) in shape.parts.iter().enumerate() {
            let mut count = |index: &mut KeyIndex<'_, '_>, wanted: &Wanted<'_>, memory: &Scratch| {
                let is_whole = index.find(&values(key, wanted, memory)?, budget.min(MOST_ENTRIES), &mut tids);
                budget = budget.saturating_sub(tids.len());
                let (live, checks) = is_whole.then(|| live_rows(index, &tids))?;
                budget = budget.saturating_sub(CHECK_COST * checks);
                if key.is_unique {
                    found.pages.extend(tids.iter().rev().take(CHECKS[1]).map(|tid| (position, tid.page())));
                }
                Some(live)
            };
            let count_all = |index: &mut KeyIndex<'_, '_>| {
                let memory = Scratch::new();
                for (rows, wanted) in rows.iter_mut().zip(batch) {
                    *rows = rows.and_then(|so_far| Some(so_far + count(index, wanted, &memory)?));
                }
                true
            };
            if !search(pace, shape, key, part, count_all) {
                return found;
            }
        }
        found.rows.extend(
            rows.into_iter().map(|rows| rows.map(|rows: f64| if key.is_unique { rows.ceil().min(1.0) } else { rows })),
        );
    }
    found
}

/// Every value of a key of one column with its rows, of which there are `about` so many.
pub fn list(pace: Pace, shape: &Shape, key: &KeyShape, about: f64) -> Option<Vec<(Key, u32)>> {
    let [(_, key_type)] = key.columns[..] else { return None };
    if about > MOST_LISTED_ROWS.min(MOST_LISTED_SHARE * shape.rows) {
        return None;
    }
    // The guess may be low, and there may be dead entries.
    let (mut listed, mut entries, mut heap_checks) = (Vec::new(), 0..2 * MOST_LISTED_ROWS as usize, 0);
    let mut list_all = |index: &mut KeyIndex<'_, '_>| {
        if !index.start_listing() {
            return false;
        }
        let (mut current, mut tids) = (None, Vec::new());
        loop {
            let next = index.next_entry(&key_type);
            if let Some(key) = current.filter(|&key| next.is_none_or(|(next_key, _)| next_key != key)) {
                listed.push((key, live_rows(index, &tids).0.round() as u32));
                tids.clear();
            }
            let Some((key, tid)) = next else {
                heap_checks += index.heap_checks;
                return true;
            };
            if entries.next().is_none() || heap_checks + index.heap_checks > MOST_HEAP_CHECKS {
                return false;
            }
            current = Some(key);
            tids.push(tid);
        }
    };
    shape.parts.iter().all(|&part| search(pace, shape, key, part, &mut list_all)).then_some(listed)
}

/// Whether `work` succeeded on the part's index. A part that is empty or gone needs none.
fn search(
    pace: Pace,
    shape: &Shape,
    key: &KeyShape,
    part: Oid,
    work: impl FnOnce(&mut KeyIndex<'_, '_>) -> bool,
) -> bool {
    let outcome = pace.with_table(part, |relation| {
        key_index::with(shape, key, relation, work).unwrap_or_else(|| relation.heap_pages() == Some(0))
    });
    outcome != Some(false)
}

/// The values of the key's columns, if they can be told from the key or its label.
fn values<'m>(key: &KeyShape, wanted: &Wanted<'_>, memory: &'m Scratch) -> Option<Vec<Typed<'m>>> {
    let values = match &key.columns[..] {
        [(_, only)] => vec![only.value_of_ordinal(wanted.key).or_else(|| only.value_of_text(wanted.label, memory))?],
        columns => {
            let parts =
                wanted.label.strip_prefix(b"(")?.strip_suffix(b")")?.splitn(columns.len(), |&byte| byte == b',');
            columns
                .iter()
                .zip(parts)
                .map(|((_, key_type), text)| key_type.value_of_text(text, memory))
                .collect::<Option<_>>()?
        }
    };
    // A label may have been cut short, or hold a comma of its own.
    let parts = key.columns.iter().zip(&values).map(|((_, key_type), &value)| Some(key_type.key_of(value)));
    (values.len() == key.columns.len() && cells::composite_key(parts) == Some(wanted.key)).then_some(values)
}

/// How many of these rows are live, and how many checks it took to tell.
fn live_rows(index: &mut KeyIndex<'_, '_>, tids: &[Tid]) -> (f64, usize) {
    let mut live_share = |most: usize| {
        let checks = most.min(tids.len());
        let live = (0..checks).filter(|i| index.is_live(tids[(2 * i + 1) * tids.len() / (2 * checks)])).count();
        (live as f64 / checks.max(1) as f64, checks)
    };
    let (share, checks) = match live_share(CHECKS[0]) {
        (share, checks) if share < 1.0 && checks < tids.len() => live_share(CHECKS[1]),
        first => first,
    };
    (share * tids.len() as f64, checks)
}
