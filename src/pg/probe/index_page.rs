//! A page of an index, locked for reading.

use pgrx::pg_sys::{self, IndexTuple};

pub struct Page {
    buffer: pg_sys::Buffer,
    pub start: pg_sys::Page,
}

impl Page {
    /// # Safety
    /// `index` is an open index.
    pub unsafe fn read(index: pg_sys::Relation, block: u32) -> Self {
        // SAFETY: the caller's promise.
        unsafe {
            pg_sys::check_for_interrupts!();
            let buffer = pg_sys::ReadBuffer(index, block);
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
            Self { buffer, start: pg_sys::BufferGetPage(buffer) }
        }
    }

    /// # Safety
    /// The pages of this kind of index end with a `T`, for which any bytes are valid.
    pub unsafe fn trailer<T>(&self) -> T {
        // SAFETY: the caller's promise.
        unsafe { self.start.add(pg_sys::BLCKSZ as usize - size_of::<T>()).cast::<T>().read() }
    }

    /// # Safety
    /// Its items are index tuples.
    pub unsafe fn tuples(&self) -> Vec<IndexTuple> {
        // SAFETY: the caller's promise.
        unsafe {
            let tuple = |offset| pg_sys::PageGetItem(self.start, pg_sys::PageGetItemId(self.start, offset)).cast();
            (1..=pg_sys::PageGetMaxOffsetNumber(self.start)).map(tuple).collect()
        }
    }
}

impl Drop for Page {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: the lock and the pin are this value's. After an error, whoever catches it releases them.
            unsafe { pg_sys::UnlockReleaseBuffer(self.buffer) };
        }
    }
}
