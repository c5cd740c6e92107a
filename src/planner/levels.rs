//! The query levels of a statement that is being planned.
//!
//! A level lasts as long as its statement, since the levels around it ask about its result.

use super::evidence::{AskSubquery, Limits};
use super::level::Level;
use crate::cache::counters::Counter;
use crate::pg::entry::guard::contain_panic;
use crate::pg::optimizer::planning::State;
use crate::pg::optimizer::query::{LevelId, Root};
use crate::reason::Reason;
use std::cell::RefCell;
use std::rc::Rc;

/// `None` after a bug, when the rest of the level is left to PostgreSQL.
type Shared<'p> = Rc<RefCell<Option<Level<'p>>>>;

#[derive(Default)]
struct Statement<'p> {
    limits: Rc<Limits>,
    levels: RefCell<Vec<(LevelId, Shared<'p>)>>,
    /// The distinct values of the columns of levels' results that were asked for.
    distinct: RefCell<Vec<(LevelId, i16, Option<f64>)>>,
}

impl State for Statement<'static> {
    type Of<'p> = Statement<'p>;
}

fn with_statement<'p, T>(root: Root<'p>, work: impl FnOnce(&Statement<'p>) -> T) -> Option<T> {
    root.with_state::<Statement<'static>, T>(work)
}

fn find(root: Root<'_>) -> Option<Shared<'_>> {
    with_statement(root, |statement| {
        statement.levels.borrow().iter().rfind(|(id, _)| *id == root.id()).map(|(_, level)| level.clone())
    })?
}

pub fn exists(root: Root) -> bool {
    find(root).is_some()
}

/// Runs `work` if tkhist takes part in the level.
pub fn with<'p, T>(root: Root<'p>, work: impl FnOnce(&mut Level<'p>) -> T) -> Option<T> {
    let shared = find(root)?;
    let mut slot = shared.try_borrow_mut().ok()?;
    let level = slot.as_mut()?;
    contain_panic(|| work(level)).or_else(|| {
        *slot = None;
        Counter::Declined(Reason::Bug).increment();
        None
    })
}

pub fn start(root: Root, ask_subquery: AskSubquery) {
    root.start_state::<Statement<'static>>();
    with_statement(root, |statement| {
        let level = contain_panic(|| Level::new(root, statement.limits.clone(), ask_subquery));
        if level.is_none() {
            Counter::Declined(Reason::Bug).increment();
        }
        statement.levels.borrow_mut().push((root.id(), Rc::new(RefCell::new(level))));
    });
}

/// Works out the distinct values of a column of a level's result once for the statement.
pub fn remembered(level: Root, column: i16, count: impl FnOnce() -> Option<f64>) -> Option<f64> {
    with_statement(level, |statement| {
        let known =
            statement.distinct.borrow().iter().copied().find(|known| (known.0, known.1) == (level.id(), column));
        known.map(|(.., count)| count).unwrap_or_else(|| {
            let count = count();
            statement.distinct.borrow_mut().push((level.id(), column, count));
            count
        })
    })?
}
