//! PostgreSQL's own operators and expression evaluator, run on values of our choosing.

use crate::pg::data::cells::ColumnType;
use crate::pg::nodes::list;
use crate::pg::optimizer::expression::{Expression, Operation};
use pgrx::pg_sys::{self, Datum, Oid};
use std::cmp::Ordering;

/// A comparison operator of a column's B-tree family, as an order and the outcomes that pass.
pub struct Comparator {
    function: pg_sys::FmgrInfo,
    collation: Oid,
    /// Whether the operator holds when its left operand is less, equal, or greater.
    pub passes: [bool; 3],
    pub is_leakproof: bool,
}

impl Comparator {
    /// `None` if the operator does not follow the order that the column's values are stored in.
    pub fn new(operation: &Operation, column: &ColumnType) -> Option<Self> {
        let (family, none) = (column.family?, pg_sys::InvalidOid);
        let (mut strategy, mut left, mut right) = (0, none, none);
        // SAFETY: catalog lookups; the properties are asked only of a member of the family.
        unsafe {
            let is_negated = !pg_sys::op_in_opfamily(operation.operator, family);
            let member = if is_negated { pg_sys::get_negator(operation.operator) } else { operation.operator };
            (!is_negated || pg_sys::op_in_opfamily(member, family)).then_some(())?;
            pg_sys::get_op_opfamily_properties(member, family, false, &mut strategy, &mut left, &mut right);
            let passes = match strategy as u32 {
                pg_sys::BTLessStrategyNumber => [true, false, false],
                pg_sys::BTLessEqualStrategyNumber => [true, true, false],
                pg_sys::BTEqualStrategyNumber => [false, true, false],
                pg_sys::BTGreaterEqualStrategyNumber => [false, true, true],
                pg_sys::BTGreaterStrategyNumber => [false, false, true],
                _ => return None,
            };
            // Deterministic collations agree on what is equal, and on nothing else.
            let is_deterministic = |collation| collation != none && pg_sys::get_collation_isdeterministic(collation);
            let agrees = operation.collation == column.collation
                || passes[0] == passes[2]
                    && is_deterministic(operation.collation)
                    && is_deterministic(column.collation);
            let order = pg_sys::get_opfamily_proc(family, left, right, 1);
            (agrees && order != none).then_some(())?;
            let mut function = pg_sys::FmgrInfo::default();
            pg_sys::fmgr_info(order, &mut function);
            let is_leakproof = pg_sys::get_func_leakproof(order);
            Some(Self {
                function,
                collation: column.collation,
                passes: passes.map(|passes| passes != is_negated),
                is_leakproof,
            })
        }
    }

    /// Whether it is built in, and raises no error whatever the values.
    pub fn cannot_fail(&self) -> bool {
        self.is_leakproof && self.function.fn_oid.to_u32() < pg_sys::FirstGenbkiObjectId
    }

    /// # Safety
    /// The values have the types of the operation's operands.
    pub unsafe fn order(&mut self, left: Datum, right: Datum) -> Ordering {
        // SAFETY: the caller's promise.
        (unsafe { pg_sys::FunctionCall2Coll(&mut self.function, self.collation, left, right) }.value() as i32).cmp(&0)
    }
}

/// A condition on one table, compiled. It lives in the memory context that was current.
pub struct Predicate {
    state: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
    /// The attribute number of each of the values that a test takes.
    pub inputs: Vec<i16>,
}

impl Predicate {
    /// # Safety
    /// [`Expression::inputs`] accepts the condition.
    pub unsafe fn new(condition: Expression) -> Self {
        // SAFETY: a copy's columns are renumbered to match a row that is made of just them.
        unsafe {
            let copy = pg_sys::copyObjectImpl(condition.bare().cast()).cast::<pg_sys::Node>();
            pg_sys::fix_opfuncids(copy);
            let columns = pg_sys::pull_var_clause(copy, 0);
            let renumber = |(var, position): (*mut pg_sys::Var, i16)| std::mem::replace(&mut (*var).varattno, position);
            let inputs = list::pointers(columns).zip(1..).map(renumber).collect();
            let slot = pg_sys::MakeSingleTupleTableSlot(
                pg_sys::ExecTypeFromExprList(columns),
                &raw const pg_sys::TTSOpsVirtual,
            );
            let context = pg_sys::CreateStandaloneExprContext();
            (*context).ecxt_scantuple = pg_sys::ExecStoreVirtualTuple(slot);
            Self { state: pg_sys::ExecInitExpr(copy.cast(), std::ptr::null_mut()), context, inputs }
        }
    }

    /// Whether the condition is true, rather than false or NULL.
    ///
    /// # Safety
    /// `value` gives, for each position in `inputs`, NULL or a value of that column's type.
    pub unsafe fn test(&self, mut value: impl FnMut(usize) -> Option<Datum>) -> bool {
        // SAFETY: the slot has one attribute for each input, and the call is guarded.
        unsafe {
            let slot = (*self.context).ecxt_scantuple;
            for position in 0..self.inputs.len() {
                let value = value(position);
                *(*slot).tts_isnull.add(position) = value.is_none();
                *(*slot).tts_values.add(position) = value.unwrap_or(Datum::null());
            }
            let (evaluate, mut is_null) = ((*self.state).evalfunc.expect("the expression is compiled"), false);
            let result = crate::pg::process::memory::in_context((*self.context).ecxt_per_tuple_memory, || {
                pg_sys::ffi::pg_guard_ffi_boundary(|| evaluate(self.state, self.context, &raw mut is_null))
            });
            !is_null && result.value() as u8 != 0
        }
    }

    /// Frees what the tests so far have allocated.
    pub fn tidy(&self) {
        // SAFETY: no result is kept.
        unsafe { pg_sys::MemoryContextReset((*self.context).ecxt_per_tuple_memory) };
    }

    /// Lets the functions that were called clean up. After an error, the abort does that.
    pub fn finish(self) {
        // SAFETY: the context is not used again.
        unsafe { pg_sys::FreeExprContext(self.context, true) };
    }
}
