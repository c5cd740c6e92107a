//! Finds the rows of a key's values through a B-tree that starts with the key's columns.

use super::memory::RowMemory;
use super::shape::{KeyShape, Shape};
use crate::pg::data::cells::{KeyType, Typed};
use crate::pg::schema::relation::Relation;
use crate::pg::schema::role;
use crate::pg::storage::index::{BTree, IndexScan, Tid};
use crate::terms::indexes::Index;
use crate::terms::term::Term;
use tkhist_core::key::Key;

pub struct KeyIndex<'i, 's> {
    scan: &'i mut IndexScan<'s>,
    /// For each of the index's first columns, its position in the key.
    order: Vec<usize>,
    memory: RowMemory,
    /// How often [`Self::is_live`] had to read the table.
    pub heap_checks: usize,
}

/// Runs `work` as the part's owner. `None` unless the part has such an index, which is not locked.
pub fn with<T>(
    shape: &Shape,
    key: &KeyShape,
    part: &Relation,
    work: impl FnOnce(&mut KeyIndex<'_, '_>) -> T,
) -> Option<T> {
    let in_part = |(number, key_type): &(i16, KeyType)| {
        let term = shape.term(*number).moved(shape.table, part.id())?;
        let is_missing = |number: i16| part.present(&[(number, key_type.column.declared())])[0].0 == 0;
        (!term.column().is_some_and(is_missing)).then_some(term)
    };
    let terms: Vec<Term> = key.columns.iter().map(in_part).collect::<Option<_>>()?;
    let (tree, order) = part.index_ids().into_iter().find_map(|index| {
        let order = leading(&Index::read(index, terms.iter().any(|term| term.formula().is_some()))?, &terms)?;
        let types: Vec<_> = order.iter().map(|&position| key.columns[position].1.column).collect();
        Some((BTree::open(part, index, &types)?, order))
    })?;
    let as_owner = |scan: &mut IndexScan<'_>| {
        let mut index = KeyIndex { scan, order, memory: RowMemory::new(), heap_checks: 0 };
        role::run_as(part.class().relowner, || work(&mut index))
    };
    Some(tree.scan(as_owner))
}

/// The position among `terms` of each of the index's first columns, if those are all of them.
fn leading(index: &Index, terms: &[Term]) -> Option<Vec<usize>> {
    let first = index.terms.get(..terms.len())?;
    if !terms.iter().all(|term| first.iter().flatten().any(|indexed| indexed == term)) {
        return None;
    }
    first.iter().map(|indexed| terms.iter().position(|term| Some(term) == indexed.as_ref())).collect()
}

impl KeyIndex<'_, '_> {
    /// As [`IndexScan::find`], for values in the key's order.
    pub fn find(&mut self, values: &[Typed<'_>], most: usize, tids: &mut Vec<Tid>) -> bool {
        pgrx::check_for_interrupts!();
        self.scan.find(&self.order.iter().map(|&position| values[position]).collect::<Vec<_>>(), most, tids)
    }

    pub fn start_listing(&mut self) -> bool {
        self.scan.start_listing()
    }

    pub fn next_entry(&mut self, key_type: &KeyType) -> Option<(Key, Tid)> {
        let (value, tid) = self.scan.next_entry()?;
        Some((self.memory.run(|| key_type.key_of(value)), tid))
    }

    /// Whether the snapshot sees the row. As in an index-only scan, the visibility map may tell.
    pub fn is_live(&mut self, tid: Tid) -> bool {
        if self.scan.is_all_visible(tid) {
            return true;
        }
        self.heap_checks += 1;
        self.scan.is_visible(tid)
    }
}
