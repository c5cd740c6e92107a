//! The columns and expressions that a table's indexes and extended statistics are on.

use super::relation::Relation;
use super::term::Term;
use crate::pg::nodes::{formula, list};
use crate::pg::process::memory::Scratch;
use pgrx::pg_sys::{self, Oid};

pub struct Index {
    /// Its key columns. `None` for an expression that can be no key.
    pub terms: Vec<Option<Term>>,
    /// Whether it makes them unique in the whole table.
    pub is_unique: bool,
}

impl Index {
    /// Takes no lock. Without `reads_expressions`, none of them counts as a key.
    pub fn read(index: Oid, reads_expressions: bool) -> Option<Self> {
        let cache = pg_sys::SysCacheIdentifier::INDEXRELID;
        // SAFETY: the catalog row is read before it is released.
        let (columns, is_unique) = unsafe {
            let tuple = pg_sys::SearchSysCache1(cache as i32, index.into()).as_mut()?;
            let form = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_index>(tuple);
            let is_whole = pg_sys::heap_attisnull(tuple, pg_sys::Anum_pg_index_indpred as i32, std::ptr::null_mut());
            let columns = form.indkey.values.as_slice(form.indnkeyatts as usize).to_vec();
            let is_unique = form.indisunique && form.indisvalid && is_whole;
            pg_sys::ReleaseSysCache(tuple);
            (columns, is_unique)
        };
        let expressions =
            (reads_expressions && columns.contains(&0)).then(|| listed(cache, index, pg_sys::Anum_pg_index_indexprs));
        let mut expressions = expressions.into_iter().flatten();
        let term = |number: i16| if number == 0 { expressions.next()? } else { Some(Term::Column(number)) };
        Some(Self { terms: columns.into_iter().map(term).collect(), is_unique })
    }

    /// Whether no two rows agree in all these terms.
    pub fn makes_unique(&self, terms: &[Term]) -> bool {
        self.is_unique && self.terms.iter().all(|own| own.as_ref().is_some_and(|own| terms.contains(own)))
    }
}

impl Relation {
    pub fn index_ids(&self) -> Vec<Oid> {
        // SAFETY: the list is a copy.
        unsafe { list::oids(pg_sys::RelationGetIndexList(self.pointer())) }.collect()
    }
}

/// The expressions of a CREATE STATISTICS that can be keys.
pub fn of_statistics(statistics: Oid) -> Vec<Term> {
    // From pg_statistic_ext.h, which not every major's bindings have.
    const EXPRESSIONS_COLUMN: u32 = 9;
    let all = listed(pg_sys::SysCacheIdentifier::STATEXTOID, statistics, EXPRESSIONS_COLUMN);
    all.into_iter().flatten().collect()
}

/// The list of expressions in one column of a catalog row.
fn listed(cache: pg_sys::SysCacheIdentifier::Type, id: Oid, column: u32) -> Vec<Option<Term>> {
    // SAFETY: both callers name a column that holds a printed list of expressions, or NULL. It is
    // copied before the row is released.
    Scratch::new().run(|| unsafe {
        let Some(tuple) = pg_sys::SearchSysCache1(cache as i32, id.into()).as_mut() else { return Vec::new() };
        let mut is_null = true;
        let datum = pg_sys::SysCacheGetAttr(cache as i32, tuple, column as i16, &mut is_null);
        let printed = (!is_null).then(|| pg_sys::text_to_cstring(datum.cast_mut_ptr()));
        pg_sys::ReleaseSysCache(tuple);
        let trees = printed.map_or(std::ptr::null_mut(), |printed| pg_sys::stringToNode(printed).cast());
        list::pointers(trees).map(|tree| formula::of_tree(tree)).collect()
    })
}
