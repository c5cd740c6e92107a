//! The query levels that are being planned, each with its [`Planning`].
//!
//! Planning nests, through subqueries and functions. A level ends when its last paths are made.
//! If an error comes first, it ends with its memory context or its transaction, before its
//! address can be that of another query.

use super::Planning;
use super::trace;
use crate::cache;
use crate::cache::counters::Counter;
use crate::pg::optimizer::query::Root;
use crate::pg::xact::subtransaction::contain_panic;
use crate::reason::Reason;
use pgrx::{pg_guard, pg_sys};
use std::cell::{Cell, RefCell};
use std::ffi::c_void;
use std::mem::ManuallyDrop;
use std::rc::Rc;

struct OpenLevel {
    root: Root,
    /// Shared by all levels of one statement.
    statement: *mut pg_sys::PlannerGlobal,
    serial: usize,
    /// `None` after a bug, when the rest of the level is left to PostgreSQL.
    planning: Rc<RefCell<Option<Planning>>>,
}

thread_local! {
    /// Not dropped at exit, when shared memory may be gone.
    static LEVELS: ManuallyDrop<RefCell<Vec<OpenLevel>>> = const { ManuallyDrop::new(RefCell::new(Vec::new())) };
    static LAST_SERIAL: Cell<usize> = const { Cell::new(0) };
}

pub fn listen() {
    #[pg_guard]
    unsafe extern "C-unwind" fn on_transaction(event: pg_sys::XactEvent::Type, _argument: *mut c_void) {
        use pg_sys::XactEvent::*;
        if !matches!(event, XACT_EVENT_PRE_COMMIT | XACT_EVENT_PARALLEL_PRE_COMMIT | XACT_EVENT_PRE_PREPARE) {
            end(|_| true);
            cache::forget_uncommitted();
        }
    }
    // SAFETY: registers a callback that lives as long as the process.
    unsafe { pg_sys::RegisterXactCallback(Some(on_transaction), std::ptr::null_mut()) };
}

fn find(root: Root) -> Option<Rc<RefCell<Option<Planning>>>> {
    LEVELS.with(|levels| levels.borrow().iter().rfind(|level| level.root == root).map(|level| level.planning.clone()))
}

/// Whether any level has a planning. It cannot fail, so it needs no guard.
pub fn any() -> bool {
    LEVELS.with(|levels| levels.try_borrow().is_ok_and(|levels| !levels.is_empty()))
}

pub fn exists(root: Root) -> bool {
    find(root).is_some()
}

/// Runs `work` if the level has a planning.
pub fn with<T>(root: Root, work: impl FnOnce(&mut Planning) -> T) -> Option<T> {
    let shared = find(root)?;
    let mut slot = shared.try_borrow_mut().ok()?;
    let planning = slot.as_mut()?;
    contain_panic(|| work(planning)).or_else(|| {
        *slot = None;
        Counter::Declined(Reason::Bug).increment();
        None
    })
}

/// Like [`with`], but first makes the planning if there is none.
pub fn with_started(root: Root, work: impl FnOnce(&mut Planning)) {
    if !exists(root) {
        let planning = contain_panic(|| Planning::new(root));
        if planning.is_none() {
            Counter::Declined(Reason::Bug).increment();
        }
        let serial = LAST_SERIAL.replace(LAST_SERIAL.get() + 1);
        end_with_context(root, serial);
        let level = OpenLevel { root, statement: root.info().glob, serial, planning: Rc::new(RefCell::new(planning)) };
        LEVELS.with(|levels| levels.borrow_mut().push(level));
    }
    with(root, work);
}

/// Ends the level; for the top level, also those that have no last paths, such as `min()`'s.
pub fn finish(root: Root) {
    with(root, trace::finish);
    let is_top = root.info().parent_root.is_null();
    end(|level| level.root == root || is_top && level.statement == root.info().glob);
}

fn end(is_over: impl Fn(&OpenLevel) -> bool) {
    LEVELS.with(|levels| levels.try_borrow_mut().map(|mut levels| levels.retain(|level| !is_over(level))).ok());
}

fn end_with_context(root: Root, serial: usize) {
    #[pg_guard]
    unsafe extern "C-unwind" fn on_reset(serial: *mut c_void) {
        end(|level| level.serial == serial as usize);
    }
    // SAFETY: the callback lies in the context that it is registered with, as it must.
    unsafe {
        let context = root.info().planner_cxt;
        let callback = pg_sys::MemoryContextAllocZero(context, size_of::<pg_sys::MemoryContextCallback>())
            .cast::<pg_sys::MemoryContextCallback>();
        (*callback).func = Some(on_reset);
        (*callback).arg = serial as *mut c_void;
        pg_sys::MemoryContextRegisterResetCallback(context, callback);
    }
}
