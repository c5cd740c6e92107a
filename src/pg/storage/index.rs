//! The addresses of rows, from a B-tree.

use super::snapshot;
use crate::pg::data::cells::{ColumnType, Typed};
use crate::pg::process::memory::Scratch;
use crate::pg::process::out_of_memory;
use crate::pg::schema::relation::Relation;
use crate::pg::version;
use pgrx::pg_sys::{self, Datum, InvalidOid, Oid};
use std::ptr::null_mut;

/// A row's address.
#[derive(Clone, Copy)]
pub struct Tid(pg_sys::ItemPointerData);

impl Tid {
    pub fn page(self) -> u32 {
        pgrx::itemptr::item_pointer_get_both(self.0).0
    }
}

/// A valid B-tree over all rows of a heap.
pub struct BTree<'t> {
    table: &'t Relation,
    index: Relation,
    /// The type of each of its first columns, and its function for equality.
    columns: Vec<(ColumnType, Oid)>,
}

pub struct IndexScan<'s> {
    tree: &'s BTree<'s>,
    scan: pg_sys::IndexScanDesc,
    keys: Vec<pg_sys::ScanKeyData>,
    is_listing: bool,
    visibility_map: pg_sys::Buffer,
    memory: &'s Scratch,
}

impl<'t> BTree<'t> {
    /// `None` unless the index is such a one, is not locked, and its first columns compare as these types do.
    pub fn open(table: &'t Relation, index: Oid, types: &[ColumnType]) -> Option<Self> {
        table.heap_pages()?;
        let index = Relation::open_briefly(index).filter(|index| index.class().relam == pg_sys::BTREE_AM_OID)?;
        // SAFETY: an open index has its catalog row, and each of these arrays has an item for each key column.
        let columns = unsafe {
            let relation = &*index.pointer();
            let form = relation.rd_index.as_ref()?;
            let predicate = pg_sys::Anum_pg_index_indpred as i32;
            let is_whole = form.indisvalid && pg_sys::heap_attisnull(relation.rd_indextuple, predicate, null_mut());
            if !is_whole || form.indrelid != table.id() || !(1..=form.indnkeyatts as usize).contains(&types.len()) {
                return None;
            }
            let equality = |(i, &column): (usize, &ColumnType)| {
                let (family, input) = (*relation.rd_opfamily.add(i), *relation.rd_opcintype.add(i));
                let has_order = column.family == Some(family) && column.collation == *relation.rd_indcollation.add(i);
                // The index may be on a cast of the column.
                if !has_order || !pg_sys::IsBinaryCoercible(column.base, input) {
                    return None;
                }
                let operator = pg_sys::get_opfamily_member(family, input, input, pg_sys::BTEqualStrategyNumber as i16);
                Some((column, pg_sys::get_opcode(operator))).filter(|&(_, function)| function != InvalidOid)
            };
            types.iter().enumerate().map(equality).collect::<Option<_>>()?
        };
        Some(Self { table, index, columns })
    }

