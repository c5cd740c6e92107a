//! Lets the cost model see the estimates.
//!
//! It does not read a join's rows. Hash and merge joins cost their output from the selectivity
//! that each clause remembers, and nested loops from the rows of the inner path, which are those
//! of an average key.

use super::{Planning, Set, covered};
use crate::pg::expression::Clause;
use crate::pg::merge_range;
use crate::pg::paths::{Probe, ProbedPaths};
use crate::pg::query::Rel;
use tkhist_core::bits::ones;

impl Planning {
    /// Gives every clause between two known keys its two-table selectivity, which is all that a
    /// search other than our own gets. Returns whether some inner join is on a known key.
    pub(super) fn prepare_costs(&mut self) -> bool {
        if !std::mem::replace(&mut self.keys.has_clauses, true) && !self.has_too_many_tables {
            for a in 0..self.covered.len() {
                for b in 0..a {
                    self.collect_clauses(a, b);
                }
                self.prepare_outer_clauses(a);
            }
        }
        !self.keys.classes.is_empty() && !self.has_too_many_tables
    }

    /// Called just before the pair's paths are made. Keep the result until they are.
    pub(super) fn before_pair(&mut self, left: Rel, right: Rel) -> [Option<ProbedPaths>; 2] {
        let Some((selectivity, clauses)) = self.set_selectivity(self.set_of(left), self.set_of(right)) else {
            return [None, None];
        };
        [(left, right), (right, left)].map(|(outer, inner)| {
            ProbedPaths::new(outer, inner, || {
                let (outer_set, inner_set) = (self.set_of(outer), self.set_of(inner));
                let mut extra_fetches = 0.0;
                if inner_set.is_power_of_two() {
                    let (fetches, average) =
                        self.estimator.unfiltered_matches(covered(outer_set), inner_set.trailing_zeros() as usize);
                    extra_fetches = fetches / self.model(outer_set) - average;
                }
                Probe { rows: inner.rows() * selectivity, extra_fetches, clauses }
            })
        })
    }

    /// Returns the selectivity of the known keys between the sets, and their number of clauses.
    fn set_selectivity(&mut self, left: Set, right: Set) -> Option<(f64, usize)> {
        let mut equalities = Vec::new();
        for &id in self.keys.between(left, right).flat_map(|class| &class.equalities) {
            equalities.extend((!equalities.contains(&id)).then_some(id));
        }
        equalities.first()?;
        let selectivity = self.model(left | right) / (self.model(left) * self.model(right));
        let each = if equalities.len() == 1 { selectivity } else { selectivity.powf(1.0 / equalities.len() as f64) };
        for &(pair, clause) in self.keys.between(left, right).flat_map(|class| &class.clauses) {
            if pair & covered(left) != 0 && pair & covered(right) != 0 {
                clause.set_selectivity(each);
            }
        }
        Some((selectivity, equalities.len()))
    }

    fn collect_clauses(&mut self, a: usize, b: usize) {
        if self.keys.between(1 << a, 1 << b).next().is_none() {
            return;
        }
        let (pair, first, second) = (1 << a | 1 << b, self.covered[a].rel, self.covered[b].rel);
        // PostgreSQL 15 keeps a clause for each direction.
        for clause in
            self.root.implied_clauses(first, second).into_iter().chain(self.root.implied_clauses(second, first))
        {
            let mut classes = self.keys.classes.iter_mut().filter(|class| class.members & pair == pair);
            if let Some(class) =
                classes.find(|class| clause.equality().is_some_and(|id| class.equalities.contains(&id)))
            {
                class.clauses.push((pair, clause));
                let number = class.number;
                self.remember_merge_range(clause, number);
            }
        }
        self.set_selectivity(1 << a, 1 << b);
    }

    fn remember_merge_range(&self, clause: Clause, class: usize) -> Option<()> {
        let [left, right] = clause.equated_columns()?.map(|column| self.number_of(column.relation));
        merge_range::remember(clause, self.estimator.overlap(class, [left?, right?])?);
        Some(())
    }

    /// The clauses of outer joins, whose matched rows cost what an inner join's do.
    fn prepare_outer_clauses(&mut self, relation: usize) {
        let clauses = self.covered[relation].rel.other_join_clauses();
        let columns = clauses.iter().filter_map(|clause| clause.equated_columns()).flatten();
        let partners =
            columns.filter_map(|column| self.number_of(column.relation)).fold(0, |set, number| set | 1 << number);
        for partner in ones(partners).filter(|&partner| partner < relation) {
            let Some(link) = self.link(&clauses, 1 << relation, 1 << partner) else { continue };
            let Ok(domain) = self.shelf.domain(self.covered[relation].state, link.outer.key) else { continue };
            let each =
                self.estimator.pair_selectivity(domain, [link.outer, link.inner]).powf(1.0 / link.clauses.len() as f64);
            link.clauses.iter().for_each(|clause| clause.set_inner_selectivity(each));
        }
    }
}
