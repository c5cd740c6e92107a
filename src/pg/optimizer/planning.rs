//! Rust values that last as long as the planning of one statement, from hook to hook.
//!
//! A planning ends when its last paths are made. If an error comes first, it ends with its memory
//! context or its transaction, before its address can be that of another.

use super::callbacks;
use super::query::{Root, StatementId};
use crate::pg::process::events;
use std::any::Any;
use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::rc::Rc;

/// Names a type that holds handles, for whichever planning they are of.
pub trait State: 'static {
    type Of<'p>: Default + 'p;
}

struct Held<'p, S: State>(S::Of<'p>);

struct Planning {
    statement: StatementId,
    serial: usize,
    /// A `Held`, without its lifetime. It may borrow from `kept`, and so is dropped first.
    state: Option<Rc<dyn Any>>,
    kept: Vec<Rc<dyn Any>>,
}

thread_local! {
    /// Not dropped at exit, when shared memory may be gone.
    static PLANNINGS: ManuallyDrop<RefCell<Vec<Planning>>> = const { ManuallyDrop::new(RefCell::new(Vec::new())) };
    static LAST_SERIAL: Cell<usize> = const { Cell::new(0) };
}

impl<'p> Root<'p> {
    /// Whether anything is kept for this level's statement. It cannot fail, so it needs no guard.
    pub fn has_state(self) -> bool {
        self.with_planning(|_| ()).is_some()
    }

    /// Gives the statement its state, unless it has one.
    pub fn start_state<S: State>(self) {
        if self.with_started(|planning| planning.state.is_none()) {
            let state = Rc::into_raw(Rc::new(Held::<'p, S>(Default::default())));
            // SAFETY: only the lifetime changes, and `with_state` gives it back.
            let state: Rc<dyn Any> = unsafe { Rc::from_raw(state.cast::<Held<'static, S>>()) };
            self.with_started(|planning| planning.state = Some(state));
        }
    }

    pub fn with_state<S: State, T>(self, work: impl FnOnce(&S::Of<'p>) -> T) -> Option<T> {
        let state = self.with_planning(|planning| planning.state.clone())??;
        let held = std::ptr::from_ref(state.downcast_ref::<Held<'static, S>>()?);
        // SAFETY: all that the state borrows came from a `Root` of this planning, which is not over.
        Some(work(&unsafe { &*held.cast::<Held<'p, S>>() }.0))
    }

    /// Keeps the value where it is until the planning ends.
    pub fn keep<T: 'static>(self, value: T) -> &'p T {
        let value = Rc::new(value);
        let pointer = Rc::as_ptr(&value);
        self.with_started(|planning| planning.kept.push(value));
        // SAFETY: the planning has the value, and ends only once no handle of it is left.
        unsafe { &*pointer }
    }

    fn with_planning<T>(self, work: impl FnOnce(&mut Planning) -> T) -> Option<T> {
        let is_this = |planning: &&mut Planning| planning.statement == self.statement();
        PLANNINGS.with(|all| all.try_borrow_mut().ok()?.iter_mut().rfind(is_this).map(work))
    }

    fn with_started<T>(self, work: impl FnOnce(&mut Planning) -> T) -> T {
        if !self.has_state() {
            let serial = LAST_SERIAL.replace(LAST_SERIAL.get() + 1);
            self.memory().run(|| callbacks::on_memory_reset(|serial| end(|other| other.serial == serial), serial));
            let planning = Planning { statement: self.statement(), serial, state: None, kept: Vec::new() };
            PLANNINGS.with(|all| all.borrow_mut().push(planning));
        }
        self.with_planning(work).expect("the planning was just started")
    }
}

pub(super) fn listen() {
    events::on_transaction(|event| {
        if events::ends_transaction(event) {
            end(|_| true);
        }
    });
}

/// # Safety
/// Nothing that the statement's planning has lent is in use.
pub(super) unsafe fn finish(statement: StatementId) {
    end(|planning| planning.statement == statement);
}

fn end(is_over: impl Fn(&Planning) -> bool) {
    PLANNINGS.with(|all| all.try_borrow_mut().map(|mut all| all.retain(|planning| !is_over(planning))).ok());
}
