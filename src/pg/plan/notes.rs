//! What tkhist notes in a plan.
//!
//! A note is an item in the plan's list of dependencies, for a cache that does not exist. So it is copied
//! with the plan, and the plan cache passes over it.

use super::tree::Plan;
use crate::pg::nodes::list;
use crate::pg::optimizer::query::Root;
use pgrx::pg_sys::{self, PlanInvalItem};

#[derive(Clone, Copy)]
pub enum Note {
    /// tkhist left the estimates to PostgreSQL, because the statement looks cheap.
    StoodAside,
    /// The plan rests on what a probe saw just now.
    RestsOnProbe,
    /// Its statement is saved under a number.
    Saved,
}

impl Note {
    /// The numbers of real caches start at 0.
    fn cache(self) -> i32 {
        i32::from_be_bytes(*b"\xfftkh") + self as i32
    }

    /// # Safety
    /// `items` is a list of `PlanInvalItem`s.
    pub(super) unsafe fn find(self, items: *mut pg_sys::List) -> Option<u32> {
        // SAFETY: the caller's promise.
        unsafe { list::refs::<PlanInvalItem>(items) }
            .find(|item| item.cacheId == self.cache())
            .map(|item| item.hashValue)
    }

    /// # Safety
    /// As for [`Self::find`], and the list lasts no longer than the current memory context.
    unsafe fn add(self, items: *mut *mut pg_sys::List, number: u32) {
        // SAFETY: the caller's promise.
        unsafe {
            let item = pg_sys::palloc(size_of::<PlanInvalItem>()).cast::<PlanInvalItem>();
            item.write(PlanInvalItem {
                type_: pg_sys::NodeTag::T_PlanInvalItem,
                cacheId: self.cache(),
                hashValue: number,
            });
            *items = pg_sys::lappend(*items, item.cast());
        }
    }
}

impl Root<'_> {
    pub fn has_note(self, note: Note) -> bool {
        // SAFETY: the statement's own list.
        unsafe { note.find((*self.info().glob).invalItems) }.is_some()
    }

    pub fn add_note(self, note: Note) {
        if !self.has_note(note) {
            // SAFETY: the statement's own list, in its memory.
            self.memory().run(|| unsafe { note.add(&raw mut (*self.info().glob).invalItems, 0) });
        }
    }
}

impl Plan<'_> {
    pub fn has_note(self, note: Note) -> bool {
        // SAFETY: the plan's own list.
        unsafe { note.find(self.info().invalItems) }.is_some()
    }

    pub fn note_saved(self, number: u32) {
        // SAFETY: the plan's own list, in its memory.
        self.memory().run(|| unsafe { Note::Saved.add(&raw mut (*self.pointer()).invalItems, number) });
    }
}
