//! Searches a GIN index. It finds all its rows in one call, so that call's work is bounded beforehand,
//! from the sizes of the posting lists that it will read.
//!
//! pgrx has no bindings for GIN's pages. Their layout is that of `ginblock.h`, which pg_upgrade relies on.

use super::heap::Tid;
use super::index_page::Page;
use super::{Limits, pages_read};
use crate::pg::version;
use pgrx::itemptr;
use pgrx::pg_sys::{self, Datum, IndexTuple};
use std::ffi::c_void;

const ROOT_BLOCK: u32 = 1;
/// In place of an entry's count of rows, if they are in a posting tree.
const HAS_TREE: u16 = 0xffff;
const IS_LEAF: u16 = 1 << 1;
/// Beyond this, a bitmap keeps only the numbers of pages.
const BITMAP_BYTES: i32 = 1 << 20;

unsafe extern "C-unwind" {
    fn gintuple_get_attrnum(state: *mut c_void, tuple: IndexTuple) -> u16;
    fn gintuple_get_key(state: *mut c_void, tuple: IndexTuple, category: *mut i8) -> Datum;
    fn ginCompareAttEntries(state: *mut c_void, _: u16, _: Datum, _: i8, _: u16, _: Datum, _: i8) -> i32;
}

/// The start of `GinScanOpaqueData`.
#[repr(C)]
struct ScanState {
    memory: pg_sys::MemoryContext,
    state: [usize; 0],
}

/// `GinPageOpaqueData`.
#[repr(C)]
struct Trailer {
    right: u32,
    children: u16,
    flags: u16,
}

/// What an entry's rows come to at most, and the pages that hold them apart from the entry's own.
#[derive(Clone, Copy, Default)]
struct Postings {
    rows: usize,
    pages: usize,
}

/// Whether the search returns about `limits.entries` rows at most, and stays within the pages.
///
/// # Safety
/// `scan` is a scan of a GIN index, and `keys` are its own, with values.
pub unsafe fn is_bounded(scan: pg_sys::IndexScanDesc, keys: &[pg_sys::ScanKeyData], limits: Limits) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        let mut statistics = pg_sys::GinStatsData::default();
        pg_sys::ginGetStats((*scan).indexRelation, &mut statistics);
        let Some(searches) = keys.iter().map(|key| Search::new(scan, key, limits)).collect::<Option<Vec<_>>>() else {
            return false;
        };
        let Some(rows) = searches.iter().filter_map(|search| search.most_rows(limits.entries)).min() else {
            return false;
        };
        // The scan skips through the other entries to those rows, at the price of a page for each.
        let pages: usize = searches.iter().flat_map(|search| &search.postings).map(|all| all.pages.min(rows + 1)).sum();
        pages_read() + i64::from(statistics.nPendingPages) + (pages as i64) < limits.last_page
    }
}

/// The entries that one key is made of.
struct Search<'k> {
    index: pg_sys::Relation,
    key: &'k pg_sys::ScanKeyData,
    collation: pg_sys::Oid,
    values: *mut Datum,
    extra: *mut c_void,
    /// 1 for NULL.
    categories: Vec<i8>,
    postings: Vec<Postings>,
}

impl<'k> Search<'k> {
    /// `None` if it would walk through the entries that start alike, or through all of them.
    ///
    /// # Safety
    /// As for [`is_bounded`].
    unsafe fn new(scan: pg_sys::IndexScanDesc, key: &'k pg_sys::ScanKeyData, limits: Limits) -> Option<Self> {
        let (mut count, mut mode, mut extra) = (0i32, pg_sys::GIN_SEARCH_MODE_DEFAULT, std::ptr::null_mut::<c_void>());
        let [mut is_partial, mut is_null] = [std::ptr::null_mut::<bool>(); 2];
        // SAFETY: the call is the one that a scan starts with. Each array is null or has `count` elements.
        unsafe {
            let index = (*scan).indexRelation;
            let collation = match *(*index).rd_indcollation.add(key.sk_attno as usize - 1) {
                pg_sys::InvalidOid => pg_sys::DEFAULT_COLLATION_OID,
                collation => collation,
            };
            let values: *mut Datum = pg_sys::FunctionCall7Coll(
                pg_sys::index_getprocinfo(index, key.sk_attno, pg_sys::GIN_EXTRACTQUERY_PROC as u16),
                collation,
                key.sk_argument,
                (&raw mut count).into(),
                key.sk_strategy.into(),
                (&raw mut is_partial).into(),
                (&raw mut extra).into(),
                (&raw mut is_null).into(),
                (&raw mut mode).into(),
            )
            .cast_mut_ptr();
            let entries = 0..if values.is_null() { 0 } else { count.max(0) as usize };
            let is_set = |flags: *mut bool, entry: usize| !flags.is_null() && *flags.add(entry);
            if mode != pg_sys::GIN_SEARCH_MODE_DEFAULT || entries.clone().any(|entry| is_set(is_partial, entry)) {
                return None;
            }
            let categories: Vec<i8> = entries.clone().map(|entry| is_set(is_null, entry).into()).collect();
            let find = |entry| postings(scan, key.sk_attno as u16, *values.add(entry), categories[entry], limits);
            let postings = entries.map(find).collect::<Option<_>>()?;
            Some(Self { index, key, collation, values, extra, categories, postings })
        }
    }

