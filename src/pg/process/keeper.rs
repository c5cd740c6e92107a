//! Rust values that last as long as one planning, as the planner's own nodes do.

use std::cell::RefCell;
use std::rc::Rc;

/// What it lends is marked `'static`, so that the planning can hold it beside this. Like a pointer
/// to a node, it must not leave that planning, which drops this last.
pub struct Keeper<K, T>(RefCell<Vec<(K, Rc<T>)>>);

impl<K, T> Default for Keeper<K, T> {
    fn default() -> Self {
        Self(RefCell::default())
    }
}

impl<K: PartialEq, T> Keeper<K, T> {
    /// The value that is kept under `key`, or else the one that `make` gives.
    pub fn lend<E>(&self, key: K, make: impl FnOnce() -> Result<T, E>) -> Result<&'static T, E> {
        let known = self.0.borrow().iter().find(|(own, _)| *own == key).map(|(_, value)| Rc::as_ptr(value));
        let value = match known {
            Some(value) => value,
            None => {
                let value = Rc::new(make()?);
                self.0.borrow_mut().push((key, value.clone()));
                Rc::as_ptr(&value)
            }
        };
        // SAFETY: `self` keeps the value, unchanged and where it is, until the planning has ended.
        Ok(unsafe { &*value })
    }
}
