//! What a probe of a GIN index needs beyond others: it finds all its rows in one call.

use super::heap::Tid;
use crate::pg::version;
use pgrx::{itemptr, pg_sys};

/// Each entry that a key is made of costs a descent of the index.
const MOST_ENTRIES: i32 = 64;
/// Beyond this, a bitmap keeps only the numbers of pages.
const BITMAP_BYTES: i32 = 1 << 20;

/// Whether a search has no stretch that cannot be interrupted: a walk through the entries that start
/// alike or through all of them, or through more pending pages than `pages`.
///
/// # Safety
/// `index` is an open GIN index, and `keys` are its own, with values.
pub unsafe fn is_bounded(index: pg_sys::Relation, keys: &[pg_sys::ScanKeyData], pages: i64) -> bool {
    const DEFAULT_MODE: i32 = 0;
    // SAFETY: the call is the one that a scan starts with, and `is_partial` has a flag for each entry.
    unsafe {
        let looks_up_entries = |key: &pg_sys::ScanKeyData| {
            let (mut entries, mut mode) = (0i32, DEFAULT_MODE);
            let [mut is_partial, mut extra, mut is_null] = [std::ptr::null_mut::<bool>(); 3];
            let collation = Some(*(*index).rd_indcollation.add(key.sk_attno as usize - 1));
            pg_sys::FunctionCall7Coll(
                pg_sys::index_getprocinfo(index, key.sk_attno, pg_sys::GIN_EXTRACTQUERY_PROC as u16),
                collation.filter(|&own| own != pg_sys::InvalidOid).unwrap_or(pg_sys::DEFAULT_COLLATION_OID),
                key.sk_argument,
                (&raw mut entries).into(),
                key.sk_strategy.into(),
                (&raw mut is_partial).into(),
                (&raw mut extra).into(),
                (&raw mut is_null).into(),
                (&raw mut mode).into(),
            );
            mode == DEFAULT_MODE
                && entries <= MOST_ENTRIES
                && (is_partial.is_null() || (0..entries.max(0) as usize).all(|entry| !*is_partial.add(entry)))
        };
        let mut statistics = pg_sys::GinStatsData::default();
        pg_sys::ginGetStats(index, &mut statistics);
        !keys.is_empty() && i64::from(statistics.nPendingPages) < pages && keys.iter().all(looks_up_entries)
    }
}

/// Like `IndexScan::read`.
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
