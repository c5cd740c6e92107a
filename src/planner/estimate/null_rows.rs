//! Filters on the result of outer joins. PostgreSQL judges them by the tables' own rows, and so
//! misses the rows of NULLs that the joins add, which are often just what such a filter is for.

use super::outer_joins::Attached;
use crate::pg::optimizer::expression::{Clause, Expression, Form};
use crate::pg::optimizer::query::Rel;
use crate::planner::{Planning, Set, evidence::filters};
use tkhist_core::bits::Bits;
use tkhist_core::synopsis::NULL_CODE;

/// A filter is judged for each combination of matched and unmatched among at most this many joins.
const MOST_JOINS: usize = 3;

#[derive(Clone, Copy)]
pub struct Sides {
    pub outer: Rel,
    pub inner: Rel,
}

impl Planning {
    /// The share of a join's rows that pass, among those in which the relations of `nulled` are NULL.
    pub fn share_after_join(&self, sides: Sides, filters: &[Clause], nulled: Set) -> f64 {
        let filters: Vec<Expression> = filters.iter().map(|filter| filter.expression()).collect();
        let read = filters.iter().fold(0, |read, &filter| read | self.read_by(filter));
        let may_null = |join: &&Attached| join.unmatched > 0.0 && join.inner & read & !nulled != 0;
        let mut cases = vec![(1.0, nulled)];
        for &Attached { inner, unmatched, .. } in self.keys.attached.iter().filter(may_null).take(MOST_JOINS) {
            let split = |&(share, nulled): &(f64, Set)| {
                [(share * (1.0 - unmatched), nulled), (share * unmatched, nulled | inner)]
            };
            cases = cases.iter().flat_map(split).collect();
        }
        cases.into_iter().map(|(share, nulled)| share * self.share_of_all(sides, &filters, nulled)).sum()
    }

    /// The base relations that the expression reads.
    pub fn read_by(&self, expression: Expression) -> Set {
        self.set_of_indexes(expression.relations(self.root))
    }

    fn set_of_indexes(&self, indexes: impl Iterator<Item = usize>) -> Set {
        indexes.fold(0, |set, index| set | self.bits.get(index).unwrap_or(&0))
    }

    /// What is left to PostgreSQL is asked together, so that it sees both ends of a range.
    fn share_of_all(&self, sides: Sides, conditions: &[Expression], nulled: Set) -> f64 {
        let (mut share, mut unknown) = (1.0, Vec::new());
        for &condition in conditions {
            match self.share_of(sides, condition, nulled) {
                Some(own) => share *= own,
                None => unknown.push(condition),
            }
        }
        share * self.root.join_selectivity(&unknown, sides.outer, sides.inner)
    }

    fn share_of(&self, sides: Sides, condition: Expression, nulled: Set) -> Option<f64> {
        let read = self.read_by(condition);
        let is_all_null = read != 0 && read & !nulled == 0;
        match condition.form() {
            Form::NullTest { operand, is_null } if read & nulled == 0 => {
                self.null_share(operand).map(|share| if is_null { share } else { 1.0 - share })
            }
            _ if read & nulled == 0 => None,
            Form::NullTest { operand, is_null } if is_all_null && operand.is_nulled_whole() => Some(is_null.into()),
            Form::And(operands) => Some(self.share_of_all(sides, &operands, nulled)),
            Form::Or(operands) => {
                let failing = operands.chunks(1).map(|operand| 1.0 - self.share_of_all(sides, operand, nulled));
                Some(1.0 - failing.product::<f64>())
            }
            _ if self.set_of_indexes(condition.strict_relations()) & nulled != 0 => Some(0.0),
            _ => {
                let relation = self.bits.iter().position(|&bit| is_all_null && bit == read)?;
                filters::passes_nulls(self.root, &self.clock, condition, relation).map(f64::from)
            }
        }
    }

    /// The share of a stored column that is NULL. PostgreSQL may have no figure for a parent's.
    fn null_share(&self, operand: Expression) -> Option<f64> {
        let column = operand.column()?;
        let own = &self.covered[self.number_of(column.relation)?];
        let table = own.state.table();
        let column = &table.columns[own.binding.column(column.number)?];
        Some(column.share(table.arrays, &Bits::from_range(column.codes(), NULL_CODE..NULL_CODE + 1)))
    }
}
