//! The live rows of a table, by their address or by the page.

use super::row::{Field, Row};
use crate::pg::optimizer::query::{Rel, Root};
use crate::pg::version;
use pgrx::pg_sys::{self, Datum};
use pgrx::{itemptr, varlena};

/// A row's address.
#[derive(Clone, Copy)]
pub struct Tid(pub(super) pg_sys::ItemPointerData);

/// A table or partition that a base relation reads.
pub struct Heap {
    pub(super) table: pg_sys::Relation,
    /// The base relation, in whose order the columns of rows are given.
    relation: usize,
    /// For each of its columns, the position in this table and whether it is a varlena.
    columns: Vec<Option<(usize, bool)>>,
    pub pages: u32,
    /// The page last read, which stays pinned.
    pinned: Option<(u32, pg_sys::Buffer)>,
    values: Vec<Datum>,
    nulls: Vec<bool>,
}

impl Heap {
    /// `None` unless `leaf`, which is `top` or a partition of it, is an ordinary heap.
    pub fn open(root: Root, top: Rel, leaf: Rel) -> Option<Self> {
        let entry = root.entry(leaf);
        [pg_sys::RELKIND_RELATION, pg_sys::RELKIND_MATVIEW].contains(&(entry.relkind as u8)).then_some(())?;
        // SAFETY: the planner has locked the table, and an open one has a descriptor.
        unsafe {
            let table = pg_sys::table_open(entry.relid, pg_sys::NoLock as i32);
            let (descriptor, width) = ((*table).rd_att, (*(*table).rd_att).natts as usize);
            let column = |number: i16| {
                let position = usize::try_from(root.number_in_partition(leaf, number)? - 1).ok()?;
                (position < width).then(|| (position, version::attribute(descriptor, position).attlen == -1))
            };
            let heap = Self {
                table,
                relation: top.index(),
                columns: (1..=top.info().max_attr).map(column).collect(),
                pages: 0,
                pinned: None,
                values: vec![Datum::null(); width],
                nulls: vec![true; width],
            };
            let mut heap = ((*table).rd_tableam == pg_sys::GetHeapamTableAmRoutine()
                && (*(*table).rd_rel).relispopulated)
                .then_some(heap)?;
            heap.pages = pg_sys::RelationGetNumberOfBlocksInFork(table, pg_sys::ForkNumber::MAIN_FORKNUM);
            Some(heap)
        }
    }

    /// The live version of the row that an index entry points to.
    pub fn fetch(&mut self, Tid(mut tid): Tid) -> Option<Row> {
        let block = itemptr::item_pointer_get_both(tid).0;
        let buffer = self.lock(block)?;
        let mut tuple = pg_sys::HeapTupleData::default();
        // SAFETY: the page is locked while the row is found and copied.
        unsafe {
            let snapshot = &raw mut pg_sys::SnapshotSelfData;
            let is_live = pg_sys::heap_hot_search_buffer(
                &mut tid,
                self.table,
                buffer,
                snapshot,
                &mut tuple,
                std::ptr::null_mut(),
                true,
            );
            let copy = is_live.then(|| pg_sys::heap_copytuple(&mut tuple));
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as i32);
            copy.map(|copy| self.row(copy, block))
        }
    }

    /// Adds the live rows among at most `most` evenly spaced items of a page, of which `phase`, from
    /// 0 to 1, picks the first. Returns how many items each stands for.
    pub fn read_page(&mut self, block: u32, most: usize, phase: f64, rows: &mut Vec<Row>) -> f64 {
        let Some(buffer) = self.lock(block) else { return 1.0 };
        // SAFETY: the pages of a heap hold heap tuples, which are copied under the buffer's lock.
        unsafe {
            let page = pg_sys::BufferGetPage(buffer);
            let items = usize::from(pg_sys::PageGetMaxOffsetNumber(page));
            let stride = (items as f64 / most as f64).max(1.0);
            let copy = |step: usize| {
                let offset = (((step as f64 + phase) * stride) as usize).min(items - 1) as u16 + 1;
                let item = pg_sys::PageGetItemId(page, offset);
                ((*item).lp_flags() == pg_sys::LP_NORMAL).then_some(())?;
                let mut tuple = pg_sys::HeapTupleData {
                    t_len: (*item).lp_len(),
                    t_tableOid: (*self.table).rd_id,
                    t_data: pg_sys::PageGetItem(page, item).cast(),
                    ..Default::default()
                };
                itemptr::item_pointer_set_all(&mut tuple.t_self, block, offset);
                pg_sys::HeapTupleSatisfiesVisibility(&mut tuple, &raw mut pg_sys::SnapshotSelfData, buffer)
                    .then(|| pg_sys::heap_copytuple(&mut tuple))
            };
            let copies: Vec<_> = (0..items.min(most)).filter_map(copy).collect();
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as i32);
            rows.extend(copies.into_iter().map(|copy| self.row(copy, block)));
            stride
        }
    }

    /// `None` for a page that was added after the table was opened.
    fn lock(&mut self, block: u32) -> Option<pg_sys::Buffer> {
        (block < self.pages).then_some(())?;
        // SAFETY: the page exists: truncating a table needs a lock that the planner's excludes.
        unsafe {
            if self.pinned.is_none_or(|(pinned, _)| pinned != block) {
                self.pinned.take().inspect(|&(_, buffer)| pg_sys::ReleaseBuffer(buffer));
                self.pinned = Some((block, pg_sys::ReadBuffer(self.table, block)));
            }
            let (_, buffer) = self.pinned?;
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
            Some(buffer)
        }
    }

    /// # Safety
    /// `tuple` is a copy of a row of this table.
    unsafe fn row(&mut self, tuple: pg_sys::HeapTuple, block: u32) -> Row {
        // SAFETY: both arrays have room for every attribute, and a varlena starts with its header.
        unsafe {
            pg_sys::heap_deform_tuple(tuple, (*self.table).rd_att, self.values.as_mut_ptr(), self.nulls.as_mut_ptr());
            let field = |column: &Option<(usize, bool)>| match *column {
                None => Field::Unreadable,
                Some((position, _)) if self.nulls[position] => Field::Null,
                Some((position, true)) if varlena::varatt_is_1b_e(self.values[position].cast_mut_ptr()) => {
                    Field::Unreadable
                }
                Some((position, _)) => Field::Value(self.values[position]),
            };
            Row::new(self.relation, block as f32 / self.pages as f32, self.columns.iter().map(field))
        }
    }
}

impl Drop for Heap {
    fn drop(&mut self) {
        // SAFETY: both are this value's own. While an error unwinds, the abort releases them instead.
        unsafe {
            if !std::thread::panicking() {
                self.pinned.inspect(|&(_, buffer)| pg_sys::ReleaseBuffer(buffer));
                pg_sys::table_close(self.table, pg_sys::NoLock as i32);
            }
        }
    }
}
