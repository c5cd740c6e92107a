//! Turns conditions on a table into a filter on its synopsis. The host tests each leaf of AND and OR on
//! the stored values, and what it cannot test keeps PostgreSQL's selectivity.

use super::table::Table;
use crate::host::{ColumnTest, Test};
use crate::query::{Expression, ExpressionId, Form, LevelId, ids};
use crate::{Belief, Reason};
use tkhist_core::bits::Bits;
use tkhist_core::estimate::{Filter, Fresher, Judged};
use tkhist_core::key::{self, Key};
use tkhist_core::synopsis::NULL_SLOT;

/// A parameter has a value that occurs, so its rows are within this factor of the average value's.
const PARAMETER_FACTOR: f64 = 4.0;

/// A column that the filters fix to one of some constants.
pub struct Fixed {
    pub number: i16,
    pub keys: Vec<Key>,
    pub filter: Filter,
    pub share: f64,
}

impl Fixed {
    fn new(number: i16, keys: Vec<Key>, judged: &Judged) -> Self {
        Self { number, keys, filter: judged.filter.clone(), share: judged.share.best }
    }
}

/// What a translation found out beside the filter.
#[derive(Default)]
pub struct Notes {
    pub fixed: Vec<Fixed>,
    /// The numbers of the columns in which all rows that pass agree.
    pub single_valued: Vec<i16>,
    /// Columns of the synopsis, each with the only codes that may pass.
    pub allowed: Vec<(usize, Bits)>,
    /// Conditions, each with a form of it that PostgreSQL estimates better.
    pub simplified: Vec<[ExpressionId; 2]>,
    /// The conditions that could not be tested, unless they are part of another, and PostgreSQL's selectivity for them.
    pub unknown: Option<(Vec<ExpressionId>, Belief)>,
    /// Whether comparisons of one column exclude each other, so that no row can ever pass.
    pub is_contradiction: bool,
    /// Why some condition was not understood.
    pub reason: Option<Reason>,
    /// Whether some condition has PostgreSQL's selectivity.
    pub has_guessed: bool,
}

/// The conditions on one column, which are judged together, as the two ends of a range must be.
struct Tests {
    test: ColumnTest,
    conditions: Vec<ExpressionId>,
}

pub struct Translation<'t, 'a> {
    pub table: &'t Table<'a>,
    /// The share of rows that changed without the state following.
    pub changed: f64,
    pub notes: Notes,
}

impl Translation<'_, '_> {
    pub fn all(&mut self, conditions: &[Expression]) -> Judged {
        let (mut judged, mut columns, mut unknown) = (Vec::new(), Vec::<Tests>::new(), Vec::new());
        for condition in conditions {
            if let Some(nested) = self.nested(condition) {
                judged.push(nested);
                continue;
            }
            match self.table.host.test(self.table.relation, condition.id) {
                Ok(Test::Rows(filter, share)) => judged.push(self.judge_rows(filter, share, condition)),
                Ok(Test::Column(test)) => {
                    self.notes
                        .simplified
                        .extend((test.condition != condition.id).then_some([condition.id, test.condition]));
                    add_test(&mut columns, test);
                }
                Err(reason) => {
                    self.notes.reason = Some(reason);
                    unknown.push(condition);
                }
            }
        }
        let has_one_value = |test: &&ColumnTest| test.equals == 1 || test.found.passes_only_null();
        let tests = columns.iter().map(|tests| &tests.test);
        self.notes.single_valued.extend(tests.filter(has_one_value).map(|test| test.number));
        judged.extend(
            self.table
                .plain()
                .keys()
                .filter_map(|(key, stored)| self.take_dominant_keys(key, &stored.columns, &mut columns)),
        );
        judged.extend(columns.into_iter().map(|tests| self.judge_column(tests)));
        if !unknown.is_empty() {
            self.notes.has_guessed = true;
            let share = self.table.host.selectivity(&ids(unknown.iter().copied()));
            let is_parameter = |[column, value]: [&Expression; 2]| {
                column.column().is_some_and(|column| self.table.plain().column(column.number).is_some())
                    && matches!(value.form, Form::Constant)
            };
            let has_parameter =
                |one: &&Expression| one.equated().is_some_and(|[a, b]| is_parameter([a, b]) || is_parameter([b, a]));
            let is_average = unknown.iter().all(has_parameter);
            let share =
                if is_average { Belief::within(share, PARAMETER_FACTOR).borrowed() } else { Belief::guess(share) };
            self.notes.unknown = Some((ids(unknown), share));
            judged.push(Judged::opaque(share));
        }
        Judged::all(judged)
    }

