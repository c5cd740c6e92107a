//! Gathers what is known about the query's relations, from the synopsis, PostgreSQL's statistics
//! and probes.

pub mod clock;
pub mod filters;
pub mod functions;
mod key_parts;
pub mod partitions;
pub mod probes;
pub mod tables;

use super::read::demands::Stake;
use crate::cache::in_use::StateInUse;
use crate::pg::optimizer::query::{Rel, Root};
use crate::store::Address;
use clock::Clock;
use probes::{Budget, Prober};
use std::cell::OnceCell;
use std::rc::Rc;

/// What the levels of one statement share, so that many sub-selects do not multiply the limits.
#[derive(Default)]
pub struct Limits {
    pub clock: Clock,
    pub budget: Budget,
    pub is_generic: OnceCell<bool>,
}

/// A key's domain, and the share of some rows in each of its slots.
pub type KeyShares = (Address, Vec<f32>);
/// Asks the level that makes a relation's rows about one of its columns.
pub type AskSubquery = for<'l> fn(Root<'l>, Rel<'l>, i16) -> Option<KeyShares>;

/// Where a level's evidence comes from.
pub struct Sources<'p> {
    pub root: Root<'p>,
    pub limits: Rc<Limits>,
    pub stake: Rc<Stake<'p>>,
    pub prober: Prober<'p>,
    pub ask_subquery: AskSubquery,
    pub in_use: StateInUse<'p>,
}

impl<'p> Sources<'p> {
    pub fn new(root: Root<'p>, limits: Rc<Limits>, ask_subquery: AskSubquery) -> Self {
        let stake = Rc::new(Stake::new(root));
        Self {
            root,
            prober: Prober::new(root, limits.clone(), stake.clone()),
            limits,
            stake,
            ask_subquery,
            in_use: StateInUse::new(root),
        }
    }
}
