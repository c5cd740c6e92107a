//! The statements that are being planned, each with its query levels.
//!
//! Planning nests, through subqueries and functions. A level lasts as long as its statement, since
//! the levels around it ask about its result. A statement ends when its last paths are made. If an
//! error comes first, it ends with its memory context or its transaction, before its address can be
//! that of another.

use super::evidence::{AskSubquery, Limits};
use super::level::Level;
use crate::cache;
use crate::cache::counters::Counter;
use crate::pg::entry::guard::contain_panic;
use crate::pg::optimizer::callbacks;
use crate::pg::optimizer::query::{Root, StatementId};
use crate::reason::Reason;
use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::rc::Rc;

/// `None` after a bug, when the rest of the level is left to PostgreSQL.
type Shared = Rc<RefCell<Option<Level>>>;

struct Statement {
    id: StatementId,
    serial: usize,
    limits: Rc<Limits>,
    levels: Vec<(Root, Shared)>,
    /// The distinct values of the columns of levels' results that were asked for.
    distinct: Vec<((Root, i16), Option<f64>)>,
}

thread_local! {
    /// Not dropped at exit, when shared memory may be gone.
    static STATEMENTS: ManuallyDrop<RefCell<Vec<Statement>>> = const { ManuallyDrop::new(RefCell::new(Vec::new())) };
    static LAST_SERIAL: Cell<usize> = const { Cell::new(0) };
}

pub fn listen() {
    callbacks::on_transaction_end(|| {
        end(|_| true);
        cache::forget_uncommitted();
    });
}

/// `work` must not call PostgreSQL.
fn with_statement<T>(root: Root, work: impl FnOnce(&mut Statement) -> T) -> Option<T> {
    STATEMENTS
        .with(|all| all.try_borrow_mut().ok()?.iter_mut().rfind(|statement| statement.id == root.statement()).map(work))
}

fn find(root: Root) -> Option<Shared> {
    with_statement(root, |statement| {
        statement.levels.iter().rfind(|(own, _)| *own == root).map(|(_, level)| level.clone())
    })?
}

/// Whether tkhist takes part in some level of the statement. It cannot fail, so it needs no guard.
pub fn any_beside(root: Root) -> bool {
    with_statement(root, |_| ()).is_some()
}

pub fn exists(root: Root) -> bool {
    find(root).is_some()
}

/// Runs `work` if tkhist takes part in the level.
pub fn with<T>(root: Root, work: impl FnOnce(&mut Level) -> T) -> Option<T> {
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
    let limits = with_statement(root, |statement| statement.limits.clone()).unwrap_or_else(|| {
        let (serial, limits) = (LAST_SERIAL.replace(LAST_SERIAL.get() + 1), Rc::<Limits>::default());
        callbacks::on_memory_reset(Some(root), |serial| end(|statement| statement.serial == serial), serial);
        let statement = Statement {
            id: root.statement(),
            serial,
            limits: limits.clone(),
            levels: Vec::new(),
            distinct: Vec::new(),
        };
        STATEMENTS.with(|all| all.borrow_mut().push(statement));
        limits
    });
    let level = contain_panic(|| Level::new(root, limits, ask_subquery));
    if level.is_none() {
        Counter::Declined(Reason::Bug).increment();
    }
    with_statement(root, |statement| statement.levels.push((root, Rc::new(RefCell::new(level)))));
}

/// Works out the distinct values of a column of a level's result once for the statement.
pub fn remembered(level: Root, column: i16, count: impl FnOnce() -> Option<f64>) -> Option<f64> {
    let key = (level, column);
    let known = with_statement(level, |statement| {
        statement.distinct.iter().find(|(own, _)| *own == key).map(|&(_, count)| count)
    })?;
    known.unwrap_or_else(|| {
        let count = count();
        with_statement(level, |statement| statement.distinct.push((key, count)));
        count
    })
}

pub fn end_statement(root: Root) {
    end(|statement| statement.id == root.statement());
}

fn end(is_over: impl Fn(&Statement) -> bool) {
    STATEMENTS.with(|all| all.try_borrow_mut().map(|mut all| all.retain(|statement| !is_over(statement))).ok());
}
