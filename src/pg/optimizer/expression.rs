//! Expressions and clauses of a query that is being planned.
//!
//! These handles are valid for as long as the planner's own data is, which the hooks guarantee.

pub use super::constant::Constant;
use crate::pg::nodes::{list, node};
use pgrx::pg_sys::{self, Oid};

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Expression(pub(super) *mut pg_sys::Node);

/// A column of a base relation, by range table index and attribute number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ColumnRef {
    pub relation: usize,
    pub number: i16,
}

#[derive(Clone, Copy)]
pub struct Operation {
    pub operator: Oid,
    pub collation: Oid,
    pub operands: [Expression; 2],
}

pub enum Form {
    And(Vec<Expression>),
    Or(Vec<Expression>),
    Not(Expression),
    NullTest {
        operand: Expression,
        is_null: bool,
    },
    Operation(Operation),
    /// The operation against any, or else all, of an array's elements.
    ArrayOperation {
        operation: Operation,
        is_any: bool,
    },
    Other,
}

impl Expression {
    /// # Safety
    /// `node` is an expression, or a `RestrictInfo`, of the query being planned.
    pub unsafe fn new<T>(node: *mut T) -> Self {
        Self(node.cast())
    }

    /// The node as it was given: a `RestrictInfo` remembers its selectivity.
    pub fn pointer(self) -> *mut pg_sys::Node {
        self.0
    }

    /// The expression itself.
    pub fn bare(self) -> *mut pg_sys::Node {
        // SAFETY: a valid node.
        unsafe { list::cast::<pg_sys::RestrictInfo>(self.0) }.map_or(self.0, |info| info.clause.cast())
    }

    pub fn form(self) -> Form {
        let node = self.bare();
        // SAFETY: a valid node, whose arguments are expressions.
        unsafe {
            let operation = |operator, collation, arguments| {
                Some(Operation { operator, collation, operands: node::operands(arguments)?.map(Self) })
            };
            if let Some(call) = list::cast::<pg_sys::OpExpr>(node) {
                operation(call.opno, call.inputcollid, call.args).map_or(Form::Other, Form::Operation)
            } else if let Some(call) = list::cast::<pg_sys::ScalarArrayOpExpr>(node) {
                let operation = operation(call.opno, call.inputcollid, call.args);
                operation.map_or(Form::Other, |operation| Form::ArrayOperation { operation, is_any: call.useOr })
            } else if let Some(test) = list::cast::<pg_sys::NullTest>(node).filter(|test| !test.argisrow) {
                Form::NullTest {
                    operand: Self(test.arg.cast()),
                    is_null: test.nulltesttype == pg_sys::NullTestType::IS_NULL,
                }
            } else if let Some(logic) = list::cast::<pg_sys::BoolExpr>(node) {
                let operands: Vec<Self> = list::pointers(logic.args).map(Self).collect();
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

    pub fn constant(self) -> Option<Constant> {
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
                .map(Self)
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
            list::pointers(arguments.unwrap_or_default()).map(Self).collect()
        }
    }

    /// Whether the operator is an equality that a hash of each operand can stand for.
    pub fn equated(self) -> Option<[Self; 2]> {
        let Form::Operation(Operation { operator, operands, .. }) = self.form() else { return None };
        // SAFETY: a catalog lookup.
        unsafe { pg_sys::op_hashjoinable(operator, operands[0].type_id()) }.then_some(operands)
    }

    /// The column that it bounds by a constant, with an operator that a histogram answers.
    pub fn bounded_column(self) -> Option<Self> {
        use pg_sys::{F_SCALARGESEL, F_SCALARGTSEL, F_SCALARLESEL, F_SCALARLTSEL};
        let Form::Operation(Operation { operator, operands: [column, bound], .. }) = self.form() else { return None };
        column.column().zip(bound.constant())?;
        // SAFETY: a catalog lookup.
        let estimator = unsafe { pg_sys::get_oprrest(operator) }.to_u32();
        [F_SCALARLTSEL, F_SCALARLESEL, F_SCALARGTSEL, F_SCALARGESEL].contains(&estimator).then_some(column)
    }

    pub fn equals(self, other: Self) -> bool {
        // SAFETY: both are valid nodes.
        unsafe { pg_sys::equal(self.bare().cast(), other.bare().cast()) }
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
}

fn column_ref(var: &pg_sys::Var) -> ColumnRef {
    ColumnRef { relation: var.varno as usize, number: var.varattno }
}