    /// Reads it under the active snapshot.
    pub fn scan<T>(&self, work: impl FnOnce(&mut IndexScan<'_>) -> T) -> T {
        let (memory, no_buffer) = (&Scratch::new(), pg_sys::InvalidBuffer as pg_sys::Buffer);
        // SAFETY: both relations stay open while the scan lasts. After an error, the abort ends it.
        snapshot::with_active(|snapshot| unsafe {
            let equality = |(number, (column, function)): (i16, &(ColumnType, Oid))| {
                let (mut key, equal) = (pg_sys::ScanKeyData::default(), pg_sys::BTEqualStrategyNumber as u16);
                let (collation, later) = (column.collation, Datum::null());
                pg_sys::ScanKeyEntryInitialize(&mut key, 0, number, equal, InvalidOid, collation, *function, later);
                key
            };
            let keys: Vec<_> = memory.run(|| (1..).zip(&self.columns).map(equality).collect());
            let (table, index) = (self.table.pointer(), self.index.pointer());
            let scan = memory.run(|| version::begin_index_scan(table, index, snapshot, keys.len()));
            let mut state = IndexScan { tree: self, scan, keys, is_listing: false, visibility_map: no_buffer, memory };
            let result = work(&mut state);
            pg_sys::index_endscan(scan);
            if state.visibility_map != no_buffer {
                pg_sys::ReleaseBuffer(state.visibility_map);
            }
            result
        })
    }
}

impl IndexScan<'_> {
    /// Replaces `tids` by those of the rows with these values, dead ones too. Returns false if
    /// there are more than `most`.
    pub fn find(&mut self, values: &[Typed<'_>], most: usize, tids: &mut Vec<Tid>) -> bool {
        unsafe extern "C-unwind" {
            // Declared again without pgrx's guard, which would cost more than the call.
            fn index_getnext_tid(scan: pg_sys::IndexScanDesc, direction: i32) -> pg_sys::ItemPointer;
        }
        for (i, (key, (column, _))) in self.keys.iter_mut().zip(&self.tree.columns).enumerate() {
            key.sk_argument = column.checked(values[i]);
        }
        self.is_listing = false;
        tids.clear();
        // SAFETY: each key has a value of its column's type, which is not read after this call. The
        // loop has nothing to drop, so an error may jump out of it.
        self.memory.run(|| unsafe {
            pg_sys::index_rescan(self.scan, self.keys.as_mut_ptr(), self.keys.len() as i32, null_mut(), 0);
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
                while tids.len() <= most {
                    let Some(tid) = index_getnext_tid(self.scan, 1).as_ref() else { return true };
                    out_of_memory::push(tids, Tid(*tid));
                }
                false
            })
        })
    }

    /// Starts on all entries that are not NULL. False for several columns, and for one that the index
    /// stores as another type.
    pub fn start_listing(&mut self) -> bool {
        let [(column, _)] = self.tree.columns[..] else { return false };
        if ![column.declared(), column.base].contains(&self.tree.index.attributes()[0].atttypid) {
            return false;
        }
        let (mut key, flags, none) = (self.keys[0], pg_sys::SK_ISNULL | pg_sys::SK_SEARCHNOTNULL, InvalidOid);
        // SAFETY: the scan has one key, and a B-tree can return its tuples.
        self.memory.run(|| unsafe {
            pg_sys::ScanKeyEntryInitialize(&mut key, flags as i32, 1, 0, none, none, none, Datum::null());
            (*self.scan).xs_want_itup = true;
            pg_sys::index_rescan(self.scan, &mut key, 1, null_mut(), 0);
        });
        self.is_listing = true;
        true
    }

    /// The next of those entries, in the index's order.
    pub fn next_entry(&mut self) -> Option<(Typed<'_>, Tid)> {
        const COLUMNS: usize = pg_sys::INDEX_MAX_KEYS as usize;
        assert!(self.is_listing, "the listing was started");
        let (mut values, mut nulls) = ([Datum::null(); COLUMNS], [true; COLUMNS]);
        // SAFETY: the arrays have room for any index's columns, and the first is of the column's
        // type. The scan keeps the entry until it moves on.
        self.memory.run(|| unsafe {
            let tid = Tid(*pg_sys::index_getnext_tid(self.scan, pg_sys::ScanDirection::ForwardScanDirection).as_ref()?);
            let scan = &*self.scan;
            pg_sys::index_deform_tuple(scan.xs_itup, scan.xs_itupdesc, values.as_mut_ptr(), nulls.as_mut_ptr());
            (!nulls[0]).then(|| (Typed::new(values[0], self.tree.columns[0].0.declared()), tid))
        })
    }

    /// Whether the visibility map says that everyone sees all rows on the row's page.
    pub fn is_all_visible(&mut self, tid: Tid) -> bool {
        const ALL_VISIBLE: u8 = 1;
        // SAFETY: the scan's table is an open heap, whose map may be asked about any page.
        let status = unsafe {
            pg_sys::visibilitymap_get_status((*self.scan).heapRelation, tid.page(), &mut self.visibility_map)
        };
        status & ALL_VISIBLE != 0
    }

    /// Reads the row's page, to tell whether the snapshot sees it.
    pub fn is_visible(&self, mut tid: Tid) -> bool {
        // SAFETY: the scan's table is an open heap, which checks the address.
        unsafe {
            let scan = &*self.scan;
            pg_sys::table_index_fetch_tuple_check(scan.heapRelation, &mut tid.0, scan.xs_snapshot, null_mut())
        }
    }
}
