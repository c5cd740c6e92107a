//! The live rows of a table, by their address or by the page.

use super::row::{Layout, Row};
use crate::pg::optimizer::query::{Rel, Root};
use crate::pg::process::memory::Context;
use crate::pg::xact::reading::Reading;
use pgrx::{PgRelation, itemptr, pg_sys};
use std::marker::PhantomData;
use std::ptr::null_mut;

/// A row's address.
#[derive(Clone, Copy)]
pub struct Tid(pub(super) pg_sys::ItemPointerData);

/// A table or partition that a base relation reads. It is open for `'r`, and its rows last for `'p`.
pub struct Heap<'r, 'p> {
    pub(super) table: PgRelation,
    pub(super) memory: Context<'p>,
    reading: PhantomData<&'r Reading>,
    /// The base relation, in whose order the columns of rows are given.
    relation: usize,
    layout: &'p Layout<'p>,
    pages: u32,
    /// The page last read, which stays pinned.
    pinned: Option<(u32, pg_sys::Buffer)>,
}

impl<'r, 'p> Heap<'r, 'p> {
    /// `None` unless `leaf`, which is `top` or a partition of it, is an ordinary heap.
    pub fn open(_: &'r Reading, root: Root<'p>, top: Rel<'p>, leaf: Rel<'p>) -> Option<Self> {
        let (entry, memory) = (root.entry(leaf), root.memory());
        if ![pg_sys::RELKIND_RELATION, pg_sys::RELKIND_MATVIEW].contains(&entry.kind) {
            return None;
        }
        // SAFETY: the planner has locked the table, and an open one has a descriptor.
        unsafe {
            let table = PgRelation::with_lock(entry.table, pg_sys::NoLock as i32);
            let descriptor = table.rd_att;
            let in_leaf = |number: i16| {
                root.number_in_partition(leaf, number)
                    .filter(|&in_leaf| (1..=(*descriptor).natts).contains(&in_leaf.into()))
            };
            let layout = Layout::new(descriptor, &(1..=top.last_column()).map(in_leaf).collect::<Vec<_>>(), memory);
            if table.rd_tableam != pg_sys::GetHeapamTableAmRoutine() || !(*table.rd_rel).relispopulated {
                return None;
            }
            let pages = pg_sys::RelationGetNumberOfBlocksInFork(table.as_ptr(), pg_sys::ForkNumber::MAIN_FORKNUM);
            Some(Self { table, memory, reading: PhantomData, relation: top.index(), layout, pages, pinned: None })
        }
    }

    pub fn pages(&self) -> u32 {
        self.pages
    }

    /// The live version of the row that an index entry points to.
    pub fn fetch(&mut self, Tid(mut tid): Tid) -> Option<Row<'p>> {
        let block = itemptr::item_pointer_get_both(tid).0;
        let buffer = self.lock(block)?;
        let mut tuple = pg_sys::HeapTupleData::default();
        // SAFETY: the page is locked while the row is found and copied.
        unsafe {
            // Searching by the transaction's snapshot would take predicate locks.
            let (table, any) = (self.table.as_ptr(), &raw mut pg_sys::SnapshotAnyData);
            let (mut copy, mut is_first) = (None, true);
            while copy.is_none()
                && pg_sys::heap_hot_search_buffer(&mut tid, table, buffer, any, &mut tuple, null_mut(), is_first)
            {
                (copy, is_first) = (is_live(&mut tuple, buffer).then(|| self.copy(&mut tuple, block)), false);
            }
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as i32);
            copy
        }
    }

    /// Adds the live rows among at most `most` evenly spaced items of a page, of which `phase`, from
    /// 0 to 1, picks the first. Returns how many items each stands for.
    pub fn read_page(&mut self, block: u32, most: usize, phase: f64, rows: &mut Vec<Row<'p>>) -> f64 {
        let Some(buffer) = self.lock(block) else { return 1.0 };
        // SAFETY: the pages of a heap hold heap tuples, which are copied under the buffer's lock.
        unsafe {
            let page = pg_sys::BufferGetPage(buffer);
            let items = usize::from(pg_sys::PageGetMaxOffsetNumber(page));
            let stride = (items as f64 / most as f64).max(1.0);
            let copy = |step: usize| {
                let offset = (((step as f64 + phase) * stride) as usize).min(items - 1) as u16 + 1;
                let item = pg_sys::PageGetItemId(page, offset);
                if (*item).lp_flags() != pg_sys::LP_NORMAL {
                    return None;
                }
                let mut tuple = pg_sys::HeapTupleData {
                    t_len: (*item).lp_len(),
                    t_tableOid: self.table.rd_id,
                    t_data: pg_sys::PageGetItem(page, item).cast(),
                    ..Default::default()
                };
                itemptr::item_pointer_set_all(&mut tuple.t_self, block, offset);
                is_live(&mut tuple, buffer).then(|| self.copy(&mut tuple, block))
            };
            rows.extend((0..items.min(most)).filter_map(copy));
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as i32);
            stride
        }
    }

    /// `None` for a page that was added after the table was opened.
    fn lock(&mut self, block: u32) -> Option<pg_sys::Buffer> {
        if block >= self.pages {
            return None;
        }
        pg_sys::check_for_interrupts!();
        // SAFETY: the page exists: truncating a table needs a lock that the planner's excludes.
        unsafe {
            if self.pinned.is_none_or(|(pinned, _)| pinned != block) {
                self.pinned.take().inspect(|&(_, buffer)| pg_sys::ReleaseBuffer(buffer));
                self.pinned = Some((block, pg_sys::ReadBuffer(self.table.as_ptr(), block)));
            }
            let (_, buffer) = self.pinned?;
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
            Some(buffer)
        }
    }

    /// # Safety
    /// `tuple` is a row of this table, in a page that is locked.
    unsafe fn copy(&self, tuple: pg_sys::HeapTuple, block: u32) -> Row<'p> {
        // SAFETY: the caller's promise.
        unsafe {
            let copy = self.memory.run(|| pg_sys::heap_copytuple(tuple));
            Row::new(self.relation, block as f32 / self.pages as f32, copy, self.layout)
        }
    }
}

/// Whether the row is in the table now, or the statement's snapshot still sees it.
///
/// # Safety
/// `tuple` lies in `buffer`, which is locked.
unsafe fn is_live(tuple: pg_sys::HeapTuple, buffer: pg_sys::Buffer) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        pg_sys::HeapTupleSatisfiesVisibility(tuple, &raw mut pg_sys::SnapshotSelfData, buffer)
            || pg_sys::ActiveSnapshotSet()
                && pg_sys::HeapTupleSatisfiesVisibility(tuple, pg_sys::GetActiveSnapshot(), buffer)
    }
}

impl Drop for Heap<'_, '_> {
    fn drop(&mut self) {
        if let Some((_, buffer)) = self.pinned.filter(|_| !std::thread::panicking()) {
            // SAFETY: the pin is this value's. After an error, whoever catches it releases the pin.
            unsafe { pg_sys::ReleaseBuffer(buffer) };
        }
    }
}
