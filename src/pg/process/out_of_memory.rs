//! Makes running out of memory an ERROR, where Rust would abort and so restart the server.
//!
//! Both raising an error in Rust and catching one in pgrx need memory. So each process keeps a
//! reserve, which it never touches and gives up at that moment. If even that is not enough, the
//! session ends, and the server goes on.

use pgrx::{PgSqlErrorCode, pg_sys};
use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

/// A memory context that is full asks for a block of up to 1 MB, however little is needed.
const RESERVE_BYTES: usize = 3 << 19;

static RESERVE: AtomicPtr<c_void> = AtomicPtr::new(std::ptr::null_mut());

/// What unwinds when an allocation of Rust's has failed.
pub struct Shortage;

pub fn install() {
    ensure_reserve();
    std::alloc::set_alloc_error_hook(|_| {
        // A second unwinding would abort.
        if std::thread::panicking() {
            end_session();
        }
        release_reserve();
        // Unlike a panic, this takes no backtrace.
        std::panic::resume_unwind(Box::new(Shortage))
    });
}

/// Takes the reserve again if it was given up. No work should start while this is false.
#[inline]
pub fn ensure_reserve() -> bool {
    if RESERVE.load(Relaxed).is_null() {
        // SAFETY: any size can be asked for.
        RESERVE.store(unsafe { libc::malloc(RESERVE_BYTES) }, Relaxed);
    }
    !RESERVE.load(Relaxed).is_null()
}

pub(in crate::pg) fn release_reserve() {
    // SAFETY: the pointer is null or came from `malloc`, and nothing else has it.
    unsafe { libc::free(RESERVE.swap(std::ptr::null_mut(), Relaxed)) }
}

pub(in crate::pg) fn end_session() -> ! {
    // SAFETY: FATAL ends the process, and jumps over no frame.
    unsafe { report(pg_sys::FATAL) }
}

/// `Vec::push` for a callback that C code runs outside any guard, where nothing may unwind.
///
/// # Safety
/// As for [`raise`].
#[inline]
pub(in crate::pg) unsafe fn push<T: Copy>(items: &mut Vec<T>, item: T) {
    if items.try_reserve(1).is_err() {
        // SAFETY: the caller's promise.
        unsafe { raise() }
    }
    items.push(item);
}

/// # Safety
/// The frames between this and PostgreSQL have nothing to drop.
pub(in crate::pg) unsafe fn raise() -> ! {
    // SAFETY: the caller's promise.
    unsafe { report(pg_sys::PGERROR) }
}

/// Needs no memory but what PostgreSQL has set aside for errors.
///
/// # Safety
/// `level` is FATAL, or as for [`raise`].
unsafe fn report(level: u32) -> ! {
    const FILE: &CStr = c"out_of_memory.rs";
    // Declared again without pgrx's guard, which would catch the error.
    unsafe extern "C-unwind" {
        fn errstart(level: c_int, domain: *const c_char) -> bool;
        fn errcode(code: c_int) -> c_int;
        fn errmsg(format: *const c_char, ...) -> c_int;
        fn errdetail(format: *const c_char, ...) -> c_int;
        fn errfinish(file: *const c_char, line: c_int, function: *const c_char);
    }
    // SAFETY: what `ereport` expands to, with static strings.
    unsafe {
        errstart(level as c_int, std::ptr::null());
        errcode(PgSqlErrorCode::ERRCODE_OUT_OF_MEMORY as c_int);
        errmsg(c"out of memory".as_ptr());
        errdetail(c"A request failed while tkhist was at work.".as_ptr());
        errfinish(FILE.as_ptr(), line!() as c_int, c"tkhist".as_ptr());
    }
    unreachable!("an error does not return")
}
