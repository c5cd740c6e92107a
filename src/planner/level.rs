//! One query level, taken through the four steps.

use super::apply::distinct::Distinct;
use super::apply::joins::Costs;
use super::apply::{self, results};
use super::estimate::joins::Joins;
use super::estimate::model::Model;
use super::estimate::scans::Scans;
use super::estimate::verdict::Verdict;
use super::evidence::{AskSubquery, Limits, Sources};
use super::trace;
use crate::pg::optimizer::expression::ColumnRef;
use crate::pg::optimizer::hooks::LoopCosts;
use crate::pg::optimizer::pair::Pair;
use crate::pg::optimizer::paths::Paths;
use crate::pg::optimizer::query::{Rel, Root};
use crate::pg::optimizer::rows;
use std::rc::Rc;
use tkhist_core::estimate::Source;

pub struct Level<'p> {
    scans: Scans,
    joins: Joins<'p>,
    /// Made when the join search starts.
    costs: Option<Costs<'p>>,
    distinct: Distinct,
    /// Until a table is met: only the first has paths from before the level was made.
    is_new: bool,
    pub model: Model<'p>,
}

impl<'p> Level<'p> {
    pub fn new(root: Root<'p>, limits: Rc<Limits>, ask_subquery: AskSubquery) -> Self {
        let sources = Sources::new(root, limits, ask_subquery);
        sources.prober.recurse().inspect(|&(work_table, rows)| rows::resize(root, work_table, rows));
        let (scans, tables, estimator) = Scans::new(&sources, |rel, rows| apply::scans::resize(root, rel, rows));
        let mut model = Model::new(sources, tables, estimator);
        Self { scans, joins: Joins::new(&mut model), costs: None, distinct: Distinct::default(), is_new: true, model }
    }

    /// Called once the scan's paths exist.
    pub fn on_scan(&mut self, rel: Rel<'p>, paths: &mut Paths) {
        let (root, scan) = (self.model.root, self.scans.get(rel));
        let has_stale_loops = std::mem::take(&mut self.is_new) && self.scans.any_has_moved();
        if let Some(rows) = scan.rows {
            apply::scans::choose_paths(&mut self.model, &self.joins.measured, paths, rel, scan, has_stale_loops);
            rows::resize(root, rel, rows);
        }
        trace::record(root, rel, scan.verdict);
    }

    /// Returns whether any join has something to be told.
    pub fn before_search(&mut self) -> bool {
        let is_useful =
            self.model.tables.len() > 1 || self.scans.any_has_moved() || !self.joins.measured.measurements.is_empty();
        if is_useful && self.costs.is_none() && !self.model.query.has_too_many_tables {
            self.costs = Some(Costs::new(&mut self.model, &self.joins.measured));
        }
        self.costs.is_some()
    }

    /// Called just before the pair's paths are made.
    pub fn before_pair(&mut self, rels: [Rel<'_>; 2], paths: &Paths) -> Option<LoopCosts> {
        rels.into_iter().for_each(|rel| self.distinct.resize_unique(&mut self.model, rel));
        Some(self.costs.as_ref()?.before_pair(&mut self.model, &self.joins.measured, paths, rels))
    }

    /// Called once the pair's paths exist.
    pub fn on_join(&mut self, pair: &Pair<'p, '_>) {
        if pair.join().is_empty() || pair.join().is_child_join() {
            return;
        }
        let (root, (rows, verdict)) = (self.model.root, self.joins.size(&mut self.model, pair));
        verdict.inspect(|&verdict| trace::record(root, pair.join(), verdict));
        // GEQO forms the same join again and again, each time with PostgreSQL's size.
        if let Some(rows) = rows.filter(|&rows| rows::clamp(rows) != pair.join().rows()) {
            rows::resize(root, pair.join(), rows);
        }
    }

    /// Called after [`Self::on_join`]. Returns the columns that its nested loops are to be made again for.
    pub fn cache_keys(&mut self, pair: &Pair<'p, '_>, paths: &Paths) -> Vec<(ColumnRef, f64)> {
        if pair.join().is_child_join() { Vec::new() } else { self.distinct.of_cache(&mut self.model, pair, paths) }
    }

    /// Called once the joins of a partitioned join's partitions have their paths.
    pub fn on_child_joins(&mut self, join: Rel<'_>) {
        let root = self.model.root;
        if let Some(rows) = self.joins.rows(self.model.query.set_of(join)) {
            apply::joins::share_among_children(root, join, rows, &|child| {
                trace::record(root, child, Verdict::served(Source::Synopsis));
                trace::observe(root, child);
            });
        }
    }

    pub fn on_group_by(&mut self, input: Rel<'p>, result: Rel<'p>) {
        let expressions = self.model.root.group_by();
        results::resize_groups(&mut self.model, &expressions, input, result);
    }

    pub fn on_distinct(&mut self, input: Rel<'p>, result: Rel<'p>) {
        let root = self.model.root;
        if !root.is_grouped() && !root.shape().has_set_functions {
            results::resize_groups(&mut self.model, &root.distinct_on(), input, result);
        }
    }

    /// Called on the level of a recursive CTE's step, once the whole CTE has its paths.
    pub fn on_recursion(&mut self, keeps_duplicates: bool, result: Rel<'p>) {
        results::resize_recursion(&self.model, keeps_duplicates, result);
    }

    pub fn on_result(&mut self, result: Rel<'p>) {
        if self.model.root.is_sublink() {
            results::keep_hashed(&mut self.model, result);
        }
        trace::finish(&mut self.model);
    }
}
