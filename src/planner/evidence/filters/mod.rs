//! Turns a table's conditions into a filter on its synopsis.
//!
//! A comparison with constants is a binary search in a column's dictionary (`comparison`). Any
//! other condition is run by PostgreSQL's evaluator on the stored values (`evaluation`). What
//! neither can do keeps PostgreSQL's selectivity.

mod comparison;
mod computed;
mod evaluation;

pub use evaluation::passes_nulls;

use super::{Sources, functions};
use crate::cache::TableState;
use crate::cache::binding::Binding;
use crate::pg::data::cells::{self, ColumnType};
use crate::pg::optimizer::expression::{Constant, Expression, Form};
use crate::pg::optimizer::query::Rel;
use crate::pg::schema::role;
use crate::reason::Reason;
use tkhist_core::bits::Bits;
use tkhist_core::estimate::{Filter, Fresher, Judged, Match};
use tkhist_core::key::Key;
use tkhist_core::synopsis::Cell;

/// Deeper nests of AND and OR are run as one expression.
const MOST_DEPTH: usize = 8;
/// Each branch of an OR costs a pass over the sample, so a longer one is run as one expression.
const MOST_BRANCHES: usize = 32;

/// The table that conditions are translated for.
pub struct Target<'t, 'p> {
    pub sources: &'t Sources<'p>,
    pub rel: Rel<'p>,
    pub state: &'p TableState,
    pub binding: &'t Binding,
    /// The share of rows that changed without the state following.
    pub changed: f64,
}

/// What a translation found out beside the filter.
#[derive(Default)]
pub struct Notes<'p> {
    /// The filters that fix one column to a constant.
    pub fixed: Vec<(i16, Filter)>,
    /// The columns that must equal one constant, or one of a few.
    pub equated: Vec<i16>,
    /// Those of them that are part of a key and equal one constant: that as a key, and their conditions.
    pub equated_keys: Vec<(i16, Key, Vec<Expression<'p>>)>,
    /// Conditions, each with a form of it that PostgreSQL estimates better.
    pub simplified: Vec<(Expression<'p>, Expression<'p>)>,
    /// Why some condition was not understood.
    pub reason: Option<Reason>,
    /// Whether PostgreSQL's selectivity had a say.
    pub has_asked: bool,
    /// Whether ANALYZE has seen the table since it changed.
    pub is_outdated: bool,
}

/// What the conditions on one column come to.
struct ColumnTest<'p> {
    number: i16,
    found: Match,
    conditions: Vec<Expression<'p>>,
    /// If the test is equality with one of some constants: how many, and if the column is part of
    /// a key, those as keys.
    equals: usize,
    keys: Option<Vec<Key>>,
}

enum Outcome<'p> {
    Column(ColumnTest<'p>),
    Filter(Judged),
}

