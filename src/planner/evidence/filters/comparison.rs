//! Conditions that follow a column's order, and so need only a few of its values.

use super::{ColumnTest, Outcome, StoredColumn, Target};
use crate::pg::data::cells::{KeyFamily, KeyType};
use crate::pg::executor::evaluate::Comparator;
use crate::pg::optimizer::expression::{Constant, Expression, Form, Operation};
use crate::reason::Reason;
use pgrx::pg_sys;
use std::cmp::Ordering;
use std::ops::Range;
use tkhist_core::bits::Bits;
use tkhist_core::estimate::{Filter, Match};
use tkhist_core::key::Key;
use tkhist_core::synopsis::NULL_CODE;

type Translated = Result<Outcome, Reason>;

impl Target<'_> {
    /// `None` if `condition` is no such comparison. `original` is the condition before folding.
    pub(super) fn comparison(&self, condition: Expression, original: Expression) -> Option<Translated> {
        let column = |operand: Expression| {
            self.stored_column(operand.column().filter(|own| own.relation == self.rel.index())?.number).ok()
        };
        match condition.form() {
            Form::NullTest { operand, is_null } => {
                let column = column(operand)?;
                let passing = Bits::from_range(column.codes(), if is_null { NULL_CODE..1 } else { 1..column.codes() });
                Some(Ok(column_test(&column, passing, 0..0, original, None)))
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
                self.with_constants(&operation, &column(left)?, &right.constants()?, shape, original)
            }
            _ => None,
        }
    }

    fn compare<T>(
        &self,
        comparator: &mut Comparator,
        numbers: &[i16],
        work: impl FnOnce(&mut Comparator) -> Result<T, Reason>,
    ) -> Result<T, Reason> {
        self.require_visible(comparator.is_leakproof, numbers)?;
        if comparator.cannot_fail() { work(comparator) } else { self.clock.guarded(|| work(comparator)) }
    }

    fn with_constants(
        &self,
        operation: &Operation,
        column: &StoredColumn,
        constants: &[Constant],
        shape: Shape,
        original: Expression,
    ) -> Option<Translated> {
        let mut comparator = Comparator::new(operation, &column.column_type)?;
        let mut passes = comparator.passes;
        if shape == Shape::ConstantFirst {
            passes.reverse();
        }
        let codes = column.codes();
        let outcome = self.compare(&mut comparator, &[column.number], |comparator| {
            let values = Bits::from_range(codes, 1..codes);
            let mut passing = if shape == Shape::ColumnAgainstAll { values } else { Bits::none(codes) };
            let mut near = codes..0;
            for constant in constants {
                let mut own = Bits::none(codes);
                if let Some(datum) = constant.datum {
                    let is_checked = !comparator.cannot_fail();
                    let equal = equal_range(codes, |code| {
                        if is_checked {
                            self.clock.check()?;
                        }
                        let value = column.datum(code).expect("the code is not NULL's");
                        // SAFETY: each value takes the place of the operand that it stands for.
                        Ok(unsafe {
                            if shape == Shape::ConstantFirst {
                                comparator.order(datum, value).reverse()
                            } else {
                                comparator.order(value, datum)
                            }
                        })
                    })?;
                    let zones = [1..equal.start, equal.clone(), equal.end..codes];
                    zones
                        .into_iter()
                        .zip(passes)
                        .filter(|(_, passes)| *passes)
                        .for_each(|(zone, _)| own.insert_range(zone));
                    // A constant that no entry equals may lie in the run on either side.
                    let edge = if equal.is_empty() { equal.start - 1..equal.end + 1 } else { equal };
                    near = near.start.min(if passes[0] { 0 } else { edge.start })..near.end.max(if passes[2] {
                        codes
                    } else {
                        edge.end
                    });
                }
                if shape == Shape::ColumnAgainstAll { passing.intersect(&own) } else { passing.unite(&own) }
            }
            Ok((passing, near))
        });
        let keys = || {
            (passes == [false, true, false] && shape != Shape::ColumnAgainstAll)
                .then(|| self.as_keys(column, constants))?
        };
        Some(outcome.map(|(passing, near)| column_test(column, passing, near, original, keys())))
    }

    /// The constants as keys, if the column is a part of one.
    fn as_keys(&self, column: &StoredColumn, constants: &[Constant]) -> Option<Vec<Key>> {
        self.binding.keys.iter().flatten().find(|key| key.contains(&column.number))?;
        let (base, collation) = (column.column_type.base, column.column_type.collation);
        let (own, given) = (KeyType::new(base, collation)?, KeyType::new(constants.first()?.type_id, collation)?);
        // A hash function that users define could fail.
        let is_built_in = !matches!(own.family, KeyFamily::Hashed(family, _) if family.to_u32() >= pg_sys::FirstGenbkiObjectId)
            && !column.column_type.is_container();
        // SAFETY: the constants all have the first one's type.
        (own.family == given.family && is_built_in)
            .then(|| constants.iter().filter_map(|c| Some(unsafe { given.key(c.datum?) })).collect())
    }

    fn between_columns(&self, operation: &Operation, [left, right]: [StoredColumn; 2]) -> Option<Translated> {
        let (table, same) =
            (self.state.table(), |own: &StoredColumn| (own.column_type.family, own.column_type.collation));
        table.sample().filter(|_| same(&left) == same(&right))?;
        let mut comparator = Comparator::new(operation, &left.column_type)?;
        let passes = comparator.passes;
        if passes[0] == passes[2] {
            let key = |column: &StoredColumn| {
                self.binding.keys.iter().position(|key| key.as_deref() == Some(&[column.number]))
            };
            let keys =
                key(&left).zip(key(&right)).filter(|&(a, b)| passes[1] && table.keys[a].domain == table.keys[b].domain);
            if let Some((a, b)) = keys {
                return Some(Ok(Outcome::Filter(Filter::SameSlot(a, b))));
            }
            // Two runs say nothing about whether values in them are equal.
            if [&left, &right].iter().any(|column| table.columns[column.index].runs(table.arrays).count() > 0) {
                return Some(Err(Reason::UnknownFilter));
            }
        }
        let codes = right.codes();
        let equal_ranges = self.compare(&mut comparator, &[left.number, right.number], |comparator| {
            // Both dictionaries ascend, so one walk through them finds every range.
            let (mut start, mut end) = (1, 1);
            let range = |code: usize| {
                if !comparator.cannot_fail() {
                    self.clock.check()?;
                }
                let value = left.datum(code).expect("the code is not NULL's");
                // SAFETY: each value takes the place of the operand that it stands for.
                let mut order = |code: usize| right.datum(code).map(|other| unsafe { comparator.order(value, other) });
                start = (start..codes).find(|&code| order(code) != Some(Ordering::Greater)).unwrap_or(codes);
                end = (end.max(start)..codes).find(|&code| order(code) == Some(Ordering::Less)).unwrap_or(codes);
                Ok(start..end)
            };
            (1..left.codes()).map(range).collect::<Result<Vec<_>, _>>()
        });
        Some(equal_ranges.map(|equal_ranges| {
            let pairs = |zone: &dyn Fn(&Range<usize>) -> Range<usize>| {
                let passing = std::iter::once(0..0)
                    .chain(equal_ranges.iter().map(zone))
                    .map(|zone| zone.start as u32..zone.end as u32);
                Filter::Pairs { left: left.index, right: right.index, passing: passing.collect() }
            };
            Outcome::Filter(match passes {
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

fn column_test(
    column: &StoredColumn,
    passing: Bits,
    near: Range<usize>,
    condition: Expression,
    keys: Option<Vec<Key>>,
) -> Outcome {
    let found = Match { column: column.index, passing, near, is_comparison: true };
    Outcome::Column(ColumnTest { number: column.number, found, conditions: vec![condition], keys })
}

/// The codes from 1 to `codes` whose values order as equal; where they would be, if none do.
fn equal_range(codes: usize, mut order: impl FnMut(usize) -> Result<Ordering, Reason>) -> Result<Range<usize>, Reason> {
    let (mut start, mut end) = (1, codes);
    while start < end {
        let middle = (start + end) / 2;
        if order(middle)?.is_lt() { start = middle + 1 } else { end = middle }
    }
    // Equal values that differ in their bytes, such as 1.0 and 1.00, are few.
    while end < codes && order(end)?.is_eq() {
        end += 1;
    }
    Ok(start..end)
}