    /// `None` for a leaf.
    fn nested(&mut self, condition: &Expression) -> Option<Judged> {
        let (fixed, allowed) = (self.notes.fixed.len(), self.notes.allowed.len());
        let (single_valued, is_contradiction) = (self.notes.single_valued.len(), self.notes.is_contradiction);
        let judged = match &condition.form {
            Form::And(operands) => self.all(operands),
            Form::Or(operands) => Judged::any(operands.chunks(1).map(|branch| self.all(branch)).collect()),
            Form::In { operand, level } => self.membership(condition, operand, *level, true)?,
            Form::Not(negated) if let Form::In { operand, level } = &negated.form => {
                self.membership(condition, operand, *level, false)?
            }
            _ => return None,
        };
        self.notes.fixed.truncate(fixed);
        self.notes.allowed.truncate(allowed);
        self.notes.single_valued.truncate(single_valued);
        (self.notes.unknown, self.notes.is_contradiction) = (None, is_contradiction);
        Some(judged)
    }

    /// `IN` or `NOT IN`, from the values that the column has and those that the sub-select returns.
    fn membership(
        &mut self,
        condition: &Expression,
        operand: &Expression,
        level: LevelId,
        is_in: bool,
    ) -> Option<Judged> {
        let (host, values) = (&self.table.host, self.table.values(operand)?);
        let level = host.level(level)?;
        let mut level = level.try_borrow_mut().ok()?;
        let (listed, doubt) = (level.result_values(1)?, level.result()?.belief.doubt());
        let is_guess = listed.is_guess() && !is_in;
        let is_never_true = !is_in && listed.share_of(NULL_SLOT) * listed.rows >= 1.0;
        let listed = listed.onto(values.distribution.domain);
        let chance = |slot: usize| match slot {
            _ if slot == NULL_SLOT || is_never_true => 0.0,
            _ if is_in => listed.presence(slot),
            _ => 1.0 - listed.presence(slot),
        };
        let share = values.distribution.share(chance);
        let share = if is_in { share * doubt } else { share.or_more(1.0 - doubt.low()) };
        let changed = self.changed.max(level.changed_share()).max(f64::from(is_guess));
        let share = share.or_more(changed).at_most(1.0).toward(host.selectivity(&[condition.id]));
        let slots = Bits::from_fn(listed.domain.slots(), |slot| chance(slot) > 0.0);
        let in_slots = values.distribution.share(|slot| f64::from(slots.contains(slot))).best;
        let on_key = values.stored_key.and_then(|key| Filter::for_slots(self.table.synopsis, key, slots));
        let filter =
            on_key.map_or(Filter::opaque(share.best), |filter| Filter::Share(share.best / in_slots, Box::new(filter)));
        Some(Judged::new(filter, share))
    }

    fn judge_rows(&self, filter: Filter, share: Belief, condition: &Expression) -> Judged {
        if share.high() == share.best {
            return Judged::new(filter, share);
        }
        let stock = self.table.host.selectivity(&[condition.id]);
        let believed = share.toward(stock);
        if believed.has_followed(stock, share) { Judged::opaque(believed) } else { Judged::new(filter, share) }
    }

