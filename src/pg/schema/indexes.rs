//! The catalog rows of indexes and extended statistics. Reading them takes no lock.

use super::relation::Relation;
use crate::pg::nodes::expr::Expr;
use crate::pg::nodes::list;
use crate::pg::process::memory::Scratch;
use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};

pub struct Definition {
    /// The numbers of its key columns, with 0 for each expression.
    pub columns: Vec<i16>,
    /// Whether it makes them unique in the whole table.
    pub is_unique: bool,
}

pub fn definition(index: Oid) -> Option<Definition> {
    // SAFETY: the catalog row is read before it is released.
    unsafe {
        let tuple = pg_sys::SearchSysCache1(SysCacheIdentifier::INDEXRELID as i32, index.into()).as_mut()?;
        let form = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_index>(tuple);
        let is_whole = pg_sys::heap_attisnull(tuple, pg_sys::Anum_pg_index_indpred as i32, std::ptr::null_mut());
        let columns = form.indkey.values.as_slice(form.indnkeyatts as usize).to_vec();
        let is_unique = form.indisunique && form.indisvalid && is_whole;
        pg_sys::ReleaseSysCache(tuple);
        Some(Definition { columns, is_unique })
    }
}

impl Relation {
    pub fn index_ids(&self) -> Vec<Oid> {
        // SAFETY: the list is a copy.
        unsafe { list::oids(pg_sys::RelationGetIndexList(self.pointer())) }.collect()
    }
}

pub fn index_expressions(index: Oid, memory: &Scratch) -> Vec<Expr<'_>> {
    // SAFETY: the column holds expressions.
    unsafe { listed(SysCacheIdentifier::INDEXRELID, index, pg_sys::Anum_pg_index_indexprs, memory) }
}

pub fn statistics_expressions(statistics: Oid, memory: &Scratch) -> Vec<Expr<'_>> {
    // From pg_statistic_ext.h, which not every major's bindings have.
    const EXPRESSIONS_COLUMN: u32 = 9;
    // SAFETY: the column holds expressions.
    unsafe { listed(SysCacheIdentifier::STATEXTOID, statistics, EXPRESSIONS_COLUMN, memory) }
}

/// # Safety
/// This column of the catalog holds a printed list of expressions, or NULL.
unsafe fn listed(cache: SysCacheIdentifier::Type, id: Oid, column: u32, memory: &Scratch) -> Vec<Expr<'_>> {
    // SAFETY: the caller's promise. The list is copied before the row is released.
    memory.run(|| unsafe {
        let Some(tuple) = pg_sys::SearchSysCache1(cache as i32, id.into()).as_mut() else { return Vec::new() };
        let mut is_null = true;
        let datum = pg_sys::SysCacheGetAttr(cache as i32, tuple, column as i16, &mut is_null);
        let printed = (!is_null).then(|| pg_sys::text_to_cstring(datum.cast_mut_ptr()));
        pg_sys::ReleaseSysCache(tuple);
        let trees = printed.map_or(std::ptr::null_mut(), |printed| pg_sys::stringToNode(printed).cast());
        list::pointers::<pg_sys::Node>(trees).filter_map(|tree| Expr::new(tree, memory)).collect()
    })
}
