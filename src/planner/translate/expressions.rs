//! Gives the estimator as much of an expression's form as it can use.

use crate::pg::data::cells::{KeyFamily, KeyType};
use crate::pg::executor::evaluate::Comparator;
use crate::pg::optimizer::expression::{Constant, Expression, Form, Operation};
use crate::pg::optimizer::functions;
use crate::planner::host::Server;
use crate::planner::levels::{self, Scope};
use pgrx::pg_sys::{F_DENSE_RANK_, F_LAG_ANYELEMENT, F_LEAD_ANYELEMENT, F_RANK_, F_ROW_NUMBER, F_SCALARLTSEL};
use std::rc::Rc;
use tkhist_estimate::query::{self as plain, Column};

/// Deeper nests of AND and OR are tested as one expression.
const MOST_DEPTH: usize = 8;
/// Each branch of an OR costs a pass over the sample, so a longer one is tested as one expression.
const MOST_BRANCHES: usize = 32;
/// Each constant is compared with each value, so a longer list is left to PostgreSQL.
const MOST_CONSTANTS: usize = 64;

impl<'p> Server<'p> {
    fn plain(&self, expression: Expression<'p>, form: plain::Form) -> plain::Expression {
        let reads = match form {
            plain::Form::Column(column) => 1 << column.relation,
            plain::Form::Constant => 0,
            _ => self.set_of_indexes(expression.relations(self.root)),
        };
        plain::Expression { id: self.id(expression), reads, form }
    }

    pub fn condition(&self, condition: Expression<'p>) -> plain::Expression {
        self.nested_condition(condition, 0)
    }

    fn nested_condition(&self, condition: Expression<'p>, depth: usize) -> plain::Expression {
        let nested = |operands: Vec<_>| operands.into_iter().map(|one| self.nested_condition(one, depth + 1)).collect();
        let form = match condition.form() {
            _ if depth == MOST_DEPTH => None,
            Form::And(operands) => Some(plain::Form::And(nested(operands))),
            Form::Or(operands) => (operands.len() <= MOST_BRANCHES).then(|| plain::Form::Or(nested(operands))),
            Form::Not(operand) => Some(plain::Form::Not(Rc::new(self.nested_condition(operand, depth + 1)))),
            Form::NullTest { operand, is_null } => {
                Some(plain::Form::NullTest { operand: Rc::new(self.operand(operand)), is_null })
            }
            Form::Operation(operation) => self.comparison(&operation, |one| Some(vec![one])).or_else(|| {
                let (operands, is_equality) =
                    (operation.operands.map(|one| self.operand(one)), condition.equated().is_some());
                (is_equality || functions::is_strict(operation.operator))
                    .then(|| plain::Form::Operator { operands: Rc::new(operands), is_equality })
            }),
            Form::ArrayOperation { operation, is_any: true } => self.comparison(&operation, |array| {
                array.elements(self.root.memory()).filter(|all| all.len() <= MOST_CONSTANTS)
            }),
            _ => self.root.membership(condition).map(|(operand, level)| plain::Form::In {
                operand: Rc::new(self.operand(operand)),
                level: levels::id(Scope::of(level)),
            }),
        };
        self.plain(condition, form.unwrap_or(plain::Form::Other))
    }

    /// Only for a relation that is no table: a table's dictionaries are searched with the type's own functions.
    fn comparison(
        &self,
        operation: &Operation<'p>,
        constants: impl Fn(Constant<'p>) -> Option<Vec<Constant<'p>>>,
    ) -> Option<plain::Form> {
        let [operand, constant] = operation.operands;
        self.root.rel(operand.column()?.relation).filter(|&rel| self.root.table(rel).is_none())?;
        let constants = constants(constant.constant()?)?;
        let column = KeyType::of_built_in(operand.type_id(), operation.collation)?;
        let given = KeyType::of_built_in(constants.first()?.type_id(), operation.collation)
            .filter(|key| key.family == column.family)?;
        let passes = Comparator::new(operation, &column.column, self.root.memory())?.passes;
        let has_order =
            column.is_integer() && given.is_integer() || matches!(column.family, KeyFamily::Time | KeyFamily::Instant);
        (has_order || passes[0] == passes[2]).then(|| plain::Form::Comparison {
            operand: Rc::new(self.operand(operand)),
            passes,
            keys: constants.iter().filter_map(|constant| constant.key(&given)).collect(),
        })
    }

    pub fn operand(&self, expression: Expression<'p>) -> plain::Expression {
        let form = match self.column(expression) {
            Some(column) => plain::Form::Column(column),
            None if expression.constant().is_some() || expression.is_parameter() => plain::Form::Constant,
            None => plain::Form::Other,
        };
        self.plain(expression, form)
    }

    /// For an expression after the level's join.
    pub fn output_expression(&self, expression: Expression<'p>) -> plain::Expression {
        let form = if let Some(call) = self.root.window_call(expression) {
            let partition_by = call.partition_by.iter().map(|&one| self.output_expression(one)).collect();
            let last = |&(operator, bound): &(_, Expression)| {
                Some(
                    bound.constant()?.integer()? as f64
                        - f64::from(functions::estimator_of(operator).to_u32() == F_SCALARLTSEL),
                )
            };
            match call.function.to_u32() {
                F_ROW_NUMBER | F_RANK_ => {
                    plain::Form::Rank { partition_by, last: call.run_conditions.first().and_then(last) }
                }
                // Any number of rows may share a dense rank.
                F_DENSE_RANK_ => plain::Form::Rank { partition_by, last: None },
                F_LEAD_ANYELEMENT | F_LAG_ANYELEMENT => plain::Form::Neighbour { partition_by },
                _ => plain::Form::Computed,
            }
        } else if let Some(argument) = expression.extreme_of() {
            plain::Form::Extreme(Rc::new(self.output_expression(argument)))
        } else if expression.key_column().is_none()
            && (expression.inputs().is_none() && !expression.is_parameter() || expression.is_volatile())
        {
            plain::Form::Computed
        } else {
            return self.operand(expression);
        };
        self.plain(expression, form)
    }

    /// The column that the expression stands for in a key. A stored expression has a negative number.
    fn column(&self, expression: Expression<'p>) -> Option<Column> {
        if let Some(column) = expression.key_column() {
            return Some(Column { relation: self.number_of(column.relation)?, number: column.number });
        }
        self.tables.iter().enumerate().find_map(|(relation, table)| {
            let table = table.as_ref().ok().filter(|table| !table.binding.computed.is_empty())?;
            Some(Column { relation, number: table.binding.number_of(table.rel.index(), expression.key_operand())? })
        })
    }
}
