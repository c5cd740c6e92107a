//! PostgreSQL's own operators and expression evaluator, run on values of our choosing.

use crate::pg::data::cells::{ColumnType, Typed};
use crate::pg::nodes::list;
use crate::pg::optimizer::expression::{ColumnRef, Constant, Expression, Operation, Parameter};
use crate::pg::optimizer::functions;
use crate::pg::probe::row::{Row, Unreadable};
use crate::pg::process::memory::{self, Context, Scratch};
use pgrx::pg_sys::{self, Datum, Oid};
use std::cmp::Ordering;
use std::marker::PhantomData;
use tkhist_core::synopsis::Cell;

/// A comparison operator of a column's B-tree family, as an order and the outcomes that pass.
pub struct Comparator<'m> {
    function: pg_sys::FmgrInfo,
    operands: [Parameter; 2],
    /// The function may keep something there.
    life: PhantomData<Context<'m>>,
    collation: Oid,
    /// Whether the operator holds when its left operand is less, equal, or greater.
    pub passes: [bool; 3],
    pub is_leakproof: bool,
}

impl<'m> Comparator<'m> {
    /// `None` if the operator does not follow the order that the column's values are stored in.
    pub fn new(operation: &Operation, column: &ColumnType, memory: Context<'m>) -> Option<Self> {
        let (family, none) = (column.family?, pg_sys::InvalidOid);
        let (mut strategy, mut left, mut right) = (0, none, none);
        // SAFETY: catalog lookups; the properties are asked only of a member of the family.
        unsafe {
            let is_negated = !pg_sys::op_in_opfamily(operation.operator, family);
            let member = if is_negated { pg_sys::get_negator(operation.operator) } else { operation.operator };
            if is_negated && !pg_sys::op_in_opfamily(member, family) {
                return None;
            }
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
            if !agrees || order == none {
                return None;
            }
            let is_built_in = order.to_u32() < pg_sys::FirstGenbkiObjectId;
            if !(is_built_in || functions::is_native(order)) || !functions::is_native_type(column.base) {
                return None;
            }
            let mut function = pg_sys::FmgrInfo::default();
            memory.run(|| pg_sys::fmgr_info(order, &mut function));
            Some(Self {
                function,
                operands: [left, right].map(Parameter::new),
                life: PhantomData,
                collation: column.collation,
                passes: passes.map(|passes| passes != is_negated),
                is_leakproof: pg_sys::get_func_leakproof(order),
            })
        }
    }

    /// Whether it is built in, and raises no error whatever the values.
    pub fn cannot_fail(&self) -> bool {
        self.is_leakproof && self.function.fn_oid.to_u32() < pg_sys::FirstGenbkiObjectId
    }

    /// Each value stands for the operand of the operation in its place. `None` if one is NULL.
    pub fn order(&mut self, left: Constant, right: Constant) -> Option<Ordering> {
        let (left, right) = self.operands[0].datum(left).zip(self.operands[1].datum(right))?;
        pg_sys::check_for_interrupts!();
        // SAFETY: valid values, of the types that the operation was written with.
        let order = unsafe { pg_sys::FunctionCall2Coll(&mut self.function, self.collation, left, right) };
        Some((order.value() as i32).cmp(&0))
    }
}

/// An expression, compiled.
pub struct Program {
    state: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
    type_id: Oid,
    is_column: bool,
    /// The column that each of the values of a run stands for, and its type.
    inputs: Vec<(ColumnRef, ColumnType, Parameter)>,
    /// Holds the rest.
    _memory: Scratch,
}

