//! A table's indexes, and the conditions that they can search by.

use super::expression::{Expression, Form, Operation};
use super::functions;
use super::query::Rel;
use crate::pg::nodes::list;
use pgrx::pg_sys::{self, Oid};
use std::marker::PhantomData;

/// An `IndexOptInfo`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Index<'r>(*mut pg_sys::IndexOptInfo, PhantomData<&'r ()>);

/// What an index column is compared with.
#[derive(Clone, Copy)]
pub enum Test {
    /// The operand, 0 or 1, of the condition's operator.
    Operand(usize),
    /// Any element of that operand, which is an array.
    Any(usize),
    Is(bool),
    IsNull,
}

/// A condition in the form that an index takes it.
#[derive(Clone, Copy)]
pub struct IndexKey {
    pub column: usize,
    pub test: Test,
    pub is_equality: bool,
    pub(in crate::pg) entry: ScanEntry,
}

/// What a scan needs of a key. Safe code cannot change it, so the function fits the column.
#[derive(Clone, Copy, Default)]
pub(in crate::pg) struct ScanEntry {
    pub index: Oid,
    pub column: i16,
    pub flags: u32,
    pub strategy: u16,
    pub subtype: Oid,
    pub collation: Oid,
    pub function: Oid,
}

impl ScanEntry {
    /// # Safety
    /// The operator is in the family, which is that of the entry's column.
    pub unsafe fn with_operator(self, operator: Oid, family: Oid, collation: Oid, test: Test) -> Self {
        let (mut strategy, mut left, mut subtype) = (0, pg_sys::InvalidOid, pg_sys::InvalidOid);
        // SAFETY: catalog lookups.
        let function = unsafe {
            pg_sys::get_op_opfamily_properties(operator, family, false, &mut strategy, &mut left, &mut subtype);
            pg_sys::get_opcode(operator)
        };
        let flags = if matches!(test, Test::Any(_)) { pg_sys::SK_SEARCHARRAY } else { 0 };
        Self { flags, strategy: strategy as u16, subtype, collation, function, ..self }
    }
}

impl<'r> Rel<'r> {
    /// Its indexes that hold all rows that the query can want.
    pub fn indexes(self) -> impl Iterator<Item = Index<'r>> {
        // SAFETY: a list of `IndexOptInfo`s, which does not change.
        let all = unsafe { list::pointers(self.info().indexlist).map(|info| Index::new(info)) };
        all.filter(|index| index.info().indpred.is_null() || index.info().predOK)
    }
}

impl<'r> Index<'r> {
    /// # Safety
    /// `info` is an index of a relation that lasts for `'r`.
    pub(super) unsafe fn new(info: *mut pg_sys::IndexOptInfo) -> Self {
        Self(info, PhantomData)
    }

    fn info(&self) -> &pg_sys::IndexOptInfo {
        // SAFETY: a valid node.
        unsafe { &*self.0 }
    }

    pub fn id(self) -> Oid {
        self.info().indexoid
    }

    /// Its access method.
    pub fn method(self) -> Oid {
        self.info().relam
    }

    pub fn is_btree(self) -> bool {
        self.method() == pg_sys::BTREE_AM_OID
    }

    /// Whether another extension only pretends that it exists.
    pub fn is_hypothetical(self) -> bool {
        self.info().hypothetical
    }

    pub fn pages(self) -> u32 {
        self.info().pages
    }

    /// Whether a column of a B-tree descends, and whether it has its NULLs first.
    pub fn direction(self, column: usize) -> Option<[bool; 2]> {
        let info = self.info();
        // SAFETY: a B-tree has both arrays, with an element for each key column.
        let read = || [info.reverse_sort, info.nulls_first].map(|flags| unsafe { *flags.add(column) });
        (self.is_btree() && column < self.columns()).then(read)
    }

    pub fn is_partial(self) -> bool {
        !self.info().indpred.is_null()
    }

    pub fn tuples(self) -> f64 {
        self.info().tuples
    }

    pub fn is_unique(self) -> bool {
        self.info().unique
    }

    pub fn columns(self) -> usize {
        self.info().nkeycolumns as usize
    }

    /// The table's number for each of its key columns, or 0 for an expression.
    pub fn column_numbers(self) -> impl Iterator<Item = i16> {
        // SAFETY: the array has an element for each column.
        (0..self.columns()).map(move |column| unsafe { *self.info().indexkeys.add(column) } as i16)
    }

    /// The table's column, or the expression, that one of its columns holds.
    pub fn expression(self, column: usize) -> Expression<'r> {
        // SAFETY: the list has a target entry for each column.
        unsafe {
            Expression::new(
                list::refs::<pg_sys::TargetEntry>(self.info().indextlist).nth(column).expect("a column").expr,
            )
        }
    }

    /// How an index column can search by a condition on the index's own table. Whether the other
    /// operand has a value by then is the caller's concern.
    pub fn key(self, column: usize, condition: Expression) -> Option<IndexKey> {
        let info = self.info();
        if column >= self.columns() {
            return None;
        }
        let entry = ScanEntry { index: self.id(), column: column as i16 + 1, ..Default::default() };
        // SAFETY: the arrays have an element for each key column; the rest are catalog lookups.
        unsafe {
            let (family, collation) = (*info.opfamily.add(column), *info.indexcollations.add(column));
            let is_column = |operand: Expression| pg_sys::match_index_to_operand(operand.bare(), column as i32, self.0);
            let fits = |operation: &Operation| collation == pg_sys::InvalidOid || collation == operation.collation;
            let is_equal = Oid::from(pg_sys::BooleanEqualOperator);
            let (operator, test) = match condition.form() {
                Form::Operation(call) if fits(&call) && is_column(call.operands[0]) => {
                    (call.operator, Test::Operand(1))
                }
                Form::Operation(call) if fits(&call) && is_column(call.operands[1]) => {
                    (pg_sys::get_commutator(call.operator), Test::Operand(0))
                }
                Form::ArrayOperation { operation: call, is_any: true }
                    if info.amsearcharray && fits(&call) && is_column(call.operands[0]) =>
                {
                    (call.operator, Test::Any(1))
                }
                Form::NullTest { operand, is_null: true } if info.amsearchnulls && is_column(operand) => {
                    let entry = ScanEntry { flags: pg_sys::SK_ISNULL | pg_sys::SK_SEARCHNULL, ..entry };
                    return Some(IndexKey { column, test: Test::IsNull, is_equality: true, entry });
                }
                Form::Not(operand) if is_column(operand) => (is_equal, Test::Is(false)),
                Form::Other if is_column(condition) => (is_equal, Test::Is(true)),
                _ => return None,
            };
            if !pg_sys::op_in_opfamily(operator, family) {
                return None;
            }
            let is_built_in =
                family.to_u32() < pg_sys::FirstGenbkiObjectId && operator.to_u32() < pg_sys::FirstGenbkiObjectId;
            if !is_built_in && !functions::is_native_family(family) {
                return None;
            }
            let entry = entry.with_operator(operator, family, collation, test);
            let is_equality = info.relam == pg_sys::HASH_AM_OID
                || self.is_btree() && u32::from(entry.strategy) == pg_sys::BTEqualStrategyNumber;
            Some(IndexKey { column, test, is_equality, entry })
        }
    }
}
