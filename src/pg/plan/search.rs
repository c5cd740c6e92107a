//! What a plan's scan searches a B-tree by.

use crate::pg::optimizer::expression::{Expression, Form};
use crate::pg::optimizer::index::{IndexKey, ScanEntry, Test};
use pgrx::pg_sys::{self, Oid};

/// The table of an index, and as many of a scan's keys as bound one stretch of it: equalities on its first
/// columns, and any others on the next. Only a B-tree with built-in operators has any.
pub struct Search<'p> {
    pub table: Oid,
    pub keys: Vec<(Key, Option<Expression<'p>>)>,
    /// Whether the keys fix all columns of a unique index.
    pub is_unique: bool,
}

#[derive(Clone, Copy)]
pub struct Key {
    /// The table's column, or 0 for an expression.
    pub column: i16,
    pub is_equality: bool,
    /// Whether its operand is an array, of which any element may match.
    pub is_array: bool,
    pub collation: Oid,
    index: Oid,
    position: i16,
    /// Invalid for IS NULL.
    operator: Oid,
    family: Oid,
}

impl<'p> Search<'p> {
    /// `None` for an index that another extension only pretends to have.
    pub fn new(index: Oid, conditions: &[Expression<'p>]) -> Option<Self> {
        // SAFETY: the index's table is locked. Its arrays have an element for each key column, and in a plan
        // each condition has the index's column on its left. After an error, the abort closes it.
        unsafe {
            let open = pg_sys::RelationIdGetRelation(index).as_mut()?;
            let (form, is_btree) = (&*open.rd_index, (*open.rd_rel).relam == pg_sys::BTREE_AM_OID);
            let key = |condition: &Expression<'p>| {
                let (column, call, is_array) = match condition.form() {
                    Form::Operation(call) => (call.operands[0], Some(call), false),
                    Form::ArrayOperation { operation, .. } => (operation.operands[0], Some(operation), true),
                    Form::NullTest { operand, is_null: true } => (operand, None, false),
                    _ => return None,
                };
                let position = column.column().map(|column| column.number).filter(|&at| at <= form.indnkeyatts)?;
                let family = *open.rd_opfamily.add(position as usize - 1);
                let (operator, collation) =
                    call.map_or((pg_sys::InvalidOid, pg_sys::InvalidOid), |call| (call.operator, call.collation));
                let is_equality = call.is_none()
                    || pg_sys::get_op_opfamily_strategy(operator, family) as u32 == pg_sys::BTEqualStrategyNumber;
                let column = *form.indkey.values.as_ptr().add(position as usize - 1);
                let key = Key { column, is_equality, is_array, collation, index, position, operator, family };
                let is_built_in = [family, operator].iter().all(|id| id.to_u32() < pg_sys::FirstGenbkiObjectId);
                (is_btree && is_built_in).then_some((key, call.map(|call| call.operands[1])))
            };
            let mut keys: Vec<_> = conditions.iter().filter_map(key).collect();
            let is_fixed = |position: &i16| keys.iter().any(|(key, _)| key.position == *position && key.is_equality);
            let fixed = (1..=form.indnkeyatts).take_while(is_fixed).count() as i16;
            keys.retain(|(key, _)| key.position <= fixed + 1);
            keys.sort_by_key(|(key, _)| key.position);
            let is_unique =
                form.indisunique && fixed == form.indnkeyatts && keys.iter().all(|(_, with)| with.is_some());
            let search = Self { table: form.indrelid, keys, is_unique };
            pg_sys::RelationClose(open);
            Some(search)
        }
    }
}

impl Key {
    /// In the form that a probe takes it.
    pub fn for_probe(self) -> IndexKey {
        let mut entry = ScanEntry { index: self.index, column: self.position, ..Default::default() };
        let test = if self.operator == pg_sys::InvalidOid {
            entry.flags = pg_sys::SK_ISNULL | pg_sys::SK_SEARCHNULL;
            Test::IsNull
        } else {
            let test = if self.is_array { Test::Any(1) } else { Test::Operand(1) };
            // SAFETY: the plan's index has the operator in that family.
            entry = unsafe { entry.with_operator(self.operator, self.family, self.collation, test) };
            test
        };
        IndexKey { column: self.position as usize - 1, test, is_equality: self.is_equality, entry }
    }
}
