//! Named pieces of shared memory, each with a lightweight lock.

use parking_lot::Mutex;
use pgrx::{pg_guard, pg_sys};
use std::ffi::CStr;
use std::sync::atomic::{AtomicI64, AtomicPtr, Ordering::Relaxed, Ordering::SeqCst};

pub(super) struct Segment {
    name: &'static CStr,
    base: AtomicPtr<u8>,
    lock: AtomicPtr<pg_sys::LWLock>,
}

#[derive(Clone, Copy)]
struct Request {
    segment: &'static Segment,
    bytes: usize,
    zeroed_bytes: usize,
}

static REQUESTS: Mutex<Vec<Request>> = Mutex::new(Vec::new());
static mut EARLIER_REQUEST_HOOK: pg_sys::shmem_request_hook_type = None;
static mut EARLIER_STARTUP_HOOK: pg_sys::shmem_startup_hook_type = None;

impl Segment {
    pub const fn new(name: &'static CStr) -> Self {
        Self { name, base: AtomicPtr::new(std::ptr::null_mut()), lock: AtomicPtr::new(std::ptr::null_mut()) }
    }

    /// Asks for memory while the library is preloaded. Its first `zeroed_bytes` start as zeros,
    /// also after a crash; the rest is not touched, and so costs nothing until it is used.
    pub fn request(&'static self, bytes: usize, zeroed_bytes: usize) {
        let mut requests = REQUESTS.lock();
        // PostgreSQL would give both the same memory.
        assert!(requests.iter().all(|request| request.segment.name != self.name), "each segment has its name");
        assert!(zeroed_bytes <= bytes, "the zeros are within the segment");
        if requests.is_empty() {
            // SAFETY: the postmaster has one thread.
            unsafe {
                EARLIER_REQUEST_HOOK = std::ptr::replace(&raw mut pg_sys::shmem_request_hook, Some(on_request));
                EARLIER_STARTUP_HOOK = std::ptr::replace(&raw mut pg_sys::shmem_startup_hook, Some(on_startup));
            }
        }
        requests.push(Request { segment: self, bytes, zeroed_bytes });
    }

    /// The memory, aligned to a cache line. `None` unless the library was preloaded.
    pub fn base(&self) -> Option<*mut u8> {
        Some(self.base.load(Relaxed)).filter(|base| !base.is_null())
    }

    pub fn lock_shared(&self) -> Locked {
        self.acquire(pg_sys::LWLockMode::LW_SHARED)
    }

    pub fn lock_exclusive(&self) -> Locked {
        self.acquire(pg_sys::LWLockMode::LW_EXCLUSIVE)
    }

    fn acquire(&self, mode: pg_sys::LWLockMode::Type) -> Locked {
        let lock = self.lock.load(Relaxed);
        assert!(!lock.is_null(), "shared memory exists");
        // SAFETY: the lock was set up with the segment.
        unsafe { pg_sys::LWLockAcquire(lock, mode) };
        Locked(lock)
    }
}

/// Call nothing that can raise an error while holding this.
pub(super) struct Locked(*mut pg_sys::LWLock);

impl Drop for Locked {
    fn drop(&mut self) {
        // SAFETY: this process holds the lock. An error resets the count, and its abort releases.
        unsafe {
            if pg_sys::InterruptHoldoffCount > 0 {
                pg_sys::LWLockRelease(self.0);
            }
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn on_request() {
    // SAFETY: these calls are allowed in this hook, and the names are static.
    unsafe {
        if let Some(earlier) = EARLIER_REQUEST_HOOK {
            pg_sys::ffi::pg_guard_ffi_boundary(|| earlier());
        }
        for request in REQUESTS.lock().iter() {
            pg_sys::RequestAddinShmemSpace(request.bytes);
            pg_sys::RequestNamedLWLockTranche(request.segment.name.as_ptr(), 1);
        }
    }
}

/// Runs in the postmaster, at start and again after every crash.
#[pg_guard]
unsafe extern "C-unwind" fn on_startup() {
    // SAFETY: the space and the locks were requested above, and no backend exists yet.
    unsafe {
        if let Some(earlier) = EARLIER_STARTUP_HOOK {
            pg_sys::ffi::pg_guard_ffi_boundary(|| earlier());
        }
        for &Request { segment, bytes, zeroed_bytes } in REQUESTS.lock().iter() {
            let mut found = false;
            let base = pg_sys::ShmemInitStruct(segment.name.as_ptr(), bytes, &mut found).cast::<u8>();
            if !found {
                base.write_bytes(0, zeroed_bytes);
            }
            segment.base.store(base, Relaxed);
            segment.lock.store(pg_sys::GetNamedLWLockTranche(segment.name.as_ptr()).cast(), Relaxed);
        }
    }
}

/// `N` integers that all processes share, and that start as zeros. Without the preload, each
/// process has its own.
pub struct Integers<const N: usize> {
    segment: Segment,
    private: [AtomicI64; N],
}

impl<const N: usize> Integers<N> {
    pub const fn new(name: &'static CStr) -> Self {
        Self { segment: Segment::new(name), private: [const { AtomicI64::new(0) }; N] }
    }

    pub fn request(&'static self) {
        self.segment.request(size_of::<[AtomicI64; N]>(), size_of::<[AtomicI64; N]>());
    }

    pub fn is_shared(&self) -> bool {
        self.segment.base().is_some()
    }

    pub fn all(&self) -> &[AtomicI64; N] {
        // SAFETY: the segment was requested for these atomics, and nothing else reaches it.
        self.segment.base().map_or(&self.private, |base| unsafe { &*base.cast() })
    }
}

/// Lets any process wake the one that listens.
pub struct Bell(Integers<1>);

impl Bell {
    pub const fn new(name: &'static CStr) -> Self {
        Self(Integers::new(name))
    }

    pub fn request(&'static self) {
        self.0.request();
    }

    pub fn listen(&self) {
        // SAFETY: reads the process's own state.
        self.0.all()[0].store(unsafe { pg_sys::MyLatch } as i64, SeqCst);
    }

    pub fn has_listener(&self) -> bool {
        self.0.all()[0].load(SeqCst) != 0
    }

    pub fn ring(&self) {
        if self.has_listener() {
            // SAFETY: a process's latch is in shared memory for good. If the listener has ended,
            // whoever has its place wakes for nothing.
            unsafe { pg_sys::SetLatch(self.0.all()[0].load(SeqCst) as *mut pg_sys::Latch) };
        }
    }
}
