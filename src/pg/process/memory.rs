//! Memory contexts.

use pgrx::pg_sys;
use std::ffi::CStr;
use std::marker::PhantomData;

/// A context that lasts for `'m`. pgrx's `MemCx` can stand only for the current one.
#[derive(Clone, Copy)]
pub struct Context<'m>(pg_sys::MemoryContext, PhantomData<&'m ()>);

impl<'m> Context<'m> {
    /// # Safety
    /// `context` is neither reset nor deleted during `'m`.
    pub unsafe fn new(context: pg_sys::MemoryContext) -> Self {
        Self(context, PhantomData)
    }

    /// Runs `body` with this as the current context.
    #[inline]
    pub fn run<T>(self, body: impl FnOnce() -> T) -> T {
        // SAFETY: the promise of `new`.
        unsafe { in_context(self.0, body) }
    }

    pub fn copy<T: Copy>(self, values: &[T]) -> &'m [T] {
        const { assert!(align_of::<T>() <= pg_sys::MAXIMUM_ALIGNOF as usize) };
        // SAFETY: the allocation has room for the values, and is aligned for them.
        unsafe {
            let start = pg_sys::MemoryContextAlloc(self.0, size_of_val(values)).cast::<T>();
            start.copy_from_nonoverlapping(values.as_ptr(), values.len());
            std::slice::from_raw_parts(start, values.len())
        }
    }
}

/// For what PostgreSQL allocates on tkhist's behalf inside a loop. Only its drop deletes it.
pub struct Scratch(pg_sys::MemoryContext);

impl Scratch {
    pub fn new() -> Self {
        // SAFETY: the parent is never deleted.
        Self(unsafe { new_context(pg_sys::TopMemoryContext, c"tkhist scratch") })
    }

    /// For a few kilobytes that are kept for long.
    pub fn small(name: &'static CStr) -> Self {
        let [least, first, most] =
            [pg_sys::ALLOCSET_SMALL_MINSIZE, pg_sys::ALLOCSET_SMALL_INITSIZE, 2 * pg_sys::ALLOCSET_SMALL_INITSIZE]
                .map(|bytes| bytes as usize);
        // SAFETY: the name is static, and the parent is never deleted.
        Self(unsafe {
            pg_sys::AllocSetContextCreateInternal(pg_sys::TopMemoryContext, name.as_ptr(), least, first, most)
        })
    }

    pub fn context(&self) -> Context<'_> {
        Context(self.0, PhantomData)
    }

    /// Runs `body` with this as the current context.
    #[inline]
    pub fn run<T>(&self, body: impl FnOnce() -> T) -> T {
        // SAFETY: the context lives as long as `self`.
        unsafe { in_context(self.0, body) }
    }

    /// What it has taken from the system, without the contexts beneath it.
    #[inline]
    pub fn bytes(&self) -> usize {
        // SAFETY: the context lives as long as `self`.
        unsafe { (*self.0).mem_allocated }
    }

    pub fn clear(&mut self) {
        // SAFETY: whatever points into it borrows it.
        unsafe { self.reset() }
    }

    /// # Safety
    /// Nothing allocated in the context is used afterwards.
    pub unsafe fn reset(&self) {
        // SAFETY: the caller's promise.
        unsafe { pg_sys::MemoryContextReset(self.0) }
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // SAFETY: `run` has restored the earlier context.
        unsafe { pg_sys::MemoryContextDelete(self.0) }
    }
}

/// # Safety
/// `parent` is a valid context.
pub(in crate::pg) unsafe fn new_context(parent: pg_sys::MemoryContext, name: &'static CStr) -> pg_sys::MemoryContext {
    let [least, first, most] =
        [pg_sys::ALLOCSET_DEFAULT_MINSIZE, pg_sys::ALLOCSET_DEFAULT_INITSIZE, pg_sys::ALLOCSET_DEFAULT_MAXSIZE]
            .map(|bytes| bytes as usize);
    // SAFETY: the caller's promise, and a static name.
    unsafe { pg_sys::AllocSetContextCreateInternal(parent, name.as_ptr(), least, first, most) }
}

/// # Safety
/// `context` outlives the call.
#[inline]
pub unsafe fn in_context<T>(context: pg_sys::MemoryContext, body: impl FnOnce() -> T) -> T {
    struct Restore(pg_sys::MemoryContext);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: the context was current when the call began.
            unsafe { pg_sys::CurrentMemoryContext = self.0 }
        }
    }
    // SAFETY: the caller's promise.
    let _restore = unsafe { Restore(std::ptr::replace(&raw mut pg_sys::CurrentMemoryContext, context)) };
    body()
}