impl<'p> Target<'_, 'p> {
    pub fn translate(&self, conditions: &[Expression<'p>]) -> (Judged, Notes<'p>) {
        let mut notes = Notes::default();
        (self.conjunction(conditions, 0, &mut notes), notes)
    }

    fn conjunction(&self, conditions: &[Expression<'p>], depth: usize, notes: &mut Notes<'p>) -> Judged {
        let (mut judged, mut tests, mut unknown) = (Vec::new(), Vec::<ColumnTest>::new(), Vec::new());
        for &condition in conditions {
            match self.condition(condition, depth, notes) {
                Ok(Outcome::Filter(filter)) => judged.push(filter),
                // The two ends of a range must be judged together.
                Ok(Outcome::Column(test)) => match tests
                    .iter_mut()
                    .find(|other| other.number == test.number && other.found.is_comparison && test.found.is_comparison)
                {
                    Some(other) => other.and(test),
                    None => tests.push(test),
                },
                Err(reason) => {
                    notes.reason = Some(reason);
                    unknown.push(condition);
                }
            }
        }
        let fixed_before = notes.fixed.len();
        notes.equated.extend(tests.iter().filter(|test| depth == 0 && test.equals > 0).map(|test| test.number));
        for test in tests.iter().filter(|_| depth == 0) {
            if let Some(&[key]) = test.keys.as_deref() {
                notes.equated_keys.push((test.number, key, test.conditions.clone()));
            }
        }
        judged.extend((0..self.binding.keys.len()).filter_map(|key| self.take_dominant_keys(key, &mut tests, notes)));
        for test in tests {
            let (fresher, test_is_comparison) = (self.fresher(&test, notes), test.found.is_comparison);
            let rare = self.share_of_rare_keys(&test);
            let host = || rare.unwrap_or_else(|| self.sources.root.filter_selectivity(&test.conditions));
            let one = test.found.judge(self.state.table(), fresher, host);
            notes.has_asked |= one.is_hosts || test_is_comparison && one.room != [1.0; 2];
            notes
                .fixed
                .extend(test.keys.is_some_and(|keys| keys.len() == 1).then(|| (test.number, one.filter.clone())));
            judged.push(one);
        }
        if depth > 0 {
            notes.fixed.truncate(fixed_before);
        }
        if !unknown.is_empty() {
            notes.has_asked = true;
            judged.push(Judged::opaque(self.sources.root.filter_selectivity(&unknown)));
        }
        Judged::all(judged)
    }

    fn condition(&self, condition: Expression<'p>, depth: usize, notes: &mut Notes<'p>) -> Result<Outcome<'p>, Reason> {
        match condition.form() {
            Form::And(operands) if depth < MOST_DEPTH => {
                return Ok(Outcome::Filter(self.conjunction(&operands, depth + 1, notes)));
            }
            Form::Or(operands) if depth < MOST_DEPTH && operands.len() <= MOST_BRANCHES => {
                let branches = operands.chunks(1).map(|branch| self.conjunction(branch, depth + 1, notes));
                return Ok(Outcome::Filter(Judged::any(branches.collect())));
            }
            _ => {}
        }
        if let Some(outcome) = self.comparison(condition, condition) {
            return outcome;
        }
        functions::require_runnable(condition)?;
        if !condition.can_fold() {
            return self.evaluation(condition, condition, notes);
        }
        let folded = self.sources.limits.clock.run(condition, |_| Ok(self.sources.root.fold(condition)))?;
        self.comparison(folded, condition).unwrap_or_else(|| self.evaluation(folded, condition, notes))
    }

    /// If the tests fix a key to values that are all dominant, replaces them by its exact slots.
    fn take_dominant_keys(&self, key: usize, tests: &mut Vec<ColumnTest<'p>>, notes: &mut Notes<'p>) -> Option<Judged> {
        let columns = self.binding.keys[key].as_ref()?;
        let test_of = |number: &i16| tests.iter().find(|test| test.number == *number && test.keys.is_some());
        let keys_of = |number: &i16| test_of(number)?.keys.as_deref();
        let keys = match &columns[..] {
            [only] => keys_of(only)?.to_vec(),
            parts => vec![cells::composite_key(
                parts.iter().map(|part| if let [key] = keys_of(part)? { Some(*key) } else { None }),
            )?],
        };
        let (table, domain) = (self.state.table(), self.sources.in_use.domain(self.state, key).ok()?);
        let mut slots = Bits::none(domain.slots());
        for &key in &keys {
            slots.insert(domain.slot_of_dominant(key)?);
        }
        let share = slots.iter().map(|slot| f64::from(table.counts(key)[slot])).sum::<f64>() / table.rows;
        let filter = Filter::for_slots(table, key, slots)?;
        // Tracking keeps the counts of keys current, and PostgreSQL has none of a composite key.
        let is_comparable = self.changed > 0.0 && columns.len() == 1;
        let fresher = is_comparable.then(|| self.fresher(test_of(&columns[0])?, notes)).flatten();
        let judged =
            Judged::since_build(filter, share, fresher.map(|fresher| Fresher { changed: self.changed, ..fresher }));
        if let ([column], [_]) = (&columns[..], &keys[..]) {
            notes.fixed.push((*column, judged.filter.clone()));
        }
        tests.retain(|test| test.keys.is_none() || !columns.contains(&test.number));
        Some(judged)
    }

    /// What PostgreSQL says of a test, if it has looked at the table since the build.
    fn fresher(&self, test: &ColumnTest<'p>, notes: &mut Notes<'p>) -> Option<Fresher> {
        let (root, origin) = (self.sources.root, self.state.origin());
        let changed = (self.changed + origin.tracked_share).min(1.0);
        // Autovacuum does not analyze a parent.
        (changed > 0.0 && !root.entry(self.rel).has_children).then_some(())?;
        let statistics = root.statistics(self.analyzed_operand(test)?);
        let built = origin.parts[origin.part_index(root.entry(self.rel).table)?].horizon;
        (origin.tracked_share > 0.0 || statistics.writer.is_some_and(built.newer())).then_some(())?;
        notes.is_outdated = true;
        let unlisted = statistics.unlisted_share * test.equals as f64;
        Some(Fresher { share: root.filter_selectivity(&test.conditions), unlisted, changed })
    }

    /// PostgreSQL's rule for its own statistics, but always for the current role: the privileges
    /// of a view's owner do not pass to the functions of those who query the view.
    fn require_visible(&self, is_leakproof: bool, columns: &[StoredColumn<'p>]) -> Result<(), Reason> {
        let in_root = columns.iter().filter_map(|column| self.binding.number_in_root(column.number));
        let is_visible = is_leakproof
            || !self.sources.root.entry(self.rel).has_security_quals
                && role::may_read_all_rows(self.state.address.object.into(), self.state.origin().inputs_of(in_root));
        if is_visible { Ok(()) } else { Err(Reason::NotPermitted) }
    }

    /// The synopsis's column for an attribute of this relation.
    fn stored_column(&self, number: i16) -> Result<StoredColumn<'p>, Reason> {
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

impl<'p> ColumnTest<'p> {
    fn and(&mut self, other: Self) {
        let (near, others) = (&self.found.near, other.found.near);
        self.found.near = near.start.max(others.start)..near.end.min(others.end);
        self.found.passing.intersect(&other.found.passing);
        self.conditions.extend(other.conditions);
        (self.keys, self.equals) = (None, self.equals.max(other.equals));
    }
}

#[derive(Clone, Copy)]
struct StoredColumn<'p> {
    state: &'p TableState,
    number: i16,
    index: usize,
    column_type: ColumnType,
}

impl<'p> StoredColumn<'p> {
    fn codes(&self) -> usize {
        self.state.table().columns[self.index].codes()
    }

    /// `None` for the code of NULL.
    fn cell(&self, code: usize) -> Option<Cell<'p>> {
        let table = self.state.table();
        table.columns[self.index].value(table.arrays, code)
    }

    fn value(&self, code: usize) -> Constant<'p> {
        Constant::of_cell(self.cell(code), &self.column_type)
    }
}