    /// The rows of its rarest entries, if those are at most `limit` and every match has one of them.
    fn most_rows(&self, limit: usize) -> Option<usize> {
        let mut entries: Vec<usize> = (0..self.postings.len()).collect();
        entries.sort_by_key(|&entry| self.postings[entry].rows);
        let (mut has_entry, mut rows) = (vec![pg_sys::GIN_MAYBE as i8; entries.len()], 0);
        for entry in entries {
            (has_entry[entry], rows) = (pg_sys::GIN_FALSE as i8, rows + self.postings[entry].rows);
            if rows > limit {
                return None;
            } else if !self.may_match(&mut has_entry) {
                break;
            }
        }
        Some(rows)
    }

    fn may_match(&self, has_entry: &mut [i8]) -> bool {
        const FUNCTION: u16 = pg_sys::GIN_TRICONSISTENT_PROC as u16;
        // SAFETY: the call that a scan makes, if the operator class has the function.
        unsafe {
            pg_sys::index_getprocid(self.index, self.key.sk_attno, FUNCTION) == pg_sys::InvalidOid
                || pg_sys::FunctionCall7Coll(
                    pg_sys::index_getprocinfo(self.index, self.key.sk_attno, FUNCTION),
                    self.collation,
                    has_entry.as_mut_ptr().into(),
                    self.key.sk_strategy.into(),
                    self.key.sk_argument,
                    has_entry.len().into(),
                    self.extra.into(),
                    self.values.into(),
                    self.categories.as_ptr().into(),
                )
                .value() as u8
                    != pg_sys::GIN_FALSE as u8
        }
    }
}

/// Descends the tree of entries. `None` if the pages are used up first.
///
/// # Safety
/// `scan` is a scan of a GIN index, and `value` an entry for that column.
unsafe fn postings(
    scan: pg_sys::IndexScanDesc,
    column: u16,
    value: Datum,
    category: i8,
    limits: Limits,
) -> Option<Postings> {
    // SAFETY: a page of entries holds sorted index tuples. In an inner page each has the greatest entry
    // of the child that it points to, but for the very last. The closure in the boundary drops nothing.
    unsafe {
        let (index, state) = ((*scan).indexRelation, (&raw mut (*(*scan).opaque.cast::<ScanState>()).state).cast());
        let order = |tuple: IndexTuple| {
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
                let mut stored_category = 0;
                let stored = gintuple_get_key(state, tuple, &mut stored_category);
                let stored_column = gintuple_get_attrnum(state, tuple);
                ginCompareAttEntries(state, stored_column, stored, stored_category, column, value, category)
            })
        };
        let mut block = ROOT_BLOCK;
        while pages_read() < limits.last_page {
            let page = Page::read(index, block);
            let (Trailer { right, flags, .. }, tuples) = (page.trailer(), page.tuples());
            let (is_leaf, is_last) = (flags & IS_LEAF != 0, right == pg_sys::InvalidBlockNumber);
            let bounded = &tuples[..tuples.len().saturating_sub(usize::from(is_last && !is_leaf))];
            block = match tuples.get(bounded.partition_point(|&tuple| order(tuple) < 0)) {
                // The page was split after its parent was read.
                None if !is_last => right,
                Some(&tuple) if !is_leaf => itemptr::item_pointer_get_both((*tuple).t_tid).0,
                Some(&tuple) if order(tuple) == 0 => {
                    let (root, rows) = itemptr::item_pointer_get_both((*tuple).t_tid);
                    drop(page);
                    return if rows == HAS_TREE {
                        of_tree(index, root, limits)
                    } else {
                        Some(Postings { rows: rows.into(), pages: 0 })
                    };
                }
                _ => return Some(Postings::default()),
            };
        }
        None
    }
}

/// Takes each page of a level to be like its first, and each row to fill one byte, which is the least.
///
/// # Safety
/// `block` is the root of a posting tree of the index.
unsafe fn of_tree(index: pg_sys::Relation, mut block: u32, limits: Limits) -> Option<Postings> {
    let mut pages: usize = 1;
    while pages_read() < limits.last_page {
        // SAFETY: an inner page of such a tree has its right bound, and then the number of its first child.
        unsafe {
            let page = Page::read(index, block);
            let Trailer { children, flags, .. } = page.trailer();
            if flags & IS_LEAF != 0 {
                let bytes = (*page.start.cast::<pg_sys::PageHeaderData>()).pd_lower;
                return Some(Postings { rows: pages.saturating_mul(bytes.into()), pages });
            }
            let bound = size_of::<pg_sys::ItemPointerData>().next_multiple_of(pg_sys::MAXIMUM_ALIGNOF as usize);
            let child = *pg_sys::PageGetContents(page.start).add(bound).cast::<pg_sys::BlockIdData>();
            (block, pages) =
                (u32::from(child.bi_hi) << 16 | u32::from(child.bi_lo), pages.saturating_mul(children.into()));
        }
    }
    None
}

/// Like `IndexScan::search`.
///
/// # Safety
/// `scan` is a bitmap scan that was started.
pub unsafe fn read(scan: pg_sys::IndexScanDesc, most: usize, tids: &mut Vec<Tid>, needs_recheck: &mut bool) -> bool {
    // SAFETY: the caller's promise. The bitmap is freed after its last use.
    unsafe {
        let bitmap = pg_sys::tbm_create(BITMAP_BYTES as _, std::ptr::null_mut());
        pg_sys::index_getbitmap(scan, bitmap);
        let is_whole = version::each_bitmap_page(bitmap, |block, items, is_lossy| {
            let address = |&item: &u16| {
                let mut tid = pg_sys::ItemPointerData::default();
                itemptr::item_pointer_set_all(&mut tid, block, item);
                Tid(tid)
            };
            *needs_recheck |= is_lossy;
            items.filter(|_| tids.len() < most).map(|items| tids.extend(items.iter().map(address))).is_some()
        });
        pg_sys::tbm_free(bitmap);
        is_whole
    }
}
