//! The levels of a statement that is being planned.
//!
//! A level lasts as long as its statement, since the levels around it ask about its result.

use super::host::{Limits, Server, Sources};
use super::trace;
use crate::cache::counters::Counter;
use crate::pg::entry::guard::contain_panic;
use crate::pg::optimizer::planning::State;
use crate::pg::optimizer::query::{Rel, Root};
use crate::store::Address;
use bumpalo::Bump;
use std::cell::{OnceCell, RefCell};
use std::rc::Rc;
use tkhist_core::estimate::MAX_RELATIONS;
use tkhist_estimate::host::Host;
use tkhist_estimate::query::LevelId;
use tkhist_estimate::recording::Recorder;
use tkhist_estimate::{Level, Reason, Shared};

use super::apply::Applying;

/// What the estimator takes as a level: all relations of a `PlannerInfo`, or `only` one of them, such as a branch of a UNION ALL.
#[derive(Clone, Copy, PartialEq)]
pub struct Scope<'p> {
    pub root: Root<'p>,
    pub only: Option<Rel<'p>>,
}

impl<'p> Scope<'p> {
    pub fn of(root: Root<'p>) -> Self {
        Self { root, only: None }
    }

    pub fn rels(self) -> Vec<Rel<'p>> {
        self.only.map_or_else(|| self.root.base_rels().collect(), |only| vec![only])
    }

    pub fn has_too_many_rels(self) -> bool {
        self.only.is_none() && self.root.base_rels().nth(MAX_RELATIONS).is_some()
    }
}

/// A level of the estimator, with its host.
pub struct Estimator<'p> {
    pub id: LevelId,
    pub server: Rc<Server<'p>>,
    pub level: Shared<'p>,
}

/// `None` after a bug, when the rest of the level is left to PostgreSQL.
type Started<'p> = Rc<RefCell<Option<Applying<'p>>>>;

#[derive(Default)]
struct Statement<'p> {
    limits: Rc<Limits>,
    arena: OnceCell<&'p Bump>,
    /// By `LevelId`. An estimator is made when it is first asked for.
    scopes: RefCell<Vec<(Scope<'p>, Option<Rc<Estimator<'p>>>)>>,
    sources: RefCell<Vec<Rc<Sources<'p>>>>,
    addresses: RefCell<Vec<Address>>,
    /// The levels whose estimates are given to the planner.
    started: RefCell<Vec<(Root<'p>, Started<'p>)>>,
}

impl State for Statement<'static> {
    type Of<'p> = Statement<'p>;
}

fn with_statement<'p, T>(root: Root<'p>, work: impl FnOnce(&Statement<'p>) -> T) -> Option<T> {
    root.with_state::<Statement<'static>, T>(work)
}

fn position_for<T>(all: &RefCell<Vec<T>>, is_it: impl Fn(&T) -> bool, new: impl FnOnce() -> T) -> usize {
    let mut all = all.borrow_mut();
    all.iter().position(is_it).unwrap_or_else(|| {
        all.push(new());
        all.len() - 1
    })
}

pub fn id(scope: Scope) -> LevelId {
    LevelId(
        with_statement(scope.root, |statement| {
            position_for(&statement.scopes, |known| known.0 == scope, || (scope, None))
        })
        .unwrap_or(0),
    )
}

/// A small number that stands for a blob throughout the statement.
pub fn number_for(root: Root, address: Address) -> usize {
    with_statement(root, |statement| position_for(&statement.addresses, |&known| known == address, || address))
        .unwrap_or(0)
}

pub fn sources(root: Root<'_>) -> Option<Rc<Sources<'_>>> {
    with_statement(root, |statement| {
        let new = || Rc::new(Sources::new(root, statement.limits.clone()));
        let position = position_for(&statement.sources, |known| known.root == root, new);
        statement.sources.borrow()[position].clone()
    })
}

/// `root` is any level of the statement. `None` if the level has no relations, or too many.
pub fn estimator(root: Root<'_>, id: LevelId) -> Option<Rc<Estimator<'_>>> {
    with_statement(root, |statement| {
        let (scope, known) = statement.scopes.borrow()[id.0].clone();
        let is_union = || {
            scope.root.shape().has_set_operation
                && !scope.root.shape().has_recursion
                && !scope.root.set_operands().is_empty()
        };
        if known.is_some()
            || !scope.root.has_rels()
            || scope.has_too_many_rels()
            || scope.rels().is_empty() && !is_union()
        {
            return known;
        }
        pgrx::pg_sys::check_for_interrupts!();
        crate::pg::process::server::check_stack_depth();
        let server = Rc::new(Server::new(scope, sources(scope.root)?));
        let host: Rc<dyn Host> = match trace::recording(root) {
            Some(recording) => Rc::new(Recorder { host: server.clone(), level: id, recording }),
            None => server.clone(),
        };
        let level = Level::new(host, statement.arena.get_or_init(|| root.keep(Bump::new())));
        let estimator = Rc::new(Estimator { id, server, level: Rc::new(RefCell::new(level)) });
        statement.scopes.borrow_mut()[id.0].1 = Some(estimator.clone());
        Some(estimator)
    })?
}

fn find(root: Root<'_>) -> Option<Started<'_>> {
    with_statement(root, |statement| {
        statement.started.borrow().iter().rfind(|(known, _)| *known == root).map(|(_, level)| level.clone())
    })?
}

pub fn is_started(root: Root) -> bool {
    find(root).is_some()
}

/// Runs `work` if tkhist takes part in the level.
pub fn with<'p, T>(root: Root<'p>, work: impl FnOnce(&mut Applying<'p>) -> T) -> Option<T> {
    let started = find(root)?;
    let mut slot = started.try_borrow_mut().ok()?;
    let level = slot.as_mut()?;
    contain_panic(|| work(level)).or_else(|| {
        *slot = None;
        Counter::Declined(Reason::Bug).increment();
        None
    })
}

pub fn start(root: Root) {
    root.start_state::<Statement<'static>>();
    let level = contain_panic(|| Applying::new(root));
    if level.is_none() {
        Counter::Declined(Reason::Bug).increment();
    }
    with_statement(root, |statement| statement.started.borrow_mut().push((root, Rc::new(RefCell::new(level)))));
}
