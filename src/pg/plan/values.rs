//! The values that a statement's parameters and stable expressions have in one execution.

use crate::pg::nodes::{list, node};
use crate::pg::optimizer::expression::{Constant, Expression};
use crate::pg::process::memory::Context;
use pgrx::pg_sys::{self, NodeTag, ffi::pg_guard_ffi_boundary};
use std::marker::PhantomData;

/// A `ParamListInfo`, which may be null.
#[derive(Clone, Copy)]
pub struct Parameters<'v>(pub(super) pg_sys::ParamListInfo, PhantomData<&'v ()>);

impl<'v> Parameters<'v> {
    /// # Safety
    /// `list` is null, or lasts for `'v` with its values.
    pub(super) unsafe fn new(list: pg_sys::ParamListInfo) -> Self {
        Self(list, PhantomData)
    }

    pub fn are_given(self) -> bool {
        !self.0.is_null()
    }

    /// `None` unless the expression is a parameter whose value the planner may take as a constant.
    pub fn value_of(self, expression: Expression) -> Option<Constant<'v>> {
        // SAFETY: as in `eval_const_expressions`. A speculative fetch has no side effects.
        unsafe {
            let parameter = list::cast::<pg_sys::Param>(node::unwrapped(expression.bare()))?;
            let is_there = |all: &&pg_sys::ParamListInfoData| (1..=all.numParams).contains(&parameter.paramid);
            let all = self.0.as_ref().filter(is_there).filter(|_| expression.is_parameter())?;
            let mut workspace = pg_sys::ParamExternData::default();
            let found = match all.paramFetch {
                Some(fetch) => *pg_guard_ffi_boundary(|| fetch(self.0, parameter.paramid, true, &raw mut workspace)),
                None => *all.params.as_ptr().add(parameter.paramid as usize - 1),
            };
            let is_constant =
                found.ptype == parameter.paramtype && u32::from(found.pflags) & pg_sys::PARAM_FLAG_CONST != 0;
            is_constant.then(|| Constant::new((!found.isnull).then_some(found.value), found.ptype))
        }
    }

    /// Whether each parameter in the expression has a value.
    pub fn cover(self, expression: Expression) -> bool {
        expression.parts().into_iter().all(|part| !part.is_parameter() || self.value_of(part).is_some())
    }

    /// Runs an expression that [is a value](Expression::is_value), and whose parameters are [covered](Self::cover).
    pub fn evaluate(self, expression: Expression, memory: Context<'v>) -> Constant<'v> {
        // SAFETY: a planned expression that needs nothing but the parameters. Its result lies in `memory`.
        memory.run(|| unsafe {
            let state = pg_sys::ExecInitExpr(expression.bare().cast(), std::ptr::null_mut());
            let context = pg_sys::CreateStandaloneExprContext();
            (*context).ecxt_param_list_info = self.0;
            let (run, mut is_null) = ((*state).evalfunc.expect("the expression is compiled"), false);
            let value = pg_guard_ffi_boundary(|| run(state, context, &raw mut is_null));
            let value = Constant::new((!is_null).then_some(value), expression.type_id()).copy_to(memory);
            pg_sys::FreeExprContext(context, true);
            value
        })
    }
}

impl<'e> Expression<'e> {
    /// Whether a plan's expression is the same for all rows of an execution, and can be run before it.
    pub fn is_value(self) -> bool {
        use NodeTag::*;
        // SAFETY: valid nodes.
        unsafe {
            let mut needs_more = |found: &pg_sys::Node| match list::cast::<pg_sys::Param>(found) {
                Some(parameter) => parameter.paramkind != pg_sys::ParamKind::PARAM_EXTERN,
                None => matches!(
                    found.type_,
                    T_Var | T_SubPlan | T_Aggref | T_WindowFunc | T_GroupingFunc | T_CurrentOfExpr | T_CaseTestExpr
                ),
            };
            let is_call = matches!(
                (*node::unwrapped(self.bare())).type_,
                T_FuncExpr
                    | T_OpExpr
                    | T_CoerceViaIO
                    | T_SQLValueFunction
                    | T_ArrayExpr
                    | T_CoalesceExpr
                    | T_NullIfExpr
                    | T_CaseExpr
                    | T_MinMaxExpr
                    | T_FieldSelect
                    | T_SubscriptingRef
                    | T_CoerceToDomain
                    | T_ArrayCoerceExpr
            );
            // The cast of an array has a stand-in for the elements, which it fills itself.
            let cast = list::cast::<pg_sys::ArrayCoerceExpr>(node::unwrapped(self.bare()));
            self.constant().is_some()
                || self.is_parameter()
                || is_call
                    && !node::any(cast.map_or(self.bare(), |cast| cast.arg.cast()), &mut needs_more)
                    && !pg_sys::expression_returns_set(self.bare())
                    && !self.is_volatile()
        }
    }

    /// Whether it checks a domain's constraints, which may call any function.
    pub fn casts_to_domain(self) -> bool {
        // SAFETY: a valid node.
        unsafe { node::any(self.bare(), &mut |found| found.type_ == NodeTag::T_CoerceToDomain) }
    }

    /// The largest parts of it that are values, and may differ between executions.
    pub fn varying_values(self) -> Vec<Self> {
        let (mut found, mut pending) = (Vec::new(), vec![self.bare()]);
        // SAFETY: nodes of the expression.
        unsafe {
            while let Some(next) = pending.pop() {
                let part = Self::new(next);
                if !part.is_value() {
                    pg_sys::expression_tree_walker(next, Some(node::enqueue), (&raw mut pending).cast());
                } else if part.can_fold() {
                    found.push(part);
                }
            }
        }
        found
    }
}

impl Constant<'_> {
    /// The same for values with the same bytes.
    pub fn hash(self) -> u64 {
        unsafe extern "C-unwind" {
            fn datum_image_hash(value: pg_sys::Datum, by_value: bool, length: i32) -> u32;
        }
        let (mut length, mut by_value) = (0, false);
        // SAFETY: the value is read as what its type says that it is.
        self.datum().map_or(u64::MAX, |datum| unsafe {
            pg_sys::get_typlenbyval(self.type_id(), &mut length, &mut by_value);
            pg_guard_ffi_boundary(|| datum_image_hash(datum, by_value, length.into())).into()
        })
    }
}
