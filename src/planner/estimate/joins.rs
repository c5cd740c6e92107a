//! Sizes a join when the planner first forms it.
//!
//! The rows of a set of relations are the estimator's figure for the part that it knows, times a
//! *residual*: the rows of relations without state, and PostgreSQL's selectivity for every other
//! clause. A join's residual follows from those of its two sides.

use crate::pg::optimizer::expression::Clause;
use crate::pg::optimizer::paths;
use crate::pg::optimizer::query::{Rel, SpecialJoin};
use crate::planner::trace::{self, Verdict};
use crate::planner::{Planning, Set, covered};
use crate::reason::Reason;
use pgrx::pg_sys::JoinType;

/// One way to form a join.
pub struct Pair<'p> {
    pub join: Rel,
    pub outer: Rel,
    pub inner: Rel,
    pub special: SpecialJoin,
    pub clauses: &'p dyn Fn() -> Vec<Clause>,
}

/// A pass over this many sampled rows is a small part of the planner's own work on a pair.
const WORK_PER_PAIR: usize = 100;

impl Planning {
    /// Called once the pair's paths exist.
    pub fn on_join(&mut self, pair: &Pair<'_>) {
        let set = self.set_of(pair.join);
        self.estimator.allow_work(WORK_PER_PAIR);
        let rows = match self.joins.get(&set) {
            _ if pair.join.is_empty() || pair.join.is_child_join() => None,
            Some(&known) => known,
            None => self.size_join(pair, set),
        };
        // GEQO forms the same join again and again, each time with PostgreSQL's size.
        if let Some(rows) = rows.filter(|&rows| paths::clamp(rows) != pair.join.rows()) {
            paths::resize(self.root, pair.join, rows);
        }
    }

    fn size_join(&mut self, pair: &Pair<'_>, set: Set) -> Option<f64> {
        let rows = match pair.special.kind() {
            _ if self.has_too_many_tables => None,
            JoinType::JOIN_INNER => self.size_inner_join(pair),
            _ => self.size_outer_join(pair),
        };
        let rows = rows.filter(|rows| rows.is_finite());
        let has_state = |rel: Rel| covered(self.set_of(rel)) != 0;
        let reason = match rows {
            Some(_) => None,
            None if self.has_too_many_tables => Some(Reason::TooManyTables),
            None if has_state(pair.outer) && has_state(pair.inner) => Some(Reason::UnknownJoin),
            None => Some(Reason::NoState),
        };
        trace::record(self.root, pair.join, Verdict { is_served: rows.is_some(), reason });
        if !self.has_too_many_tables {
            self.joins.insert(set, rows);
        }
        rows
    }

    fn size_inner_join(&mut self, pair: &Pair<'_>) -> Option<f64> {
        let (outer, inner) = (self.set_of(pair.outer), self.set_of(pair.inner));
        let classes = || self.keys.between(outer, inner);
        classes().next()?;
        let is_modelled =
            |clause: &Clause| clause.equality().is_some_and(|id| classes().any(|class| class.equalities.contains(&id)));
        let others: Vec<_> =
            (pair.clauses)().into_iter().filter(|clause| !is_modelled(clause)).map(Clause::expression).collect();
        let selectivity = self.root.join_selectivity(&others, pair.outer, pair.inner);
        Some(self.model(outer | inner) * self.residual(pair.outer) * self.residual(pair.inner) * selectivity)
    }

    /// Scales the joins of partitions so that they add up to their parent. PostgreSQL's own figures,
    /// from each partition's statistics, say how the rows are spread.
    pub fn size_child_joins(&self, join: Rel) {
        if let Some(&Some(rows)) = self.joins.get(&self.set_of(join)) {
            self.share_among_children(join, rows);
        }
    }

    fn share_among_children(&self, join: Rel, rows: f64) {
        let children = join.child_joins();
        let unit = rows / children.iter().map(|child| child.rows()).sum::<f64>();
        for child in children {
            paths::resize(self.root, child, child.rows() * unit);
            trace::record(self.root, child, Verdict { is_served: true, reason: None });
            trace::observe(self.root, child);
            self.share_among_children(child, child.rows());
        }
    }

    /// The relation's rows before they were rounded.
    pub fn exact_rows(&mut self, rel: Rel) -> f64 {
        let set = self.set_of(rel);
        match self.joins.get(&set) {
            Some(&Some(rows)) => rows,
            None if set.is_power_of_two() && covered(set) != 0 => self.model(set),
            _ => rel.rows(),
        }
    }

    fn residual(&mut self, rel: Rel) -> f64 {
        self.exact_rows(rel) / self.model(self.set_of(rel))
    }
}
