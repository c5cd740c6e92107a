//! Filters on the result of outer joins. PostgreSQL judges them by the tables' own rows, and so
//! misses the rows of NULLs that the joins add, which are often just what such a filter is for.

use super::model::Model;
use crate::pg::optimizer::clause::Clause;
use crate::pg::optimizer::expression::{Expression, Form};
use crate::pg::optimizer::query::Rel;
use crate::planner::evidence::filters;
use crate::planner::read::Set;
use tkhist_core::bits::Bits;
use tkhist_core::synopsis::NULL_CODE;

/// A filter is judged for each combination of matched and unmatched among at most this many joins.
const MOST_JOINS: usize = 3;

/// The result of a join of two sides.
pub struct Joined<'j, 'p> {
    pub model: &'j Model<'p>,
    pub sides: [Rel<'j>; 2],
    /// The inner side of each earlier outer join, and the share of its rows that have NULLs for it.
    pub unmatched: &'j [(Set, f64)],
}

impl<'p> Joined<'_, 'p> {
    /// The share of its rows that pass, among those in which the relations of `nulled` are NULL.
    pub fn share(&self, filters: &[Clause<'p>], nulled: Set) -> f64 {
        let filters: Vec<Expression> = filters.iter().map(|filter| filter.expression()).collect();
        let read = filters.iter().fold(0, |read, &filter| read | self.model.query.read_by(filter));
        let may_null = |&&(inner, unmatched): &&(Set, f64)| unmatched > 0.0 && inner & read & !nulled != 0;
        let mut cases = vec![(1.0, nulled)];
        for &(inner, unmatched) in self.unmatched.iter().filter(may_null).take(MOST_JOINS) {
            let split = |&(share, nulled): &(f64, Set)| {
                [(share * (1.0 - unmatched), nulled), (share * unmatched, nulled | inner)]
            };
            cases = cases.iter().flat_map(split).collect();
        }
        cases.into_iter().map(|(share, nulled)| share * self.share_of_all(&filters, nulled)).sum()
    }

    /// What is left to PostgreSQL is asked together, so that it sees both ends of a range.
    fn share_of_all(&self, conditions: &[Expression<'p>], nulled: Set) -> f64 {
        let (mut share, mut unknown) = (1.0, Vec::new());
        for &condition in conditions {
            match self.share_of(condition, nulled) {
                Some(own) => share *= own,
                None => unknown.push(condition),
            }
        }
        share * self.model.root.join_selectivity(&unknown, self.sides[0], self.sides[1])
    }

    fn share_of(&self, condition: Expression<'p>, nulled: Set) -> Option<f64> {
        let read = self.model.query.read_by(condition);
        let is_all_null = read != 0 && read & !nulled == 0;
        match condition.form() {
            Form::NullTest { operand, is_null } if read & nulled == 0 => {
                self.null_share(operand).map(|share| if is_null { share } else { 1.0 - share })
            }
            _ if read & nulled == 0 => None,
            Form::NullTest { operand, is_null } if is_all_null && operand.is_nulled_whole() => Some(is_null.into()),
            Form::And(operands) => Some(self.share_of_all(&operands, nulled)),
            Form::Or(operands) => {
                let failing = operands.chunks(1).map(|operand| 1.0 - self.share_of_all(operand, nulled));
                Some(1.0 - failing.product::<f64>())
            }
            _ if self.model.query.set_of_indexes(condition.strict_relations()) & nulled != 0 => Some(0.0),
            _ if is_all_null && read.is_power_of_two() => {
                filters::passes_nulls(&self.model.sources, condition).map(f64::from)
            }
            _ => None,
        }
    }

    /// The share of a stored column that is NULL. PostgreSQL may have no figure for a parent's.
    fn null_share(&self, operand: Expression<'p>) -> Option<f64> {
        let column = operand.column()?;
        let own = &self.model.tables[self.model.query.number_of(column.relation)?];
        let table = own.state.table();
        let column = &table.columns[own.binding.column(column.number)?];
        Some(column.share(table.arrays, &Bits::from_range(column.codes(), NULL_CODE..NULL_CODE + 1)))
    }
}