impl Program {
    /// `None` if it needs more than columns to be evaluated, or names them more often than a row can have columns.
    pub fn new(expression: Expression) -> Option<Self> {
        expression.inputs()?;
        let memory = Scratch::new();
        // SAFETY: a copy's columns are renumbered to match a row that is made of just them.
        let (state, context, inputs) = memory.run(|| unsafe {
            let copy = pg_sys::copyObjectImpl(expression.bare().cast()).cast::<pg_sys::Node>();
            pg_sys::fix_opfuncids(copy);
            let columns = pg_sys::pull_var_clause(copy, 0);
            if list::cells(columns).len() >= i16::MAX as usize {
                return None;
            }
            let renumber = |(var, position): (*mut pg_sys::Var, i16)| {
                let number = std::mem::replace(&mut (*var).varattno, position);
                let column = ColumnRef { relation: (*var).varno as usize, number };
                (column, ColumnType::new((*var).vartype, (*var).varcollid), Parameter::new((*var).vartype))
            };
            let inputs = list::pointers(columns).zip(1..).map(renumber).collect();
            let descriptor = pg_sys::ExecTypeFromExprList(columns);
            let slot = pg_sys::MakeSingleTupleTableSlot(descriptor, &raw const pg_sys::TTSOpsVirtual);
            let context = pg_sys::CreateStandaloneExprContext();
            (*context).ecxt_scantuple = pg_sys::ExecStoreVirtualTuple(slot);
            Some((pg_sys::ExecInitExpr(copy.cast(), std::ptr::null_mut()), context, inputs))
        })?;
        let (type_id, is_column) = (expression.type_id(), expression.column().is_some());
        Some(Self { state, context, type_id, is_column, inputs, _memory: memory })
    }

    /// Whether it only passes a column on.
    pub fn is_column(&self) -> bool {
        self.is_column
    }

    pub fn inputs(&self) -> impl Iterator<Item = ColumnRef> + '_ {
        self.inputs.iter().map(|&(column, ..)| column)
    }

    /// Runs on a stored value, or NULL, for each position in [`Self::inputs`].
    pub fn on_cells<'v>(&'v mut self, cell: impl Fn(usize) -> Option<Cell<'v>>) -> Constant<'v> {
        for (position, (_, column, _)) in self.inputs.iter().enumerate() {
            self.set(position, Constant::of_cell(cell(position), column).datum());
        }
        self.run()
    }

    /// Runs on a row of each relation that it reads.
    pub fn on_rows<'v>(&'v mut self, rows: &[Row<'v>]) -> Result<Constant<'v>, Unreadable> {
        for (position, (column, _, parameter)) in self.inputs.iter().enumerate() {
            let row = rows.iter().find(|row| row.relation() == column.relation).expect("each relation has a row");
            let datum = parameter.datum(row.get(column.number)?);
            if self.is_column {
                // SAFETY: the column's value is the expression's.
                return Ok(unsafe { Constant::new(datum, self.type_id) });
            }
            self.set(position, datum);
        }
        Ok(self.run())
    }

    /// Runs on the value of each column number. One of another type counts as NULL.
    pub fn on_values<'v, 'i: 'v>(&'v mut self, value: impl Fn(i16) -> Option<Typed<'i>>) -> Constant<'v> {
        for (position, (input, column, _)) in self.inputs.iter().enumerate() {
            self.set(position, value(input.number).and_then(|value| value.datum_of(column.declared())));
        }
        self.run()
    }

    fn set(&self, position: usize, value: Option<Datum>) {
        // SAFETY: the slot has an attribute for each input.
        unsafe {
            let slot = (*self.context).ecxt_scantuple;
            *(*slot).tts_isnull.add(position) = value.is_none();
            *(*slot).tts_values.add(position) = value.unwrap_or(Datum::null());
        }
    }

    /// The result may point into an input, and lasts until the next run.
    fn run(&mut self) -> Constant<'_> {
        pg_sys::check_for_interrupts!();
        // SAFETY: each caller has set every input to a value of its type, and the call is guarded.
        unsafe {
            let scratch = (*self.context).ecxt_per_tuple_memory;
            if !(*scratch).isReset {
                pg_sys::MemoryContextReset(scratch);
            }
            let (evaluate, mut is_null) = ((*self.state).evalfunc.expect("the expression is compiled"), false);
            let result = memory::in_context(scratch, || {
                pg_sys::ffi::pg_guard_ffi_boundary(|| evaluate(self.state, self.context, &raw mut is_null))
            });
            Constant::new((!is_null).then_some(result), self.type_id)
        }
    }
}

impl Drop for Program {
    /// Lets the functions that were called clean up. After an error, the abort does that.
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: the context is not used again.
            unsafe { pg_sys::FreeExprContext(self.context, true) };
        }
    }
}
