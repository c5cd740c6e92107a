//! Replaces the planner's estimates, on an unpatched server.
//!
//! The first time that a hook meets a table with state, a [`Planning`] is made for that query
//! level. It sizes all scans at once, and then each join as the planner forms it.
//!
//! Invariants:
//! - What is not understood keeps PostgreSQL's estimate, for that part alone.
//! - Only row counts, selectivities and costs change, so any plan gives the same result.
//! - The estimate of a set of relations does not depend on the order that they were joined in.

mod apply;
mod estimate;
mod evidence;
pub mod hooks;
mod levels;
mod switch;
pub mod trace;

use crate::cache::in_use::StateInUse;
use crate::pg::optimizer::paths;
use crate::pg::optimizer::query::{Rel, Root};
use crate::settings;
use estimate::keys::Keys;
use estimate::scans::{Covered, Scan};
use hashbrown::HashMap;
use tkhist_core::estimate::{Estimator, MAX_RELATIONS, RelationSet};
use trace::Verdict;

/// A bit for each base relation. The low half is the estimator's [`RelationSet`], and the high
/// half has the relations without state.
type Set = u128;

fn covered(set: Set) -> RelationSet {
    set as RelationSet
}

pub struct Planning {
    pub root: Root,
    pub estimator: Estimator<'static>,
    /// By the estimator's relation number.
    pub covered: Vec<Covered>,
    /// By range table index.
    scans: Vec<Scan>,
    /// By range table index; 0 for what is no base relation.
    bits: Vec<Set>,
    has_too_many_tables: bool,
    keys: Keys,
    clock: evidence::filters::Clock,
    /// Every join that was met, with its rows if they are ours.
    joins: HashMap<Set, Option<f64>>,
    /// What the estimator said of each set.
    modelled: HashMap<RelationSet, f64>,
    /// Last, so that it is dropped after all that borrows from it.
    in_use: StateInUse,
}

impl Planning {
    fn new(root: Root) -> Self {
        let mut planning = Self {
            root,
            estimator: Estimator::new(settings::DJPCD.get()),
            covered: Vec::new(),
            scans: vec![Scan::default(); root.range_table_size()],
            bits: vec![0; root.range_table_size()],
            has_too_many_tables: false,
            keys: Keys::default(),
            clock: evidence::filters::Clock::default(),
            joins: HashMap::new(),
            modelled: HashMap::new(),
            in_use: StateInUse::default(),
        };
        planning.size_scans();
        for (number, relation) in planning.covered.iter().enumerate() {
            planning.bits[relation.rel.index()] = 1 << number;
        }
        let mut spare_bits = MAX_RELATIONS as u32..Set::BITS;
        for rel in root.base_rels() {
            if planning.bits[rel.index()] == 0 {
                let bit = spare_bits.next();
                planning.has_too_many_tables |= bit.is_none();
                planning.bits[rel.index()] = bit.map_or(0, |bit| 1 << bit);
            }
        }
        if planning.covered.len() > 1 {
            planning.find_classes();
        }
        planning
    }

    /// Called once the scan's paths exist.
    fn on_scan(&mut self, rel: Rel) {
        let scan = self.scans.get(rel.index()).copied().unwrap_or_default();
        if let Some(rows) = scan.rows {
            paths::resize(self.root, rel, rows);
        }
        trace::record(self.root, rel, Verdict { is_served: scan.rows.is_some(), reason: scan.reason });
    }

    fn set_of(&self, rel: Rel) -> Set {
        rel.base_indexes().fold(0, |set, index| set | self.bits.get(index).unwrap_or(&0))
    }

    /// The estimator's number for a base relation.
    fn number_of(&self, index: usize) -> Option<usize> {
        self.bits.get(index).map(|&bit| covered(bit)).filter(|&bit| bit != 0).map(|bit| bit.trailing_zeros() as usize)
    }

    /// The rows of the set's covered relations, joined by what the estimator knows.
    fn model(&mut self, set: Set) -> f64 {
        *self.modelled.entry(covered(set)).or_insert_with(|| self.estimator.rows(covered(set)))
    }
}
