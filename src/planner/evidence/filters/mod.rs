//! Turns a table's conditions into a filter on its synopsis.
//!
//! A comparison with constants is a binary search in a column's dictionary (`comparison`). Any
//! other condition is run by PostgreSQL's evaluator on the stored values (`evaluation`). What
//! neither can do keeps PostgreSQL's selectivity.

mod comparison;
mod evaluation;
mod guard;

pub use evaluation::passes_nulls;
pub use guard::Clock;

use crate::cache::TableState;
use crate::cache::binding::Binding;
use crate::cache::in_use::StateInUse;
use crate::pg::data::cells::{self, ColumnType};
use crate::pg::optimizer::expression::{Expression, Form};
use crate::pg::optimizer::query::{Rel, Root};
use crate::reason::Reason;
use pgrx::pg_sys::Datum;
use std::cell::Cell;
use tkhist_core::bits::Bits;
use tkhist_core::estimate::{Filter, Match};
use tkhist_core::key::Key;

/// Deeper nests of AND and OR are run as one expression.
const MOST_DEPTH: usize = 8;
/// Each branch of an OR costs a pass over the sample, so a longer one is run as one expression.
const MOST_BRANCHES: usize = 32;
/// Past this share of changed rows, the exact count of a key is no longer better than PostgreSQL's.
const TOLERATED_CHANGE: f64 = 0.05;

/// The table that conditions are translated for.
pub struct Target<'t> {
    pub root: Root,
    pub rel: Rel,
    pub state: &'static TableState,
    pub binding: &'t Binding,
    pub in_use: &'t StateInUse,
    pub clock: &'t Clock,
    /// The share of rows that changed without the state following.
    pub changed: f64,
    /// A parent may have no statistics, which makes PostgreSQL's selectivities for it worthless.
    pub is_parent: bool,
}

pub struct Translation {
    pub filter: Filter,
    /// The filters that fix one column to a constant.
    pub fixed: Vec<(i16, Filter)>,
    /// Why some condition was not understood.
    pub reason: Option<Reason>,
    /// Whether the filter only tells which rows pass, and PostgreSQL must tell how many.
    pub needs_host_rows: bool,
}

/// What the conditions on one column come to.
struct ColumnTest {
    number: i16,
    found: Match,
    conditions: Vec<Expression>,
    /// If the test is equality with one of some constants: those, as keys.
    keys: Option<Vec<Key>>,
}

enum Outcome {
    Column(ColumnTest),
    Filter(Filter),
}

#[derive(Default)]
struct Notes {
    reason: Cell<Option<Reason>>,
    needs_host_rows: Cell<bool>,
}

