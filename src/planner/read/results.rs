//! How the rows of a level's result relate to those of its join.

use crate::pg::data::cells::ColumnType;
use crate::pg::executor::evaluate::Comparator;
use crate::pg::optimizer::expression::{Expression, Form};
use crate::pg::optimizer::functions;
use crate::pg::optimizer::query::Root;
use crate::pg::optimizer::subquery::Input;
use pgrx::pg_sys::{F_DENSE_RANK_, F_RANK_, F_ROW_NUMBER, F_SCALARLTSEL, INT8OID, InvalidOid};
use std::ops::RangeInclusive;

impl<'p> Root<'p> {
    /// Whether it merges rows of its join into fewer.
    pub fn is_grouped(self) -> bool {
        let shape = self.shape();
        shape.has_aggregates || shape.has_group_by || shape.has_grouping_sets || shape.has_having
    }

    /// Whether its result has one row for each row of its join, but for a LIMIT.
    pub fn is_projection(self) -> bool {
        let shape = self.shape();
        shape.is_select
            && !(self.is_grouped() || shape.has_windows || shape.has_set_functions)
            && !(shape.has_set_operation || shape.has_distinct || shape.has_offset)
            && self.has_rels()
    }

    /// Whether its last step is a UNION that removes duplicates, with no recursion and no LIMIT.
    pub fn is_distinct_union(self) -> bool {
        self.ends_in_distinct_union() && !self.shape().has_recursion && !self.shape().has_limit
    }

    /// Whether LIMIT or a lock may keep even the first row from being returned.
    pub fn may_withhold_first_row(self) -> bool {
        let lets_one_pass = |limit: Expression| limit.constant().and_then(|rows| rows.integer()) >= Some(1);
        self.shape().locks_rows || !self.limit().is_none_or(lets_one_pass)
    }

    /// The function that a level with no FROM returns the rows of, if that is all it does.
    pub fn as_function(self) -> Option<Input<'p>> {
        self.only_output().filter(|_| self.shape().has_set_functions).map(Expression::as_input)
    }

    /// The expression that a level with no FROM returns the value of, if that is all it does.
    pub fn as_value(self) -> Option<Expression<'p>> {
        self.only_output().filter(|_| self.is_projection())
    }

    fn only_output(self) -> Option<Expression<'p>> {
        let [only] = self.outputs()[..] else { return None };
        (self.reads_nothing() && !self.shape().has_limit).then_some(only)
    }

    /// For `row_number()` or a rank, the expressions that its window is partitioned by.
    pub fn ranked_within(self, expression: Expression<'p>) -> Option<Vec<Expression<'p>>> {
        let call = self.window_call(expression)?;
        [F_ROW_NUMBER, F_RANK_, F_DENSE_RANK_].contains(&call.function.to_u32()).then_some(call.partition_by)
    }

    /// If its one window stops at a row number or a rank: the last that passes, and the expressions
    /// that the window is partitioned by.
    pub fn last_rank(self) -> Option<(f64, Vec<Expression<'p>>)> {
        let of_output = |output| {
            // Any number of rows may share a dense rank.
            let call =
                self.window_call(output).filter(|call| [F_ROW_NUMBER, F_RANK_].contains(&call.function.to_u32()))?;
            let &(operator, bound) = call.run_conditions.first()?;
            let is_strict = functions::estimator_of(operator).to_u32() == F_SCALARLTSEL;
            Some((bound.constant()?.integer()? as f64 - f64::from(is_strict), call.partition_by))
        };
        if self.windows() == 1 { self.outputs().into_iter().find_map(of_output) } else { None }
    }

    /// The sizes of groups that pass HAVING's comparisons of `count(*)` with constants, and those comparisons.
    pub fn group_sizes(self) -> Option<(RangeInclusive<f64>, Vec<Expression<'p>>)> {
        let (mut least, mut most, mut used) = (1.0, f64::INFINITY, Vec::new());
        for condition in self.having() {
            let Some(sizes) = self.passing_sizes(condition) else { continue };
            (least, most) = (sizes.start().max(least), sizes.end().min(most));
            used.push(condition);
        }
        (!used.is_empty()).then_some((least..=most, used))
    }

    fn passing_sizes(self, condition: Expression) -> Option<RangeInclusive<f64>> {
        let Form::Operation(operation) = condition.form() else { return None };
        let side = operation.operands.into_iter().position(Expression::counts_rows)?;
        let size = operation.operands[1 - side].constant()?.integer()? as f64;
        let mut passes = Comparator::new(&operation, &ColumnType::new(INT8OID, InvalidOid), self.memory())?.passes;
        if side == 1 {
            passes.reverse();
        }
        let ([less, equal, greater], gap) = (passes, f64::from(!passes[1]));
        (equal || less != greater)
            .then_some(if less { 1.0 } else { size + gap }..=if greater { f64::INFINITY } else { size - gap })
    }
}
