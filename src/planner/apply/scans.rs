//! Gives tables their rows, and has their paths chosen again by those.

use crate::pg::optimizer::expression::Expression;
use crate::pg::optimizer::query::{Rel, Root};
use crate::pg::optimizer::scan_paths::{self, ScanPath};
use crate::pg::optimizer::{paths, subplans};
use crate::planner::estimate::measured::Measured;
use crate::planner::estimate::model::Model;
use crate::planner::estimate::scans::Scan;
use crate::planner::estimate::startup::Startup;

/// A scan that costs less than this is quick even if it runs to its end.
const LEAST_COST_AT_RISK: f64 = 100.0;

pub fn resize(root: Root, rel: Rel, rows: f64) {
    if root.entry(rel).inh { paths::resize_parent(root, rel, rows) } else { paths::resize(root, rel, rows) }
}

/// `has_stale_loops` says that its parameterized paths were costed for other rows of the relations
/// that drive them.
pub fn choose_paths(model: &mut Model, measured: &Measured, rel: Rel, scan: Scan, has_stale_loops: bool) {
    let root = model.root;
    let Some(relation) = scan.table.filter(|_| scan_paths::can_remake(root, rel)) else { return };
    let has_new_filter_cost = root.query().hasSubLinks && subplans::prefer_hashed(root, rel);
    let may_stop_early = scan_paths::may_stop_early(root, rel) && scan_paths::dearest_cost(rel) >= LEAST_COST_AT_RISK;
    let startup = may_stop_early.then(|| Startup::new(model, measured, relation)).flatten();
    let model = &*model;
    let delay = startup.as_ref().map_or(0.0, |startup| startup.delay(model, None, &[]));

    if delay > 0.0
        || has_new_filter_cost
        || has_stale_loops && paths::is_parameterized(rel)
        || scan.has_moved() && rel.has_index_for_filters()
    {
        let mut known: Vec<(Vec<Expression>, f64)> = Vec::new();
        let mut correction = |searched: &[Expression]| {
            known.iter().find(|(own, _)| own == searched).map(|&(_, factor)| factor).unwrap_or_else(|| {
                let factor = if scan.has_moved() { correction(model, relation, rel, searched) } else { 1.0 };
                known.push((searched.to_vec(), factor));
                factor
            })
        };
        scan_paths::remake(root, rel, delay, &mut correction);
    }

    let Some(startup) = startup else { return };
    let is_alone = model.query.everything().is_power_of_two();
    for path in ScanPath::index_scans(rel).into_iter().filter(|path| path.run_cost() >= LEAST_COST_AT_RISK) {
        let searched = path.searched_by();
        let reads_only_matches = is_alone && rel.filters().iter().all(|filter| searched.contains(filter));
        if let Some(order) = path.order().filter(|_| !reads_only_matches) {
            path.delay(startup.delay(model, Some(order), &searched));
        }
    }
}

/// The factor by which PostgreSQL misjudges the rows that an index finds by some conditions.
fn correction(model: &Model, relation: usize, rel: Rel, searched: &[Expression]) -> f64 {
    let (table, filters) = (&model.tables[relation], rel.filters());
    if searched.is_empty() {
        return 1.0;
    }
    let host = (rel.info().tuples * model.root.filter_selectivity(searched)).max(1.0);
    let is_whole = filters.iter().all(|filter| searched.contains(filter));
    // One arm of an OR finds only some of the rows that pass.
    let least = if searched.iter().all(|condition| filters.contains(condition)) { rel.rows() } else { 1.0 };
    let found = || {
        let position = |condition: &Expression| filters.iter().position(|filter| filter == condition);
        let resolved = |condition: &Expression| {
            position(condition).and_then(|i| table.conditions.get(i)).copied().unwrap_or(*condition)
        };
        let conditions: Vec<Expression> = searched.iter().map(resolved).collect();
        table.select(&model.sources, &conditions, false).map(|selection| selection.rows())
    };
    let rows = if is_whole { rel.rows() } else { (table.rel == rel).then(found).flatten().unwrap_or(host) };
    rows.max(least) / host
}