    fn judge_column(&mut self, tests: Tests) -> Judged {
        let fresher = self.fresher(&tests);
        let Tests { test, conditions } = tests;
        self.notes.is_contradiction |=
            conditions.len() > 1 && test.found.near.is_empty() && test.found.passing.count() == 0;
        self.notes.allowed.push((test.found.column, test.found.possible(self.table.synopsis)));
        let judged = test.found.judge(self.table.synopsis, fresher, || {
            // PostgreSQL mostly has no statistics for a stored expression, and would take half a percent.
            let rare_key = self.table.plain().key_on(test.number).filter(|_| test.number < 0 && test.equals > 0);
            rare_key.map_or_else(
                || self.table.host.selectivity(&conditions),
                |key| (test.equals as f64 * self.table.synopsis.background_share(key)).min(1.0),
            )
        });
        self.notes.has_guessed |= judged.is_stock;
        self.notes.fixed.extend(test.keys.map(|keys| Fixed::new(test.number, keys, &judged)));
        judged
    }

    /// If the tests fix a key to values that are all dominant, replaces them by its exact slots.
    fn take_dominant_keys(&mut self, key: usize, numbers: &[i16], columns: &mut Vec<Tests>) -> Option<Judged> {
        let tests_of =
            |number: &i16| columns.iter().find(|tests| tests.test.number == *number && tests.test.keys.is_some());
        let keys_of = |number: &i16| tests_of(number)?.test.keys.as_deref();
        let only_key = |number: &i16| if let &[key] = keys_of(number)? { Some(key) } else { None };
        let keys = match numbers {
            [only] => keys_of(only)?.to_vec(),
            _ => numbers
                .iter()
                .map(only_key)
                .reduce(|leading, part| Some(key::combine(leading?, part?)))?
                .into_iter()
                .collect(),
        };
        keys.first()?;
        let (synopsis, domain) = (self.table.synopsis, self.table.host.domain(self.table.relation, key)?);
        let mut slots = Bits::none(domain.slots());
        for &key in &keys {
            slots.insert(domain.slot_of_dominant(key)?);
        }
        let share = slots.iter().map(|slot| f64::from(synopsis.counts(key)[slot])).sum::<f64>() / synopsis.rows;
        let filter = Filter::for_slots(synopsis, key, slots)?;
        // Tracking keeps the counts of keys current, and PostgreSQL has none of a composite key.
        let is_comparable = self.changed > 0.0 && numbers.len() == 1;
        let fresher = tests_of(&numbers[0]).filter(|_| is_comparable).and_then(|tests| self.fresher(tests));
        let fresher = fresher.map(|fresher| Fresher { changed: self.changed, ..fresher });
        let judged = Judged::since_build(filter, Belief::exactly(share), fresher);
        if let [column] = numbers {
            self.notes.fixed.push(Fixed::new(*column, keys, &judged));
        }
        columns.retain(|tests| tests.test.keys.is_none() || !numbers.contains(&tests.test.number));
        Some(judged)
    }

    /// What PostgreSQL says of some tests, if it has looked at the table since the build.
    fn fresher(&mut self, Tests { test, conditions }: &Tests) -> Option<Fresher> {
        let (host, changed) = (&self.table.host, (self.changed + self.table.plain().tracked_share).min(1.0));
        if changed == 0.0 {
            return None;
        }
        let unlisted = host.fresher_shares(self.table.relation, test.number)?[1] * test.equals as f64;
        Some(Fresher { share: host.selectivity(conditions), unlisted, changed })
    }
}

fn add_test(columns: &mut Vec<Tests>, test: ColumnTest) {
    let is_same = |tests: &&mut Tests| {
        tests.test.number == test.number && tests.test.found.is_comparison && test.found.is_comparison
    };
    let Some(Tests { test: earlier, conditions }) = columns.iter_mut().find(is_same) else {
        return columns.push(Tests { conditions: vec![test.condition], test });
    };
    let (near, other) = (&earlier.found.near, test.found.near);
    earlier.found.near = near.start.max(other.start)..near.end.min(other.end);
    earlier.found.passing.intersect(&test.found.passing);
    (earlier.keys, earlier.equals) = (None, earlier.equals.max(test.equals));
    conditions.push(test.condition);
}
