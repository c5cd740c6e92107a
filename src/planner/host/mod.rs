//! Answers the estimator's questions from PostgreSQL's statistics, by running `filters` on stored values, and by `probes`.

pub mod clock;
mod filters;
pub mod functions;
mod indexes;
pub mod probes;
mod questions;
mod stake;
mod statistics;

use super::levels::{self, Scope};
use super::translate::tables::Table;
use crate::cache::in_use::StateInUse;
use crate::cache::lookup;
use crate::pg::optimizer::expression::Expression;
use crate::pg::optimizer::query::{Equality, Rel, Root};
use clock::Clock;
use probes::{Budget, Prober, Usage};
use stake::Stake;
use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;
use tkhist_core::bits::ones;
use tkhist_core::synopsis::{self, Domain};
use tkhist_estimate::host::Host;
use tkhist_estimate::query::{ExpressionId, LevelId, Set};
use tkhist_estimate::{Reason, Shared};

/// What the levels of one statement share, so that many sub-selects do not multiply the limits.
#[derive(Default)]
pub struct Limits {
    pub clock: Clock,
    pub budget: Budget,
    pub is_generic: OnceCell<bool>,
    /// While PostgreSQL is asked what it would estimate without tkhist.
    pub is_unaided: Cell<bool>,
}

/// Where the evidence about one `PlannerInfo`'s relations comes from.
pub struct Sources<'p> {
    pub root: Root<'p>,
    pub limits: Rc<Limits>,
    pub stake: Rc<Stake<'p>>,
    pub prober: Prober<'p>,
    pub in_use: StateInUse<'p>,
}

impl<'p> Sources<'p> {
    pub fn new(root: Root<'p>, limits: Rc<Limits>) -> Self {
        let stake = Rc::new(Stake::new(root));
        Self {
            root,
            prober: Prober::new(root, limits.clone(), stake.clone()),
            limits,
            stake,
            in_use: StateInUse::new(root),
        }
    }
}

/// The host of one level.
pub struct Server<'p> {
    pub root: Root<'p>,
    pub scope: Scope<'p>,
    pub sources: Rc<Sources<'p>>,
    /// By the estimator's numbers. A set operation has none.
    pub rels: Vec<Rel<'p>>,
    pub tables: Vec<Result<Table<'p>, Reason>>,
    pub equalities: Vec<Equality<'p>>,
    /// By range table index.
    sets: Vec<Set>,
    expressions: RefCell<Vec<Expression<'p>>>,
    /// What probes have used for each set of relations.
    usage: RefCell<Vec<(Set, Usage)>>,
}

impl<'p> Server<'p> {
    pub fn new(scope: Scope<'p>, sources: Rc<Sources<'p>>) -> Self {
        let (root, rels) = (scope.root, scope.rels());
        let mut sets = vec![0; root.range_table_size()];
        rels.iter().enumerate().for_each(|(number, rel)| sets[rel.index()] = 1 << number);
        let table = |rel: &Rel<'p>| root.table(*rel).filter(|_| !rel.is_empty());
        let mut addresses = lookup::addresses(&rels.iter().filter_map(table).collect::<Vec<_>>()).into_iter();
        let open = |rel: &Rel<'p>| {
            Table::open(&sources, *rel, table(rel).and_then(|_| addresses.next()).ok_or(Reason::NoState)??)
        };
        let tables = rels.iter().map(open).collect();
        let equalities = if rels.len() > 1 { root.equalities() } else { Vec::new() };
        Self {
            root,
            scope,
            sources,
            rels,
            tables,
            equalities,
            sets,
            expressions: RefCell::default(),
            usage: RefCell::default(),
        }
    }

    pub fn set_of(&self, rel: Rel<'_>) -> Set {
        self.set_of_indexes(rel.members())
    }

    pub fn set_of_indexes(&self, indexes: impl IntoIterator<Item = usize>) -> Set {
        indexes.into_iter().fold(0, |set, index| set | self.sets.get(index).unwrap_or(&0))
    }

    /// The estimator's number for a range table index.
    pub fn number_of(&self, index: usize) -> Option<usize> {
        ones(*self.sets.get(index)?).next()
    }

    fn rels_of(&self, set: Set) -> Vec<Rel<'p>> {
        ones(set).map(|number| self.rels[number]).collect()
    }

    pub fn id(&self, expression: Expression<'p>) -> ExpressionId {
        let mut all = self.expressions.borrow_mut();
        ExpressionId(all.iter().rposition(|&known| known == expression).unwrap_or_else(|| {
            all.push(expression);
            all.len() - 1
        }))
    }

    pub fn expression(&self, id: ExpressionId) -> Expression<'p> {
        self.expressions.borrow()[id.0]
    }

    fn expressions(&self, ids: &[ExpressionId]) -> Vec<Expression<'p>> {
        ids.iter().map(|&id| self.expression(id)).collect()
    }

    fn opened(&self, relation: usize) -> &Table<'p> {
        self.tables[relation].as_ref().expect("the estimator was told that it is a table with state")
    }

    /// Credits the probes made so far to a set.
    fn credit<T>(&self, set: Set, found: T) -> T {
        self.usage.borrow_mut().push((set, self.sources.prober.take_usage()));
        found
    }

    pub fn usage(&self, set: Set) -> Usage {
        self.usage
            .borrow()
            .iter()
            .filter(|(probed, _)| *probed == set)
            .fold(Usage::default(), |all, &(_, one)| all + one)
    }
}

impl<'p> Host<'p> for Server<'p> {
    fn table(&self, relation: usize) -> synopsis::Table<'p> {
        self.opened(relation).state.table()
    }

    fn domain(&self, relation: usize, key: usize) -> Option<Domain<'p>> {
        Some(self.sources.in_use.domain(self.opened(relation).state, key).ok()?.domain())
    }

    fn blob(&self, relation: usize, key: Option<usize>) -> &'p [u8] {
        let state = self.opened(relation).state;
        key.map_or(state.bytes(), |key| self.sources.in_use.domain(state, key).map_or(&[], |domain| domain.bytes()))
    }

    fn level(&self, id: LevelId) -> Option<Shared<'p>> {
        Some(levels::estimator(self.root, id)?.level.clone())
    }
}
