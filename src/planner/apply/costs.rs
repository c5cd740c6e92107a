//! Lets the cost model see the estimates.
//!
//! It does not read a join's rows. Hash and merge joins cost their output from the selectivity
//! and bucket sizes that each clause remembers, and nested loops from the rows of the inner path, which are those
//! of an average key.

use crate::pg::optimizer::expression::Clause;
use crate::pg::optimizer::merge_range;
use crate::pg::optimizer::paths::{Probe, ProbedPaths};
use crate::pg::optimizer::query::Rel;
use crate::planner::estimate::keys::{KeyClass, KeyClause};
use crate::planner::{Planning, Set, covered};
use tkhist_core::bits::ones;

impl Planning {
    /// Gives every clause between two known keys its two-table selectivity, which is all that a
    /// search other than our own gets. Returns whether any join can be on a known key.
    pub fn prepare_costs(&mut self) -> bool {
        if !std::mem::replace(&mut self.keys.has_clauses, true) && !self.has_too_many_tables {
            for a in 0..self.covered.len() {
                for b in 0..a {
                    self.collect_clauses(a, b);
                }
                self.prepare_outer_clauses(a);
            }
        }
        self.covered.len() > 1 && !self.has_too_many_tables
    }

    /// Called just before the pair's paths are made. Keep the result until they are.
    pub fn before_pair(&mut self, left: Rel, right: Rel) -> [Option<ProbedPaths>; 2] {
        let Some((selectivity, clauses)) = self.set_selectivity([left, right]) else {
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

    /// Returns the selectivity of the known keys between the two, and their number of clauses.
    fn set_selectivity(&mut self, rels: [Rel; 2]) -> Option<(f64, usize)> {
        let [left, right] = rels.map(|rel| self.set_of(rel));
        let mut equalities = Vec::new();
        for &id in self.keys.between(left, right).flat_map(|class| &class.equalities) {
            equalities.extend((!equalities.contains(&id)).then_some(id));
        }
        equalities.first()?;
        let selectivity = self.model(left | right) / (self.model(left) * self.model(right));
        let each = if equalities.len() == 1 { selectivity } else { selectivity.powf(1.0 / equalities.len() as f64) };
        let [in_left, in_right] = rels.map(|rel| bucket_share(rel.rows(), selectivity));
        for &KeyClause { clause, sides: [a, b], most_frequent } in
            self.keys.between(left, right).flat_map(|class| class.clauses_for([left, right]))
        {
            let spans = |first: Set, second: Set| first & 1 << a != 0 && second & 1 << b != 0;
            if spans(left, right) || spans(right, left) {
                clause.set_selectivity(each);
                clause.set_hash_buckets(
                    if spans(left, right) { [in_left, in_right] } else { [in_right, in_left] },
                    most_frequent,
                );
            }
        }
        Some((selectivity, equalities.len()))
    }

    fn collect_clauses(&mut self, a: usize, b: usize) {
        if self.keys.between(1 << a, 1 << b).next().is_none() {
            return;
        }
        let (first, second) = (self.covered[a].rel, self.covered[b].rel);
        // PostgreSQL 15 keeps a clause for each direction.
        for clause in
            self.root.implied_clauses(first, second).into_iter().chain(self.root.implied_clauses(second, first))
        {
            self.collect_clause(clause);
        }
        self.set_selectivity([first, second]);
    }

    fn collect_clause(&mut self, clause: Clause) -> Option<()> {
        let [left, right] = clause.equated_columns()?.map(|column| self.number_of(column.relation));
        let (sides, equality) = ([left?, right?], clause.equality()?);
        let has_clause = |class: &&mut KeyClass| {
            class.equalities.contains(&equality) && sides.iter().all(|side| class.members & 1 << side != 0)
        };
        for class in self.keys.classes.iter_mut().filter(has_clause) {
            let most_frequent = sides.map(|side| self.estimator.largest_key_share(class.number, side));
            class.clauses.push(KeyClause { clause, sides, most_frequent });
            if let Some(shares) = self.estimator.overlap(class.number, sides) {
                merge_range::remember(clause, shares);
            }
        }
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
            let Ok(domain) = self.in_use.domain(self.covered[relation].state, link.outer.key) else { continue };
            let each =
                self.estimator.pair_selectivity(domain, [link.outer, link.inner]).powf(1.0 / link.clauses.len() as f64);
            link.clauses.iter().for_each(|clause| clause.set_inner_selectivity(each));
        }
    }
}

/// The share of a hash table's rows that the cost model is to charge a probe for.
///
/// It halves this figure, as if a probe stopped at its match, but a probe visits every match.
/// Past the first few, each is a cache miss, which makes a hash join's output about half again as
/// slow as that of a merge join or a memoized nested loop.
fn bucket_share(hashed_rows: f64, selectivity: f64) -> f64 {
    const CACHED_MATCHES: f64 = 8.0;
    const COMPARISONS_PER_MISS: f64 = 3.0;
    let matches = hashed_rows * selectivity;
    2.0 * (matches.max(0.5) + COMPARISONS_PER_MISS * (matches - CACHED_MATCHES).max(0.0)) / hashed_rows.max(1.0)
}
