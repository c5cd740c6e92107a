//! The statements that this backend has saved, by the numbers that their plans carry.
//!
//! Nothing tells when a plan is dropped before its first execution, so the registry has a limit too.

use super::cached::Watched;
use hashbrown::HashMap;
use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::rc::Rc;

/// Beyond this, the statements that ran longest ago are forgotten, and their plans run unchecked.
const MOST_BYTES: usize = 32 << 20;

#[derive(Default)]
struct Registry {
    /// Each with the clock's reading at its last use.
    all: HashMap<u32, (Rc<Watched>, u64)>,
    bytes: usize,
    clock: u64,
    last_number: u32,
}

thread_local! {
    /// Not dropped at exit, when memory contexts may be gone.
    static REGISTRY: ManuallyDrop<RefCell<Registry>> = ManuallyDrop::default();
}

fn with<T>(work: impl FnOnce(&mut Registry) -> T) -> T {
    REGISTRY.with(|registry| work(&mut registry.borrow_mut()))
}

/// Returns its number. `None` if it is too large, or if the numbers are used up: a plan that found
/// another statement under its number would run that one.
pub fn add(watched: Watched) -> Option<u32> {
    with(|registry| {
        let number = registry.last_number.checked_add(1).filter(|_| watched.bytes() <= MOST_BYTES / 8)?;
        while registry.bytes + watched.bytes() > MOST_BYTES {
            let (&oldest, _) = registry.all.iter().min_by_key(|(_, (_, used_at))| used_at)?;
            registry.remove(oldest);
        }
        (registry.last_number, registry.clock) = (number, registry.clock + 1);
        let bytes = watched.bytes();
        registry.all.insert(number, (Rc::new(watched), registry.clock));
        registry.bytes += bytes;
        Some(number)
    })
}

pub fn get(number: u32) -> Option<Rc<Watched>> {
    with(|registry| {
        registry.clock += 1;
        let (watched, used_at) = registry.all.get_mut(&number)?;
        *used_at = registry.clock;
        Some(watched.clone())
    })
}

pub fn remove(number: u32) {
    with(|registry| registry.remove(number));
}

impl Registry {
    fn remove(&mut self, number: u32) {
        self.bytes -= self.all.remove(&number).map_or(0, |(watched, _)| watched.bytes());
    }
}
