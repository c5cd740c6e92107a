//! A table's indexes, and the conditions that they can search by.

use super::expression::{Expression, Form, Operation};
use super::functions;
use super::query::Rel;
use crate::pg::nodes::list;
use pgrx::pg_sys::{self, Oid};

/// An `IndexOptInfo`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Index(pub(super) *mut pg_sys::IndexOptInfo);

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
    pub(in crate::pg) strategy: u16,
    pub(in crate::pg) subtype: Oid,
    pub(in crate::pg) collation: Oid,
    pub(in crate::pg) function: Oid,
}

impl Rel {
    /// Its indexes that hold all rows that the query can want.
    pub fn indexes(self) -> impl Iterator<Item = Index> {
        // SAFETY: a list of `IndexOptInfo`s, which does not change.
        let all = unsafe { list::pointers(self.info().indexlist) }.map(Index);
        all.filter(|index| index.info().indpred.is_null() || index.info().predOK)
    }

    /// Whether some index has a column that a filter reads.
    pub fn has_index_for_filters(self) -> bool {
        let filtered: Vec<i16> =
            self.filters().into_iter().flat_map(|filter| filter.columns_of(self.index())).collect();
        let is_filtered = |index: Index, column| {
            index.expression(column).columns_of(self.index()).iter().any(|own| filtered.contains(own))
        };
        self.indexes().any(|index| (0..index.columns()).any(|column| is_filtered(index, column)))
    }
}

impl Index {
    fn info<'a>(self) -> &'a pg_sys::IndexOptInfo {
        // SAFETY: a valid node.
        unsafe { &*self.0 }
    }

    pub fn id(self) -> Oid {
        self.info().indexoid
    }

    pub fn is_btree(self) -> bool {
        self.info().relam == pg_sys::BTREE_AM_OID
    }

    pub fn is_gin(self) -> bool {
        self.info().relam == pg_sys::GIN_AM_OID
    }

    /// Whether it exists, points to single rows, and has a search that ends within about so many pages.
    pub fn can_be_probed(self, pages: u32) -> bool {
        use pg_sys::{BTREE_AM_OID, GIN_AM_OID, GIST_AM_OID, HASH_AM_OID, SPGIST_AM_OID};
        match self.info().relam {
            _ if self.info().hypothetical => false,
            BTREE_AM_OID | GIN_AM_OID => true,
            GIST_AM_OID | SPGIST_AM_OID | HASH_AM_OID => self.info().pages <= pages,
            _ => false,
        }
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

    /// The table's column, or the expression, that one of its columns holds.
    pub fn expression(self, column: usize) -> Expression {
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
        (column < self.columns()).then_some(())?;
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
                    let (none, test) = (pg_sys::InvalidOid, Test::IsNull);
                    let (subtype, collation, function) = (none, none, none);
                    return Some(IndexKey {
                        column,
                        test,
                        is_equality: true,
                        strategy: 0,
                        subtype,
                        collation,
                        function,
                    });
                }
                Form::Not(operand) if is_column(operand) => (is_equal, Test::Is(false)),
                Form::Other if is_column(condition) => (is_equal, Test::Is(true)),
                _ => return None,
            };
            pg_sys::op_in_opfamily(operator, family).then_some(())?;
            let (mut strategy, mut left, mut subtype) = (0, pg_sys::InvalidOid, pg_sys::InvalidOid);
            pg_sys::get_op_opfamily_properties(operator, family, false, &mut strategy, &mut left, &mut subtype);
            let is_built_in =
                family.to_u32() < pg_sys::FirstGenbkiObjectId && operator.to_u32() < pg_sys::FirstGenbkiObjectId;
            (is_built_in || functions::is_native_family(family)).then_some(())?;
            let is_equality = info.relam == pg_sys::HASH_AM_OID
                || self.is_btree() && strategy as u32 == pg_sys::BTEqualStrategyNumber;
            let (strategy, function) = (strategy as u16, pg_sys::get_opcode(operator));
            Some(IndexKey { column, test, is_equality, strategy, subtype, collation, function })
        }
    }

    /// The keys that bound one stretch of a B-tree: equalities on its first columns, and any others
    /// on the next. Other kinds of index take all keys. Each comes with the position of its condition.
    pub fn bounds(
        self,
        conditions: &[Expression],
        is_usable: impl Fn(usize, &IndexKey) -> bool,
    ) -> Vec<(usize, IndexKey)> {
        let mut bounds = Vec::new();
        for column in 0..self.columns() {
            let keys =
                conditions.iter().enumerate().filter_map(|(i, &condition)| Some((i, self.key(column, condition)?)));
            let before = bounds.len();
            bounds.extend(keys.filter(|(i, key)| is_usable(*i, key)));
            if self.is_btree() && !bounds[before..].iter().any(|(_, key)| key.is_equality) {
                break;
            }
        }
        bounds
    }
}
