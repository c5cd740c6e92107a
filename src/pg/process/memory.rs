//! A memory context for what PostgreSQL allocates on tkhist's behalf inside a loop.

use pgrx::pg_sys;

/// A child of the current context, deleted on drop.
pub struct Scratch(pg_sys::MemoryContext);

impl Scratch {
    pub fn new() -> Self {
        // SAFETY: the name is static, and the sizes are PostgreSQL's defaults.
        Self(unsafe {
            pg_sys::AllocSetContextCreateInternal(
                pg_sys::CurrentMemoryContext,
                c"tkhist scratch".as_ptr(),
                pg_sys::ALLOCSET_DEFAULT_MINSIZE as usize,
                pg_sys::ALLOCSET_DEFAULT_INITSIZE as usize,
                pg_sys::ALLOCSET_DEFAULT_MAXSIZE as usize,
            )
        })
    }

    /// Runs `body` with this as the current context.
    #[inline]
    pub fn run<T>(&self, body: impl FnOnce() -> T) -> T {
        // SAFETY: the context lives as long as `self`.
        unsafe { in_context(self.0, body) }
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
        // SAFETY: `run` has restored the earlier context, and Rust unwinds before PostgreSQL
        // aborts, so the parent still exists.
        unsafe { pg_sys::MemoryContextDelete(self.0) }
    }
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
