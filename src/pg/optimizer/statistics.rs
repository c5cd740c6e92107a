//! What ANALYZE has stored about a column or an expression.

use super::expression::{Constant, Expression};
use super::query::{Rel, Root};
use crate::pg::schema::relation::Writer;
use pgrx::pg_sys;
use std::ptr::null_mut;

#[derive(Clone, Copy, Default)]
pub struct Statistics {
    /// `None` if PostgreSQL would only guess.
    pub distinct: Option<f64>,
    /// The share of the most common value, and the most that an unlisted one may have.
    pub largest_share: f64,
    pub unlisted_share: f64,
    /// The chance that two rows have the same one of the most common values.
    pub common_collisions: f64,
    /// The ANALYZE that stored them.
    pub writer: Option<Writer>,
}

impl Root {
    pub fn column(self, rel: Rel, number: i16) -> Expression {
        let (mut type_id, mut modifier, mut collation) = (pg_sys::InvalidOid, 0, pg_sys::InvalidOid);
        // SAFETY: a catalog lookup, which makes a valid node or an error.
        unsafe {
            pg_sys::get_atttypetypmodcoll(self.entry(rel).relid, number, &mut type_id, &mut modifier, &mut collation);
            Expression::new(pg_sys::makeVar(rel.index() as _, number, type_id, modifier, collation, 0))
        }
    }

    pub fn statistics(self, expression: Expression) -> Statistics {
        /// ANALYZE lists a value unless it is too rare for its count in the sample to be trusted.
        const LEAST_TRUSTED: f64 = 25.0 / 30_000.0;
        let (mut data, mut slot) = (pg_sys::VariableStatData::default(), pg_sys::AttStatsSlot::default());
        let mut is_default = true;
        // SAFETY: the statistics are read before they are released.
        unsafe {
            pg_sys::examine_variable(self.pointer(), expression.bare(), 0, &mut data);
            let distinct = pg_sys::get_variable_numdistinct(&mut data, &mut is_default);
            let mut found = Statistics {
                distinct: (!is_default).then_some(distinct),
                largest_share: 1.0 / distinct,
                unlisted_share: LEAST_TRUSTED,
                common_collisions: 0.0,
                writer: None,
            };
            let Some(tuple) = data.statsTuple.as_ref() else { return found };
            let header = &(*tuple.t_data).t_choice.t_heap;
            found.writer = Some(Writer { transaction: header.t_xmin.into_inner(), command: header.t_field3.t_cid });
            let (kind, numbers) = (pg_sys::STATISTIC_KIND_MCV as i32, pg_sys::ATTSTATSSLOT_NUMBERS as i32);
            if pg_sys::get_attstatsslot(&mut slot, data.statsTuple, kind, pg_sys::InvalidOid, numbers) {
                if let shares @ [first, ..] = std::slice::from_raw_parts(slot.numbers, slot.nnumbers as usize) {
                    found.largest_share = (*first).into();
                    found.common_collisions = shares.iter().map(|&share| f64::from(share).powi(2)).sum();
                    // Only a full list may have been cut short.
                    let last = f64::from(shares[shares.len() - 1]);
                    found.unlisted_share = if shares.len() >= 100 { last } else { last.min(LEAST_TRUSTED) };
                }
                pg_sys::free_attstatsslot(&mut slot);
            }
            data.freefunc.inspect(|release| release(data.statsTuple));
            found
        }
    }

    /// PostgreSQL's number of groups among so many rows.
    pub fn groups(self, expressions: &[Expression], rows: f64) -> f64 {
        // SAFETY: a list of this query's expressions.
        unsafe {
            let list = expressions.iter().fold(null_mut(), |list, own| pg_sys::lappend(list, own.bare().cast()));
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
            let (left, right) = (expression.bare().cast(), expression.replaced_by(value).bare().cast());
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
struct HiddenIndexes(Rel, *mut pg_sys::List);

impl HiddenIndexes {
    fn new(rel: Rel) -> Self {
        // SAFETY: a relation without indexes is valid.
        Self(rel, unsafe { std::mem::replace(&mut (*rel.pointer()).indexlist, null_mut()) })
    }
}

impl Drop for HiddenIndexes {
    fn drop(&mut self) {
        // SAFETY: puts the relation's own list back.
        unsafe { (*self.0.pointer()).indexlist = self.1 };
    }
}

/// Answers `get_relation_stats_hook` with the statistics of an expression of another level.
///
/// # Safety
/// `data` is the hook's argument.
pub unsafe fn supply_those_of(data: *mut pg_sys::VariableStatData, level: Root, expression: Expression) -> bool {
    let mut found = pg_sys::VariableStatData::default();
    // SAFETY: the hook's caller releases the statistics, as it would have released `found`'s.
    unsafe {
        pg_sys::examine_variable(level.pointer(), expression.bare(), 0, &mut found);
        ((*data).statsTuple, (*data).freefunc, (*data).acl_ok) = (found.statsTuple, found.freefunc, found.acl_ok);
    }
    !found.statsTuple.is_null()
}

/// Answers `get_relation_stats_hook` with statistics that hold a number of distinct values alone.
///
/// # Safety
/// `data` is the hook's argument.
pub unsafe fn supply_distinct(data: *mut pg_sys::VariableStatData, distinct: f64) {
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
