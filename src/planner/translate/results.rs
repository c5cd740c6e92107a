//! How the rows of a level's result relate to those of its join.

use crate::pg::data::cells::ColumnType;
use crate::pg::executor::evaluate::Comparator;
use crate::pg::optimizer::expression::{Expression, Form};
use crate::pg::optimizer::query::Root;
use crate::pg::optimizer::subquery::Input;
use crate::planner::host::Server;
use pgrx::pg_sys::{INT8OID, InvalidOid};
use std::ops::RangeInclusive;
use tkhist_estimate::query::{self as plain, Column, ExpressionId, Finish, Grouping};

impl Server<'_> {
    pub fn translate_finish(&self) -> Finish {
        let (root, shape) = (self.root, self.root.shape());
        if self.scope.only.is_some() {
            return Finish { grouping: None, last_rank: None, is_opaque: false };
        }
        let (by, ids) = (root.grouped_by(), |all: Vec<_>| all.into_iter().map(|one| self.id(one)).collect());
        let grouping = (!by.is_empty() && !self.rels.is_empty()).then(|| {
            let (sizes, mut others) = (root.group_sizes(), root.having());
            others.retain(|condition| sizes.as_ref().is_none_or(|(_, used)| !used.contains(condition)));
            Grouping {
                by: by.into_iter().map(|one| self.output_expression(one)).collect(),
                sizes: sizes.map(|(sizes, used)| (sizes, ids(used))),
                other_conditions: ids(others),
            }
        });
        let stops = |output| root.window_call(output).is_some_and(|call| !call.run_conditions.is_empty());
        let ranks =
            shape.has_windows.then(|| root.outputs().into_iter().filter(|&one| stops(one))).into_iter().flatten();
        let mut ranks = ranks.map(|rank| self.output_expression(rank));
        Finish {
            is_opaque: !shape.is_select
                || shape.has_limit
                || shape.has_offset
                || shape.has_set_functions
                || shape.has_set_operation
                || root.is_grouped() && (grouping.is_none() || shape.has_distinct),
            last_rank: ranks.find(|rank| matches!(rank.form, plain::Form::Rank { last: Some(_), .. })),
            grouping,
        }
    }

    pub fn translate_output(&self, number: i16) -> Option<plain::Expression> {
        let output = match self.scope.only {
            Some(only) if self.root.parent_of(only).is_some() => self.root.column_in_child(only, number)?,
            None if !self.rels.is_empty() => self.root.output(number)?,
            Some(only) if only.is_empty() => return None,
            // A union passes its branches' columns on, and has no expression for them.
            _ => {
                return Some(plain::Expression {
                    id: ExpressionId::NONE,
                    reads: 1,
                    form: plain::Form::Column(Column { relation: 0, number }),
                });
            }
        };
        Some(self.output_expression(output))
    }
}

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

    /// A column of its result, counted from 1.
    pub fn output(self, column: i16) -> Option<Expression<'p>> {
        self.outputs().get(usize::try_from(column - 1).ok()?).copied()
    }

    /// The expressions of its GROUP BY, or if it merges no rows before, of its DISTINCT.
    pub fn grouped_by(self) -> Vec<Expression<'p>> {
        if self.is_grouped() || self.shape().has_set_functions { self.group_by() } else { self.distinct_on() }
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