impl Target<'_> {
    pub fn translate(&self, conditions: &[Expression]) -> Translation {
        let (notes, mut fixed) = (Notes::default(), Vec::new());
        let filter = self.conjunction(conditions, 0, &notes, &mut fixed);
        Translation { filter, fixed, reason: notes.reason.get(), needs_host_rows: notes.needs_host_rows.get() }
    }

    fn conjunction(
        &self,
        conditions: &[Expression],
        depth: usize,
        notes: &Notes,
        fixed: &mut Vec<(i16, Filter)>,
    ) -> Filter {
        let (mut filters, mut tests, mut unknown) = (Vec::new(), Vec::<ColumnTest>::new(), Vec::new());
        for &condition in conditions {
            match self.condition(condition, depth, notes) {
                Ok(Outcome::Filter(filter)) => filters.push(filter),
                // The two ends of a range must be judged together.
                Ok(Outcome::Column(test)) => match tests
                    .iter_mut()
                    .find(|other| other.number == test.number && other.found.is_comparison && test.found.is_comparison)
                {
                    Some(other) => other.and(test),
                    None => tests.push(test),
                },
                Err(reason) => {
                    notes.reason.set(Some(reason));
                    unknown.push(condition);
                }
            }
        }
        filters.extend((0..self.binding.keys.len()).filter_map(|key| self.take_dominant_keys(key, &mut tests, fixed)));
        let changed = if self.is_parent { 0.0 } else { (self.changed + self.state.origin().tracked_share).min(1.0) };
        for ColumnTest { number, found, conditions, keys } in tests {
            let filter = found.into_filter(self.state.table(), changed, || self.host_share(&conditions, notes));
            fixed.extend(keys.is_some_and(|keys| keys.len() == 1).then(|| (number, filter.clone())));
            filters.push(filter);
        }
        if !unknown.is_empty() {
            filters.push(Filter::opaque(self.host_share(&unknown, notes)));
        }
        Filter::All(filters)
    }

    fn condition(&self, condition: Expression, depth: usize, notes: &Notes) -> Result<Outcome, Reason> {
        let nested = |conditions: &[Expression]| self.conjunction(conditions, depth + 1, notes, &mut Vec::new());
        match condition.form() {
            Form::And(operands) if depth < MOST_DEPTH => return Ok(Outcome::Filter(nested(&operands))),
            Form::Or(operands) if depth < MOST_DEPTH && operands.len() <= MOST_BRANCHES => {
                return Ok(Outcome::Filter(Filter::Any(operands.chunks(1).map(nested).collect())));
            }
            _ => {}
        }
        if let Some(outcome) = self.comparison(condition, condition) {
            return outcome;
        }
        if condition.is_volatile() {
            return Err(Reason::VolatileFilter);
        }
        if !condition.can_fold() {
            return self.evaluation(condition, condition);
        }
        let folded = self.clock.guarded(|| Ok(self.root.fold(condition)))?;
        self.comparison(folded, condition).unwrap_or_else(|| self.evaluation(folded, condition))
    }

    /// If the tests fix a key to values that are all dominant, replaces them by its exact slots.
    fn take_dominant_keys(
        &self,
        key: usize,
        tests: &mut Vec<ColumnTest>,
        fixed: &mut Vec<(i16, Filter)>,
    ) -> Option<Filter> {
        let columns = self.binding.keys[key].as_ref().filter(|_| self.changed < TOLERATED_CHANGE)?;
        let keys_of = |number: &i16| tests.iter().find(|test| test.number == *number)?.keys.as_deref();
        let keys = match &columns[..] {
            [only] => keys_of(only)?.to_vec(),
            parts => vec![cells::composite_key(
                parts.iter().map(|part| if let [key] = keys_of(part)? { Some(*key) } else { None }),
            )?],
        };
        let domain = self.in_use.domain(self.state, key).ok()?;
        let mut slots = Bits::none(domain.slots());
        for &key in &keys {
            slots.insert(domain.slot_of_dominant(key)?);
        }
        let filter = Filter::for_slots(self.state.table(), key, slots)?;
        if let ([column], [_]) = (&columns[..], &keys[..]) {
            fixed.push((*column, filter.clone()));
        }
        tests.retain(|test| test.keys.is_none() || !columns.contains(&test.number));
        Some(filter)
    }

    fn host_share(&self, conditions: &[Expression], notes: &Notes) -> f64 {
        notes.needs_host_rows.set(self.is_parent);
        self.root.filter_selectivity(conditions)
    }

    /// The synopsis's column for an attribute of this relation.
    fn stored_column(&self, number: i16) -> Result<StoredColumn, Reason> {
        let index = self.binding.column(number).ok_or(Reason::ColumnNotStored)?;
        let in_root = self.binding.number_in_root(number);
        let attribute = self
            .state
            .origin()
            .attributes
            .iter()
            .find(|attribute| Some(attribute.number) == in_root)
            .ok_or(Reason::ColumnNotStored)?;
        Ok(StoredColumn {
            state: self.state,
            number,
            index,
            column_type: ColumnType::new(attribute.type_id.into(), attribute.collation.into()),
        })
    }
}

impl ColumnTest {
    fn and(&mut self, other: Self) {
        let (own, others) = (&self.found.near, other.found.near);
        self.found.near = own.start.max(others.start)..own.end.min(others.end);
        self.found.passing.intersect(&other.found.passing);
        self.conditions.extend(other.conditions);
        self.keys = None;
    }
}

#[derive(Clone, Copy)]
struct StoredColumn {
    state: &'static TableState,
    number: i16,
    index: usize,
    column_type: ColumnType,
}

impl StoredColumn {
    fn codes(&self) -> usize {
        self.state.table().columns[self.index].codes()
    }

    /// A value of the column's type; `None` for the code of NULL.
    fn datum(&self, code: usize) -> Option<Datum> {
        let table = self.state.table();
        let cell = table.columns[self.index].value(table.arrays, code)?;
        Some(self.column_type.datum(cell).expect("a stored value has its column's form"))
    }
}
