//! Analyzed expressions, outside the planner.

use super::query::Query;
use super::{list, node};
use crate::pg::data::text;
use crate::pg::process::memory::Scratch;
use pgrx::pg_sys::{self, Node, NodeTag, Oid};
use std::ffi::CStr;
use std::ptr::null_mut;

/// A node of an expression. It lives in `memory`, and so does whatever is made from it.
#[derive(Clone, Copy)]
pub struct Expr<'m> {
    node: *mut Node,
    memory: &'m Scratch,
}

#[derive(Clone, Copy)]
pub struct Column {
    /// Its position in the range table of the query that many levels up, from 1.
    pub relation: i32,
    pub levels_up: u32,
    pub number: i16,
}

pub enum Form<'m> {
    Column(Column),
    /// Such as `$1`.
    Parameter,
    /// The output of a sub-select that a test compares with, from 1.
    SubSelectOutput(i32),
    /// Any other value that a sub-select gives.
    SubSelectValue,
    Constant {
        is_null: bool,
        location: i32,
    },
    And(Vec<Expr<'m>>),
    SubSelect {
        query: Option<Query<'m>>,
        test: Option<Expr<'m>>,
    },
    Aggregate,
    WindowFunction,
    DomainCast(Expr<'m>),
    /// An implicit call of a cast, or a mere change of the type's name.
    SilentCast(Expr<'m>),
    Other,
}

impl<'m> Expr<'m> {
    /// # Safety
    /// `node` is null, or an analyzed expression or a list of them that lives as long as `memory`.
    pub(in crate::pg) unsafe fn new<T>(node: *mut T, memory: &'m Scratch) -> Option<Self> {
        (!node.is_null()).then_some(Self { node: node.cast(), memory })
    }

    pub(in crate::pg) fn pointer(self) -> *mut Node {
        self.node
    }

    /// Makes or finds another node, with this one's memory as the current context.
    ///
    /// # Safety
    /// `make` returns an expression that lives as long as that memory.
    pub(in crate::pg) unsafe fn derive<T>(self, make: impl FnOnce() -> *mut T) -> Self {
        Self { node: self.memory.run(make).cast(), ..self }
    }

    fn tag(self) -> NodeTag {
        // SAFETY: a valid node.
        unsafe { (*self.node).type_ }
    }

    pub fn form(self) -> Form<'m> {
        use pg_sys::*;
        let part = |node: *mut Node| Self { node, ..self };
        // SAFETY: the tag tells the type, and each part is an expression of the same tree.
        unsafe {
            match self.tag() {
                NodeTag::T_Var => {
                    let Var { varno, varlevelsup, varattno, .. } = *self.node.cast();
                    Form::Column(Column { relation: varno, levels_up: varlevelsup, number: varattno })
                }
                NodeTag::T_Param => match *self.node.cast() {
                    Param { paramkind: ParamKind::PARAM_EXTERN, .. } => Form::Parameter,
                    Param { paramkind: ParamKind::PARAM_SUBLINK, paramid, .. } => Form::SubSelectOutput(paramid),
                    _ => Form::SubSelectValue,
                },
                NodeTag::T_Const => {
                    let Const { constisnull, location, .. } = *self.node.cast();
                    Form::Constant { is_null: constisnull, location }
                }
                NodeTag::T_BoolExpr => match *self.node.cast() {
                    BoolExpr { boolop: BoolExprType::AND_EXPR, args, .. } => {
                        Form::And(list::pointers(args).map(part).collect())
                    }
                    _ => Form::Other,
                },
                NodeTag::T_SubLink => {
                    let SubLink { subselect, testexpr, .. } = *self.node.cast();
                    let query = super::query::Query::new(subselect, self.memory);
                    Form::SubSelect { query, test: Self::new(testexpr, self.memory) }
                }
                NodeTag::T_Aggref | NodeTag::T_GroupingFunc => Form::Aggregate,
                NodeTag::T_WindowFunc => Form::WindowFunction,
                NodeTag::T_CoerceToDomain => Form::DomainCast(part((*self.node.cast::<CoerceToDomain>()).arg.cast())),
                NodeTag::T_RelabelType => Form::SilentCast(part((*self.node.cast::<RelabelType>()).arg.cast())),
                NodeTag::T_FuncExpr => match *self.node.cast() {
                    FuncExpr { funcformat: CoercionForm::COERCE_IMPLICIT_CAST, args, .. } => {
                        list::pointers(args).next().map(part).map_or(Form::Other, Form::SilentCast)
                    }
                    _ => Form::Other,
                },
                _ => Form::Other,
            }
        }
    }

    /// The two sides of an equality that a hash or merge join could use.
    pub fn equality(self) -> Option<[Self; 2]> {
        // SAFETY: catalog lookups for an operator and an operand of the tree.
        unsafe {
            let &pg_sys::OpExpr { opno, args, .. } = list::cast(self.node)?;
            let sides = node::operands(args)?;
            let input = pg_sys::exprType(sides[0]);
            let is_equality = pg_sys::op_mergejoinable(opno, input) || pg_sys::op_hashjoinable(opno, input);
            is_equality.then(|| sides.map(|node| Self { node, ..self }))
        }
    }

    /// This and every node in it, always in the same order, without looking into sub-selects.
    pub fn nodes(self) -> Vec<Self> {
        // SAFETY: a valid node.
        let all = unsafe { node::all(self.node) }.into_iter().map(|node| Self { node, ..self });
        all.filter(|node| node.tag() != NodeTag::T_Query).collect()
    }

    /// The constants among [`Self::nodes`].
    pub fn constants(self) -> Vec<Self> {
        // SAFETY: a valid node.
        let all = unsafe { node::all_of::<pg_sys::Const>(self.node) };
        all.into_iter().map(|node| Self { node: node.cast(), ..self }).collect()
    }

    /// The columns and sub-selects in it, without looking into the sub-selects.
    pub fn leaves(self) -> Vec<Self> {
        let (mut pending, mut found) = (vec![self.node], Vec::new());
        while let Some(node) = pending.pop() {
            let next = Self { node, ..self };
            if matches!(next.tag(), NodeTag::T_Var | NodeTag::T_SubLink) {
                found.push(next);
            } else {
                // SAFETY: a node of the expression.
                unsafe { pg_sys::expression_tree_walker(node, Some(node::enqueue), (&raw mut pending).cast()) };
            }
        }
        found
    }

    /// `None` for a list and for an arm of a CASE, which have no value.
    pub fn type_id(self) -> Option<Oid> {
        // SAFETY: a valid node; one of an unknown kind raises an error.
        (!matches!(self.tag(), NodeTag::T_List | NodeTag::T_CaseWhen)).then(|| unsafe { pg_sys::exprType(self.node) })
    }

    /// The functions that this node itself calls.
    pub fn functions(self) -> Vec<Oid> {
        // SAFETY: a valid node.
        unsafe { node::called_by(self.node) }
    }

    pub fn returns_set(self) -> bool {
        // SAFETY: a valid node.
        unsafe { pg_sys::expression_returns_set(self.node) }
    }

    /// Without the casts that keep a key the same.
    pub fn key_operand(self) -> Self {
        // SAFETY: a valid node, and a part of it.
        unsafe { self.derive(|| node::key_operand(self.node)) }
    }

    pub fn copy(self) -> Self {
        // SAFETY: a valid node, and its copy.
        unsafe { self.derive(|| pg_sys::copyObjectImpl(self.node.cast())) }
    }

    /// Gives a constant the value that its type's input function makes of the text, or NULL.
    pub fn set_constant(self, text: Option<&CStr>) {
        assert!(self.tag() == NodeTag::T_Const, "it is a constant");
        let constant = self.node.cast::<pg_sys::Const>();
        let (mut input, mut parameter) = (pg_sys::InvalidOid, pg_sys::InvalidOid);
        // SAFETY: the value is of the constant's type, and in its memory.
        self.memory.run(|| unsafe {
            if let Some(text) = text {
                pg_sys::getTypeInputInfo((*constant).consttype, &mut input, &mut parameter);
                (*constant).constvalue =
                    pg_sys::OidInputFunctionCall(input, text.as_ptr().cast_mut(), parameter, (*constant).consttypmod);
            }
            (*constant).constisnull = text.is_none();
        });
    }

    /// As SQL, with `$1` for each column and parameter whose `position` is 0, and so on. It is asked
    /// in the order of [`Self::nodes`]. There must be no sub-select, aggregate or window function.
    pub fn print(self, mut position: impl FnMut(Self) -> usize) -> String {
        const _: () = assert!(size_of::<pg_sys::Param>() <= size_of::<pg_sys::Var>());
        let copy = self.copy();
        for (original, part) in self.nodes().into_iter().zip(copy.nodes()) {
            match part.form() {
                Form::Column(_) | Form::Parameter => {}
                Form::SubSelect { .. } | Form::Aggregate | Form::WindowFunction => panic!("it needs its query"),
                _ => continue,
            }
            // SAFETY: a parameter fits in the place of a column, and nobody else has the copy.
            unsafe {
                part.node.cast::<pg_sys::Param>().write(pg_sys::Param {
                    xpr: pg_sys::Expr { type_: NodeTag::T_Param },
                    paramkind: pg_sys::ParamKind::PARAM_EXTERN,
                    paramid: position(original) as i32 + 1,
                    paramtype: pg_sys::exprType(part.node),
                    paramtypmod: pg_sys::exprTypmod(part.node),
                    paramcollid: pg_sys::exprCollation(part.node),
                    location: -1,
                });
            }
        }
        // SAFETY: what is left prints without a query, as a new C string.
        let deparse = || unsafe { text::from_c(pg_sys::deparse_expression(copy.node, null_mut(), false, false)) };
        self.memory.run(deparse).unwrap_or_default()
    }
}
