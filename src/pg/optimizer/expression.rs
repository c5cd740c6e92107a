//! Expressions and clauses of a query that is being planned.

use super::clause::Clause;
pub use super::constant::Constant;
pub(in crate::pg) use super::constant::Parameter;
use crate::pg::nodes::{list, node};
use crate::pg::process::memory::Context;
use pgrx::pg_sys::{self, Oid};
use std::marker::PhantomData;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Expression<'e>(*mut pg_sys::Node, PhantomData<&'e ()>);

/// A column of a base relation, by range table index and attribute number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ColumnRef {
    pub relation: usize,
    pub number: i16,
}

#[derive(Clone, Copy)]
pub struct Operation<'e> {
    pub operator: Oid,
    pub collation: Oid,
    pub operands: [Expression<'e>; 2],
}

pub enum Form<'e> {
    And(Vec<Expression<'e>>),
    Or(Vec<Expression<'e>>),
    Not(Expression<'e>),
    NullTest {
        operand: Expression<'e>,
        is_null: bool,
    },
    Operation(Operation<'e>),
    /// The operation against any, or else all, of an array's elements.
    ArrayOperation {
        operation: Operation<'e>,
        is_any: bool,
    },
    Other,
}

impl<'e> Expression<'e> {
    /// # Safety
    /// `node` is an expression, or a `RestrictInfo`, that lasts for `'e`.
    pub unsafe fn new<T>(node: *mut T) -> Self {
        Self(node.cast(), PhantomData)
    }

    /// The node as it was given: a `RestrictInfo` remembers its selectivity.
    pub(in crate::pg) fn pointer(self) -> *mut pg_sys::Node {
        self.0
    }

    /// The expression itself.
    pub(in crate::pg) fn bare(self) -> *mut pg_sys::Node {
        // SAFETY: a valid node.
        unsafe { list::cast::<pg_sys::RestrictInfo>(self.0) }.map_or(self.0, |info| info.clause.cast())
    }

    pub fn as_clause(self) -> Option<Clause<'e>> {
        // SAFETY: the tag tells the type.
        unsafe { list::cast::<pg_sys::RestrictInfo>(self.0).map(|_| Clause::new(self.0.cast())) }
    }

    /// Whether it is a parameter of the statement.
    pub fn is_parameter(self) -> bool {
        // SAFETY: a valid node.
        node::is_parameter(unsafe { &*node::unwrapped(self.bare()) })
    }

    /// The row that it takes a field of.
    pub fn row_of_field(self) -> Option<Self> {
        // SAFETY: a valid node, whose argument is an expression.
        unsafe { list::cast::<pg_sys::FieldSelect>(self.bare()).map(|field| Self::new(field.arg)) }
    }

    pub fn form(self) -> Form<'e> {
        let node = self.bare();
        // SAFETY: a valid node, whose arguments are expressions.
        unsafe {
            let operation = |operator, collation, arguments| {
                Some(Operation {
                    operator,
                    collation,
                    operands: node::operands(arguments)?.map(|node| Self::new(node)),
                })
            };
            if let Some(call) = list::cast::<pg_sys::OpExpr>(node) {
                operation(call.opno, call.inputcollid, call.args).map_or(Form::Other, Form::Operation)
            } else if let Some(call) = list::cast::<pg_sys::ScalarArrayOpExpr>(node) {
                let operation = operation(call.opno, call.inputcollid, call.args);
                operation.map_or(Form::Other, |operation| Form::ArrayOperation { operation, is_any: call.useOr })
            } else if let Some(test) = list::cast::<pg_sys::NullTest>(node).filter(|test| !test.argisrow) {
                Form::NullTest {
                    operand: Self::new(test.arg),
                    is_null: test.nulltesttype == pg_sys::NullTestType::IS_NULL,
                }
            } else if let Some(logic) = list::cast::<pg_sys::BoolExpr>(node) {
                let operands: Vec<Self> =
                    list::pointers::<pg_sys::Node>(logic.args).map(|node| Self::new(node)).collect();
                match logic.boolop {
                    pg_sys::BoolExprType::AND_EXPR => Form::And(operands),
                    pg_sys::BoolExprType::OR_EXPR => Form::Or(operands),
                    _ => Form::Not(operands[0]),
                }
            } else {
                Form::Other
            }
        }
    }

    pub fn column(self) -> Option<ColumnRef> {
        // SAFETY: a valid node.
        unsafe { node::column(self.bare()) }.map(column_ref)
    }

    /// The column, also through a cast that keeps a key the same.
    pub fn key_column(self) -> Option<ColumnRef> {
        // SAFETY: a valid node.
        unsafe { node::key_column(self.bare()) }.map(column_ref)
    }

    /// Whether it is a column, or a subquery's expression that an outer join nulls like one.
    pub fn is_nulled_whole(self) -> bool {
        use pg_sys::NodeTag::*;
        // SAFETY: a valid node.
        matches!(unsafe { (*node::unwrapped(self.bare())).type_ }, T_Var | T_PlaceHolderVar)
    }

    /// The range table indexes of the relations whose NULL rows it is known to reject.
    pub fn strict_relations(self) -> impl Iterator<Item = usize> {
        // SAFETY: a valid node; the set is new.
        unsafe { list::members(pg_sys::find_nonnullable_rels(self.bare())) }
    }

    pub fn constant(self) -> Option<Constant<'e>> {
        // SAFETY: a valid node.
        let constant = unsafe { list::cast::<pg_sys::Const>(node::unwrapped(self.bare())) }?;
        // SAFETY: a constant holds a value of its type.
        Some(unsafe { Constant::new((!constant.constisnull).then_some(constant.constvalue), constant.consttype) })
    }

    pub fn type_id(self) -> Oid {
        // SAFETY: a valid node.
        unsafe { pg_sys::exprType(self.bare()) }
    }

    pub fn collation(self) -> Oid {
        // SAFETY: a valid node.
        unsafe { pg_sys::exprCollation(self.bare()) }
    }

    /// Itself, and every expression within it.
    pub fn parts(self) -> Vec<Self> {
        use pg_sys::NodeTag::{T_CaseWhen, T_List};
        // SAFETY: a valid node. Only these two kinds in one are not expressions.
        unsafe {
            node::all(self.bare())
                .into_iter()
                .filter(|&part| !matches!((*part).type_, T_List | T_CaseWhen))
                .map(|node| Self::new(node))
                .collect()
        }
    }

    /// The functions that its top node calls.
    pub fn functions(self) -> Vec<Oid> {
        // SAFETY: a valid node.
        unsafe { node::called_by(self.bare()) }
    }

    /// The arguments of a function or an operator.
    pub fn arguments(self) -> Vec<Self> {
        let node = self.bare();
        // SAFETY: a valid node, whose arguments are expressions.
        unsafe {
            let arguments = list::cast::<pg_sys::FuncExpr>(node)
                .map(|call| call.args)
                .or(list::cast::<pg_sys::OpExpr>(node).map(|call| call.args))
                .or(list::cast::<pg_sys::ScalarArrayOpExpr>(node).map(|call| call.args));
            list::pointers::<pg_sys::Node>(arguments.unwrap_or_default()).map(|node| Self::new(node)).collect()
        }
    }

    /// Whether the operator is an equality that a hash of each operand can stand for.
    pub fn equated(self) -> Option<[Self; 2]> {
        let Form::Operation(Operation { operator, operands, .. }) = self.form() else { return None };
        // SAFETY: a catalog lookup.
        unsafe { pg_sys::op_hashjoinable(operator, operands[0].type_id()) }.then_some(operands)
    }

    pub fn is_volatile(self) -> bool {
        // SAFETY: a valid node.
        unsafe { pg_sys::contain_volatile_functions(self.bare()) }
    }

    /// Whether it has parameters or stable functions, whose present values would simplify it.
    pub fn can_fold(self) -> bool {
        // SAFETY: a valid node.
        unsafe {
            node::any(self.bare(), &mut |node| node.type_ == pg_sys::NodeTag::T_Param)
                || pg_sys::contain_mutable_functions(self.bare())
        }
    }

    /// Whether no function in it could reveal the value of a column.
    pub fn is_leakproof(self) -> bool {
        // CASE and array casts hand a column to a function through a stand-in, which is no `Var`.
        let mut is_stand_in = |node: &pg_sys::Node| node.type_ == pg_sys::NodeTag::T_CaseTestExpr;
        // SAFETY: a valid node.
        !unsafe { pg_sys::contain_leaked_vars(self.bare()) || node::any(self.bare(), &mut is_stand_in) }
    }

    /// The columns that it reads, if those are all that it needs to be evaluated.
    pub fn inputs(self) -> Option<Vec<ColumnRef>> {
        use pg_sys::NodeTag::*;
        let mut columns = Vec::new();
        let mut needs_more = |node: &pg_sys::Node| match node.type_ {
            T_Var => {
                // SAFETY: the node is a `Var`.
                let column = unsafe { node::column(std::ptr::from_ref(node).cast_mut()) }.map(column_ref);
                columns.extend(column.filter(|column| !columns.contains(column)));
                column.is_none()
            }
            // A domain's constraints may be volatile, which nothing else would tell.
            T_Param | T_SubLink | T_SubPlan | T_AlternativeSubPlan | T_PlaceHolderVar | T_CurrentOfExpr
            | T_CoerceToDomain => true,
            T_Aggref | T_WindowFunc | T_GroupingFunc => true,
            _ => false,
        };
        // SAFETY: a valid node.
        (!unsafe { node::any(self.bare(), &mut needs_more) }).then_some(columns)
    }

    /// The attribute numbers that it reads of one relation; 0 for the whole row.
    pub fn columns_of(self, relation: usize) -> Vec<i16> {
        let mut columns = std::ptr::null_mut();
        // SAFETY: a valid node; the set is new.
        unsafe {
            pg_sys::pull_varattnos(self.bare(), relation as _, &mut columns);
            list::members(columns)
                .map(|member| (member as i32 + pg_sys::FirstLowInvalidHeapAttributeNumber) as i16)
                .collect()
        }
    }

    /// Whether it has a sub-select, which evaluating it would need a plan for.
    pub fn has_sub_select(self) -> bool {
        // SAFETY: a valid node.
        unsafe { pg_sys::contain_subplans(self.bare()) }
    }

    /// A constant of the expression's own type and collation. `None` if the value has another type.
    pub fn replaced_by(self, value: Constant<'e>, memory: Context<'e>) -> Option<Self> {
        let (type_id, mut length, mut by_value) = (self.type_id(), 0, false);
        if !Parameter::new(type_id).takes(value.type_id()) {
            return None;
        }
        let datum = value.datum().unwrap_or(pg_sys::Datum::null());
        // SAFETY: makes a node from a valid value.
        memory.run(|| unsafe {
            pg_sys::get_typlenbyval(type_id, &mut length, &mut by_value);
            Some(Self::new(pg_sys::makeConst(
                type_id,
                -1,
                self.collation(),
                length.into(),
                datum,
                value.is_null(),
                by_value,
            )))
        })
    }

    /// A copy of an operator's call, with another operand on one side. `None` if that has another type.
    pub fn with_operand(self, side: usize, operand: Self, memory: Context<'e>) -> Option<Self> {
        let Form::Operation(Operation { operands, .. }) = self.form() else { return None };
        if !Parameter::new(operands[side].type_id()).takes(operand.type_id()) {
            return None;
        }
        // SAFETY: the copy is a call with two arguments.
        memory.run(|| unsafe {
            let copy = pg_sys::copyObjectImpl(self.bare().cast()).cast::<pg_sys::OpExpr>();
            (*(*(*copy).args).elements.add(side)).ptr_value = operand.bare().cast();
            Some(Self::new(copy))
        })
    }
}

fn column_ref(var: &pg_sys::Var) -> ColumnRef {
    ColumnRef { relation: var.varno as usize, number: var.varattno }
}
