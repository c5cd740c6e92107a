//! What HAVING asks of the size of a group.

use super::expression::{Expression, Form};
use super::query::Root;
use crate::pg::data::cells::ColumnType;
use crate::pg::executor::evaluate::Comparator;
use crate::pg::nodes::list;
use pgrx::pg_sys;
use std::ops::RangeInclusive;

impl Root {
    /// The sizes that pass its comparisons of `count(*)` with constants, and those comparisons.
    pub fn group_sizes(self) -> Option<(RangeInclusive<f64>, Vec<Expression>)> {
        // SAFETY: by the time that it is asked, the planner has made HAVING a list of conditions.
        let conditions =
            unsafe { list::pointers::<pg_sys::Node>(self.query().havingQual.cast()).map(|c| Expression::new(c)) };
        let (mut least, mut most, mut used) = (1.0, f64::INFINITY, Vec::new());
        for (condition, sizes) in conditions.filter_map(|condition| Some((condition, sizes(condition)?))) {
            (least, most) = (sizes.start().max(least), sizes.end().min(most));
            used.push(condition);
        }
        (!used.is_empty()).then_some((least..=most, used))
    }
}

fn sizes(condition: Expression) -> Option<RangeInclusive<f64>> {
    let Form::Operation(operation) = condition.form() else { return None };
    let is_count = |operand: Expression| {
        // SAFETY: a valid node.
        let call = unsafe { list::cast::<pg_sys::Aggref>(operand.bare()) };
        call.is_some_and(|call| call.aggfnoid.to_u32() == pg_sys::F_COUNT_ && call.aggfilter.is_null())
    };
    let side = operation.operands.into_iter().position(is_count)?;
    let size = operation.operands[1 - side].constant()?.integer()? as f64;
    let mut passes = Comparator::new(&operation, &ColumnType::new(pg_sys::INT8OID, pg_sys::InvalidOid))?.passes;
    if side == 1 {
        passes.reverse();
    }
    let ([less, equal, greater], gap) = (passes, f64::from(!passes[1]));
    (equal || less != greater)
        .then_some(if less { 1.0 } else { size + gap }..=if greater { f64::INFINITY } else { size - gap })
}
