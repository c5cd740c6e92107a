//! What ANALYZE has stored about a column or an expression.

use super::expression::{Constant, Expression};
use super::query::{Rel, Root};
use crate::pg::nodes::list;
use crate::pg::schema::relation::Writer;
use pgrx::pg_sys;
use std::ptr::null_mut;

pub struct Analyzed<'s> {
    pub distinct: f64,
    /// Whether that is only PostgreSQL's default.
    pub is_default: bool,
    /// The shares of the most common values, the largest first.
    pub common_shares: &'s [f32],
    /// The ANALYZE that stored them.
    pub writer: Option<Writer>,
}

/// What PostgreSQL is told of a column that it has no statistics for.
pub enum Description<'p> {
    /// The column passes on this expression of that level, row by row.
    Passed(Root<'p>, Expression<'p>),
    Distinct(f64),
}

impl<'p> Root<'p> {
    pub fn column(self, rel: Rel, number: i16) -> Expression<'p> {
        let (mut type_id, mut modifier, mut collation) = (pg_sys::InvalidOid, 0, pg_sys::InvalidOid);
        // SAFETY: a catalog lookup, which makes a valid node or an error.
        self.memory().run(|| unsafe {
            pg_sys::get_atttypetypmodcoll(self.entry(rel).table, number, &mut type_id, &mut modifier, &mut collation);
            Expression::new(pg_sys::makeVar(rel.index() as _, number, type_id, modifier, collation, 0))
        })
    }

    pub fn with_statistics<T>(self, expression: Expression, read: impl FnOnce(Analyzed<'_>) -> T) -> T {
        let (mut data, mut slot) = (pg_sys::VariableStatData::default(), pg_sys::AttStatsSlot::default());
        let (kind, numbers) = (pg_sys::STATISTIC_KIND_MCV as i32, pg_sys::ATTSTATSSLOT_NUMBERS as i32);
        let mut is_default = true;
        // SAFETY: the statistics are read before they are released.
        unsafe {
            pg_sys::examine_variable(self.pointer(), expression.bare(), 0, &mut data);
            let distinct = pg_sys::get_variable_numdistinct(&mut data, &mut is_default);
            let Some(tuple) = data.statsTuple.as_ref() else {
                return read(Analyzed { distinct, is_default, common_shares: &[], writer: None });
            };
            let header = &(*tuple.t_data).t_choice.t_heap;
            let writer = Some(Writer { transaction: header.t_xmin.into_inner(), command: header.t_field3.t_cid });
            let has_list = pg_sys::get_attstatsslot(&mut slot, data.statsTuple, kind, pg_sys::InvalidOid, numbers);
            let common_shares =
                if has_list { std::slice::from_raw_parts(slot.numbers, slot.nnumbers as usize) } else { &[] };
            let found = read(Analyzed { distinct, is_default, common_shares, writer });
            pg_sys::free_attstatsslot(&mut slot);
            data.freefunc.inspect(|release| release(data.statsTuple));
            found
        }
    }

    /// PostgreSQL's number of groups among so many rows.
    pub fn groups(self, expressions: &[Expression], rows: f64) -> f64 {
        // SAFETY: a list of this query's expressions.
        unsafe {
            let list = list::of(expressions.iter().map(|expression| expression.bare()));
            pg_sys::estimate_num_groups(self.pointer(), list, rows, null_mut(), null_mut())
        }
    }

    /// The share of a table's rows that sort before a value of the expression, or else after it.
    pub fn share_before(self, expression: Expression, value: Constant, is_descending: bool) -> Option<f64> {
        // SAFETY: the type's own operator, on two operands of that type.
        let comparison = unsafe {
            let wanted = pg_sys::TYPECACHE_LT_OPR | pg_sys::TYPECACHE_GT_OPR;
            let cache = &*pg_sys::lookup_type_cache(pg_sys::getBaseType(expression.type_id()), wanted as i32);
            let operator =
                Some(if is_descending { cache.gt_opr } else { cache.lt_opr }).filter(|&id| id != pg_sys::InvalidOid)?;
            let (left, right) = (expression.bare().cast(), expression.replaced_by(value, self.memory())?.bare().cast());
            let collation = pg_sys::exprCollation(expression.bare());
            Expression::new(pg_sys::make_opclause(
                operator,
                pg_sys::BOOLOID,
                false,
                left,
                right,
                pg_sys::InvalidOid,
                collation,
            ))
        };
        let _hidden = HiddenIndexes::new(self.rel(expression.column()?.relation)?);
        Some(self.filter_selectivity(&[comparison]))
    }
}

/// While this lives, PostgreSQL's estimators do not read the ends of the table's indexes.
struct HiddenIndexes<'r>(Rel<'r>, *mut pg_sys::List);

impl<'r> HiddenIndexes<'r> {
    fn new(rel: Rel<'r>) -> Self {
        // SAFETY: a relation without indexes is valid.
        Self(rel, unsafe { std::mem::replace(&mut (*rel.pointer()).indexlist, null_mut()) })
    }
}

impl Drop for HiddenIndexes<'_> {
    fn drop(&mut self) {
        // SAFETY: puts the relation's own list back.
        unsafe { (*self.0.pointer()).indexlist = self.1 };
    }
}

/// Answers `get_relation_stats_hook`. Returns false if there is nothing to tell.
///
/// # Safety
/// `data` is the hook's argument.
pub(super) unsafe fn supply(data: *mut pg_sys::VariableStatData, description: Description) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        match description {
            Description::Passed(level, expression) => supply_those_of(data, level, expression),
            Description::Distinct(distinct) => supply_distinct(data, distinct),
        }
        !(*data).statsTuple.is_null()
    }
}

/// # Safety
/// As for [`supply`].
unsafe fn supply_those_of(data: *mut pg_sys::VariableStatData, level: Root, expression: Expression) {
    let mut found = pg_sys::VariableStatData::default();
    // SAFETY: the hook's caller releases the statistics, as it would have released `found`'s.
    unsafe {
        pg_sys::examine_variable(level.pointer(), expression.bare(), 0, &mut found);
        ((*data).statsTuple, (*data).freefunc, (*data).acl_ok) = (found.statsTuple, found.freefunc, found.acl_ok);
    }
}

/// # Safety
/// As for [`supply`].
unsafe fn supply_distinct(data: *mut pg_sys::VariableStatData, distinct: f64) {
    unsafe extern "C-unwind" fn keep(_tuple: pg_sys::HeapTuple) {}
    // SAFETY: the row has the catalog's form, with zeros for its fixed columns and no arrays.
    unsafe {
        let catalog = pg_sys::table_open(pg_sys::StatisticRelationId, pg_sys::AccessShareLock as i32);
        const COLUMNS: usize = pg_sys::Natts_pg_statistic as usize;
        let mut nulls: [bool; COLUMNS] =
            std::array::from_fn(|i| i + 1 >= pg_sys::Anum_pg_statistic_stanumbers1 as usize);
        let mut values = [pg_sys::Datum::null(); COLUMNS];
        values[pg_sys::Anum_pg_statistic_stadistinct as usize - 1] = (distinct.max(1.0) as f32).to_bits().into();
        (*data).statsTuple = pg_sys::heap_form_tuple((*catalog).rd_att, values.as_mut_ptr(), nulls.as_mut_ptr());
        (*data).freefunc = Some(keep);
        (*data).acl_ok = true;
        pg_sys::table_close(catalog, pg_sys::AccessShareLock as i32);
    }
}
