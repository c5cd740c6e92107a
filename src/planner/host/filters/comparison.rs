//! Conditions that follow a column's order, and so need only a few of its values.

use super::{StoredColumn, Target};
use crate::pg::data::cells::KeyType;
use crate::pg::executor::evaluate::Comparator;
use crate::pg::optimizer::expression::{Constant, Expression, Form, Operation};
use std::cmp::Ordering;
use std::ops::Range;
use tkhist_core::bits::Bits;
use tkhist_core::estimate::{Belief, Filter, Match};
use tkhist_core::key::Key;
use tkhist_core::synopsis::NULL_CODE;
use tkhist_estimate::Reason;
use tkhist_estimate::host::{ColumnTest, Test};

type CheckTime<'d> = &'d dyn Fn() -> Result<(), Reason>;
type Tested = Result<Test, Reason>;

const EQUALITY: [bool; 3] = [false, true, false];

impl<'p> Target<'_, 'p> {
    /// `None` if `condition` is no such comparison. `original` is the condition before folding.
    pub(super) fn comparison(&self, condition: Expression<'p>, original: Expression<'p>) -> Option<Tested> {
        let column = |operand: Expression| self.stored_column(self.binding.number_of(self.rel.index(), operand)?).ok();
        match condition.form() {
            Form::NullTest { operand, is_null } => {
                let column = column(operand)?;
                let passing = Bits::from_range(column.codes(), if is_null { NULL_CODE..1 } else { 1..column.codes() });
                Some(Ok(self.column_test(&column, passing, 0..0, original, 0, None)))
            }
            Form::Operation(operation @ Operation { operands: [left, right], .. }) => {
                match (column(left), column(right)) {
                    (Some(left), Some(right)) => self.between_columns(&operation, [left, right]),
                    (Some(column), None) => {
                        self.with_constants(&operation, &column, &[right.constant()?], Shape::ColumnFirst, original)
                    }
                    (None, Some(column)) => {
                        self.with_constants(&operation, &column, &[left.constant()?], Shape::ConstantFirst, original)
                    }
                    (None, None) => None,
                }
            }
            Form::ArrayOperation { operation: operation @ Operation { operands: [left, right], .. }, is_any } => {
                let shape = if is_any { Shape::ColumnFirst } else { Shape::ColumnAgainstAll };
                self.with_constants(
                    &operation,
                    &column(left)?,
                    &right.constant()?.elements(self.sources.root.memory())?,
                    shape,
                    original,
                )
            }
            _ => None,
        }
    }

    fn compare<T>(
        &self,
        comparator: &mut Comparator,
        columns: &[StoredColumn<'p>],
        work: impl FnOnce(&mut Comparator, CheckTime<'_>) -> Result<T, Reason>,
    ) -> Result<T, Reason> {
        self.require_visible(comparator.is_leakproof, columns)?;
        if comparator.cannot_fail() {
            return work(comparator, &|| Ok(()));
        }
        self.sources.limits.clock.run_native(|deadline| work(comparator, &|| deadline.check()))
    }

    fn with_constants(
        &self,
        operation: &Operation<'p>,
        column: &StoredColumn<'p>,
        constants: &[Constant<'p>],
        shape: Shape,
        original: Expression<'p>,
    ) -> Option<Tested> {
        let mut comparator = Comparator::new(operation, &column.column_type, self.sources.root.memory())?;
        let mut passes = comparator.passes;
        if shape == Shape::ConstantFirst {
            passes.reverse();
        }
        let codes = column.codes();
        let outcome = self.compare(&mut comparator, &[*column], |comparator, check_time| {
            let values = Bits::from_range(codes, 1..codes);
            let mut passing = if shape == Shape::ColumnAgainstAll { values } else { Bits::none(codes) };
            let mut near = codes..0;
            for constant in constants {
                check_time()?;
                let mut codes_of_one = Bits::none(codes);
                if !constant.is_null() {
                    let equal = equal_range(codes, |code| {
                        let order = match shape {
                            Shape::ConstantFirst => {
                                comparator.order(*constant, column.value(code)).map(Ordering::reverse)
                            }
                            _ => comparator.order(column.value(code), *constant),
                        };
                        order.expect("neither is NULL")
                    });
                    let zones = [1..equal.start, equal.clone(), equal.end..codes];
                    zones
                        .into_iter()
                        .zip(passes)
                        .filter(|(_, passes)| *passes)
                        .for_each(|(zone, _)| codes_of_one.insert_range(zone));
                    // A constant that no entry equals may lie in the run on either side.
                    let edge = if equal.is_empty() { equal.start - 1..equal.end + 1 } else { equal };
                    near = near.start.min(if passes[0] { 0 } else { edge.start })..near.end.max(if passes[2] {
                        codes
                    } else {
                        edge.end
                    });
                }
                if shape == Shape::ColumnAgainstAll {
                    passing.intersect(&codes_of_one)
                } else {
                    passing.unite(&codes_of_one)
                }
            }
            Ok((passing, near))
        });
        let is_equality = passes == EQUALITY && shape != Shape::ColumnAgainstAll;
        let (equals, keys) = if is_equality { (constants.len(), self.as_keys(column, constants)) } else { (0, None) };
        Some(outcome.map(|(passing, near)| self.column_test(column, passing, near, original, equals, keys)))
    }

    /// The constants as keys, if the column is a part of one.
    fn as_keys(&self, column: &StoredColumn<'p>, constants: &[Constant<'p>]) -> Option<Vec<Key>> {
        self.binding.keys.iter().flatten().find(|key| key.contains(&column.number))?;
        let (base, collation) = (column.column_type.base, column.column_type.collation);
        let stored = KeyType::of_built_in(base, collation)?;
        let given =
            KeyType::new(constants.first()?.type_id(), collation).filter(|given| given.family == stored.family)?;
        Some(constants.iter().filter_map(|constant| constant.key(&given)).collect())
    }

    fn column_test(
        &self,
        column: &StoredColumn<'p>,
        passing: Bits,
        near: Range<usize>,
        condition: Expression<'p>,
        equals: usize,
        keys: Option<Vec<Key>>,
    ) -> Test {
        let found = Match { column: column.index, passing, near, is_comparison: true };
        Test::Column(ColumnTest { number: column.number, found, condition: self.server.id(condition), equals, keys })
    }

    fn between_columns(&self, operation: &Operation<'p>, [left, right]: [StoredColumn<'p>; 2]) -> Option<Tested> {
        let (table, same) = (self.state.table(), |of: &StoredColumn| (of.column_type.family, of.column_type.collation));
        table.sample().filter(|_| same(&left) == same(&right))?;
        let mut comparator = Comparator::new(operation, &left.column_type, self.sources.root.memory())?;
        let passes = comparator.passes;
        if passes[0] == passes[2] {
            let key = |column: &StoredColumn| {
                self.binding.keys.iter().position(|key| key.as_deref() == Some(&[column.number]))
            };
            let keys =
                key(&left).zip(key(&right)).filter(|&(a, b)| passes[1] && table.keys[a].domain == table.keys[b].domain);
            if let Some((a, b)) = keys {
                return Some(Ok(between(Filter::SameSlot(a, b))));
            }
            // Two runs say nothing about whether values in them are equal.
            if [&left, &right].iter().any(|column| table.columns[column.index].runs(table.arrays).count() > 0) {
                return Some(Err(Reason::UnknownFilter));
            }
        }
        let codes = right.codes();
        let equal_ranges = self.compare(&mut comparator, &[left, right], |comparator, check_time| {
            equal_ranges(comparator, [left, right], check_time)
        });
        Some(equal_ranges.map(|equal_ranges| {
            let pairs = |zone: &dyn Fn(&Range<usize>) -> Range<usize>| {
                let passing = std::iter::once(0..0)
                    .chain(equal_ranges.iter().map(zone))
                    .map(|zone| zone.start as u32..zone.end as u32);
                Filter::Pairs { left: left.index, right: right.index, passing: passing.collect() }
            };
            between(match passes {
                [true, false, true] => {
                    Filter::Any(vec![pairs(&|equal| 1..equal.start), pairs(&|equal| equal.end..codes)])
                }
                [less, same, greater] => pairs(&|equal| {
                    let start = if greater {
                        1
                    } else if same {
                        equal.start
                    } else {
                        equal.end
                    };
                    start..if less {
                        codes
                    } else if same {
                        equal.end
                    } else {
                        equal.start
                    }
                }),
            })
        }))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Shape {
    /// The operator holds between the column and any of the constants.
    ColumnFirst,
    ConstantFirst,
    ColumnAgainstAll,
}

/// The sample tells the share of a comparison of two columns, so the one here only weighs it within an OR.
fn between(filter: Filter) -> Test {
    Test::Rows(filter, Belief::exactly(0.5))
}

/// For each of the left codes from 1 on, the right ones of the same value. Both dictionaries
/// ascend, so one walk through them finds every range.
fn equal_ranges(
    comparator: &mut Comparator,
    [left, right]: [StoredColumn; 2],
    check_time: CheckTime<'_>,
) -> Result<Vec<Range<usize>>, Reason> {
    let (mut start, mut end, codes) = (1, 1, right.codes());
    let range = |code: usize| {
        check_time()?;
        let mut order = |other: usize| comparator.order(left.value(code), right.value(other));
        start = (start..codes).find(|&code| order(code) != Some(Ordering::Greater)).unwrap_or(codes);
        end = (end.max(start)..codes).find(|&code| order(code) == Some(Ordering::Less)).unwrap_or(codes);
        Ok(start..end)
    };
    (1..left.codes()).map(range).collect()
}

/// The codes from 1 to `codes` whose values order as equal; where they would be, if none do.
fn equal_range(codes: usize, mut order: impl FnMut(usize) -> Ordering) -> Range<usize> {
    let (mut start, mut end) = (1, codes);
    while start < end {
        let middle = (start + end) / 2;
        if order(middle).is_lt() { start = middle + 1 } else { end = middle }
    }
    // Equal values that differ in their bytes, such as 1.0 and 1.00, are few.
    while end < codes && order(end).is_eq() {
        end += 1;
    }
    start..end
}
