//! Searches a GiST index page by page. Its own scan may read any number of pages to find one row.
//!
//! A page that is split meanwhile hides some entries from this walk, which an estimate can bear.

use super::heap::Tid;
use super::index_page::Page;
use super::{Limits, pages_read};
use crate::pg::process::memory::Scratch;
use pgrx::itemptr;
use pgrx::pg_sys::{self, Datum, GISTENTRY};
use std::ffi::c_void;

const ROOT_BLOCK: u32 = 0;
/// A search that tests this many tuples for each entry that it may return has narrowed nothing.
const TESTS_PER_ENTRY: usize = 4;

// pgrx leaves it out.
unsafe extern "C-unwind" {
    fn gistdentryinit(
        state: *mut c_void,
        column: i32,
        entry: *mut GISTENTRY,
        value: Datum,
        index: pg_sys::Relation,
        page: pg_sys::Page,
        offset: u16,
        is_leaf_key: bool,
        is_null: bool,
    );
}

/// Like `IndexScan::search`.
///
/// # Safety
/// `scan` is a scan of a GiST index that was started.
pub unsafe fn read(scan: pg_sys::IndexScanDesc, limits: Limits, tids: &mut Vec<Tid>, needs_recheck: &mut bool) -> bool {
    let (mut pending, mut tested, mut memory) = (vec![ROOT_BLOCK], 0, Scratch::new());
    while let Some(block) = pending.pop() {
        if pages_read() >= limits.last_page
            || tids.len() >= limits.entries
            || tested >= TESTS_PER_ENTRY * limits.entries
        {
            return false;
        }
        // SAFETY: a page that is not deleted holds index tuples, which point to rows in a leaf and else to pages.
        unsafe {
            let page = Page::read((*scan).indexRelation, block);
            let flags = u32::from(page.trailer::<pg_sys::GISTPageOpaqueData>().flags);
            if flags & pg_sys::F_DELETED != 0 {
                continue;
            }
            let is_leaf = flags & pg_sys::F_LEAF != 0;
            for (tuple, offset) in page.tuples().into_iter().zip(1..) {
                tested += 1;
                match memory.run(|| test(scan, &page, tuple, offset, is_leaf)) {
                    None => {}
                    Some(_) if !is_leaf => pending.push(itemptr::item_pointer_get_both((*tuple).t_tid).0),
                    Some(is_lossy) => {
                        *needs_recheck |= is_lossy;
                        tids.push(Tid((*tuple).t_tid));
                    }
                }
            }
            memory.clear();
        }
    }
    true
}

/// If the tuple is consistent with all keys: whether its row must be tested again.
///
/// # Safety
/// As for [`read`], and `tuple` is at that offset of the page.
unsafe fn test(
    scan: pg_sys::IndexScanDesc,
    page: &Page,
    tuple: pg_sys::IndexTuple,
    offset: u16,
    is_leaf: bool,
) -> Option<bool> {
    // SAFETY: the calls that GiST's own scan makes. Starting it has put the index's consistent function
    // in each key, and its private data begins with a pointer to its `GISTSTATE`.
    unsafe {
        let (index, state, mut is_lossy) = ((*scan).indexRelation, *(*scan).opaque.cast::<*mut c_void>(), false);
        for key in (0..(*scan).numberOfKeys as usize).map(|key| (*scan).keyData.add(key)) {
            let (column, value) = (i32::from((*key).sk_attno), column_of(index, tuple, (*key).sk_attno));
            if (*key).sk_flags as u32 & pg_sys::SK_SEARCHNULL != 0 {
                // An inner tuple does not tell whether NULLs lie below it.
                if is_leaf && value.is_some() {
                    return None;
                }
                continue;
            }
            let (value, mut entry, mut may_fail) = (value?, GISTENTRY::default(), true);
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
                gistdentryinit(state, column - 1, &mut entry, value, index, page.start, offset, false, false)
            });
            let is_consistent = pg_sys::FunctionCall5Coll(
                &raw mut (*key).sk_func,
                (*key).sk_collation,
                (&raw mut entry).into(),
                (*key).sk_argument,
                (*key).sk_strategy.into(),
                (*key).sk_subtype.into(),
                (&raw mut may_fail).into(),
            );
            if is_consistent.value() as u8 == 0 {
                return None;
            }
            is_lossy |= may_fail;
        }
        Some(is_lossy)
    }
}

/// PostgreSQL's `index_getattr`, which is no function. `None` for NULL.
///
/// # Safety
/// `tuple` is of this index, and `column` one of its key columns.
unsafe fn column_of(index: pg_sys::Relation, tuple: pg_sys::IndexTuple, column: i16) -> Option<Datum> {
    // SAFETY: if any column is NULL, a bit for each follows the header, which is set for those that are not.
    unsafe {
        let (bits, position) = (tuple.add(1).cast::<u8>(), column as usize - 1);
        let has_nulls = u32::from((*tuple).t_info) & pg_sys::INDEX_NULL_MASK != 0;
        let is_null = has_nulls && *bits.add(position / 8) >> (position % 8) & 1 == 0;
        (!is_null).then(|| pg_sys::nocache_index_getattr(tuple, column.into(), (*index).rd_att))
    }
}
