//! PostgreSQL's own operators and expression evaluator, run on values of our choosing.

use crate::pg::data::cells::{ColumnType, Typed};
use crate::pg::nodes::list;
use crate::pg::optimizer::expression::{ColumnRef, Constant, Expression, Operation};
use crate::pg::optimizer::functions;
use crate::pg::probe::row::{Row, Unreadable};
use crate::pg::process::memory;
use pgrx::pg_sys::{self, Datum, Oid};
use std::cmp::Ordering;
use tkhist_core::synopsis::Cell;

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
            let is_built_in = order.to_u32() < pg_sys::FirstGenbkiObjectId;
            ((is_built_in || functions::is_native(order)) && functions::is_native_type(column.base)).then_some(())?;
            let mut function = pg_sys::FmgrInfo::default();
            pg_sys::fmgr_info(order, &mut function);
            Some(Self {
                function,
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
        let (left, right) = left.datum().zip(right.datum())?;
        pg_sys::check_for_interrupts!();
        // SAFETY: valid values, of the types that the operation was written with.
        let order = unsafe { pg_sys::FunctionCall2Coll(&mut self.function, self.collation, left, right) };
        Some((order.value() as i32).cmp(&0))
    }
}

/// An expression, compiled. It lives in the memory context that was current, and must not outlive
/// the subtransaction.
pub struct Program {
    state: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
    type_id: Oid,
    is_column: bool,
    /// The column that each of the values of a run stands for, and its type.
    inputs: Vec<(ColumnRef, ColumnType)>,
}

impl Program {
    /// `None` if it needs more than columns to be evaluated.
    pub fn new(expression: Expression) -> Option<Self> {
        expression.inputs()?;
        // SAFETY: a copy's columns are renumbered to match a row that is made of just them.
        unsafe {
            let copy = pg_sys::copyObjectImpl(expression.bare().cast()).cast::<pg_sys::Node>();
            pg_sys::fix_opfuncids(copy);
            let columns = pg_sys::pull_var_clause(copy, 0);
            let renumber = |(var, position): (*mut pg_sys::Var, i16)| {
                let number = std::mem::replace(&mut (*var).varattno, position);
                let column = ColumnRef { relation: (*var).varno as usize, number };
                (column, ColumnType::new((*var).vartype, (*var).varcollid))
            };
            let inputs = list::pointers(columns).zip(1..).map(renumber).collect();
            let descriptor = pg_sys::ExecTypeFromExprList(columns);
            let slot = pg_sys::MakeSingleTupleTableSlot(descriptor, &raw const pg_sys::TTSOpsVirtual);
            let context = pg_sys::CreateStandaloneExprContext();
            (*context).ecxt_scantuple = pg_sys::ExecStoreVirtualTuple(slot);
            let state = pg_sys::ExecInitExpr(copy.cast(), std::ptr::null_mut());
            Some(Self {
                state,
                context,
                type_id: expression.type_id(),
                is_column: expression.column().is_some(),
                inputs,
            })
        }
    }

    /// Whether it only passes a column on.
    pub fn is_column(&self) -> bool {
        self.is_column
    }

    pub fn inputs(&self) -> impl Iterator<Item = ColumnRef> + '_ {
        self.inputs.iter().map(|&(column, _)| column)
    }

    /// Runs on a stored value, or NULL, for each position in [`Self::inputs`]. A result that is not
    /// passed by value lasts until the next run.
    pub fn on_cells<'c>(&mut self, cell: impl Fn(usize) -> Option<Cell<'c>>) -> Constant {
        let datum = |position: usize| {
            Some(self.inputs[position].1.datum(cell(position)?).expect("a stored value has its column's form"))
        };
        self.run((0..self.inputs.len()).map(datum))
    }

    /// Like [`Self::on_cells`], on a row of each relation that it reads.
    pub fn on_rows(&mut self, rows: &[Row]) -> Result<Constant, Unreadable> {
        let datum = |(column, _): &(ColumnRef, ColumnType)| {
            rows.iter()
                .find(|row| row.relation() == column.relation)
                .expect("each relation has a row")
                .get(column.number)
        };
        if let [only] = &self.inputs[..] {
            let value = datum(only)?;
            return Ok(if self.is_column {
                // SAFETY: the column's value is the expression's.
                unsafe { Constant::new(value, self.type_id) }
            } else {
                self.run([value].into_iter())
            });
        }
        let mut values = Vec::with_capacity(self.inputs.len());
        for input in &self.inputs {
            let earlier = self.inputs.iter().zip(&values).find(|(own, _)| own.0 == input.0);
            values.push(earlier.map_or_else(|| datum(input), |(_, &value)| Ok(value))?);
        }
        Ok(self.run(values.into_iter()))
    }

    /// Like [`Self::on_cells`], on the value of each column number. One of another type counts as NULL.
    pub fn on_values<'v>(&self, value: impl Fn(i16) -> Option<Typed<'v>>) -> Constant {
        self.run(self.inputs.iter().map(|(column, own)| value(column.number)?.datum_of(own.declared())))
    }

    fn run(&self, values: impl Iterator<Item = Option<Datum>>) -> Constant {
        pg_sys::check_for_interrupts!();
        // SAFETY: the slot has an attribute of the right type for each input, and the call is guarded.
        unsafe {
            let (slot, scratch) = ((*self.context).ecxt_scantuple, (*self.context).ecxt_per_tuple_memory);
            if !(*scratch).isReset {
                pg_sys::MemoryContextReset(scratch);
            }
            for (position, value) in values.enumerate() {
                *(*slot).tts_isnull.add(position) = value.is_none();
                *(*slot).tts_values.add(position) = value.unwrap_or(Datum::null());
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
