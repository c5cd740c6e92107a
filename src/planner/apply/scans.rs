//! Gives tables their rows, and has their paths chosen again by those.

use super::sub_selects;
use crate::pg::optimizer::expression::Expression;
use crate::pg::optimizer::paths::{IndexScan, Path, Paths};
use crate::pg::optimizer::query::{Rel, Root};
use crate::pg::optimizer::scan_paths::IndexCost;
use crate::pg::optimizer::{costs, rows};
use crate::planner::estimate::measured::Measured;
use crate::planner::estimate::model::Model;
use crate::planner::estimate::scans::Scan;
use crate::planner::estimate::startup::Startup;
use crate::planner::read::ScanOrder;

/// A scan that costs less than this is quick even if it runs to its end.
const LEAST_COST_AT_RISK: f64 = 100.0;

pub fn resize<'p>(root: Root<'p>, rel: Rel<'p>, rows: f64) {
    if root.entry(rel).has_children { rows::resize_parent(root, rel, rows) } else { rows::resize(root, rel, rows) }
}

/// `has_stale_loops` says that its parameterized paths were costed for other rows of the relations
/// that drive them.
pub fn choose_paths<'p>(
    model: &mut Model<'p>,
    measured: &Measured<'p>,
    paths: &mut Paths,
    rel: Rel<'p>,
    scan: Scan,
    has_stale_loops: bool,
) {
    let root = model.root;
    let Some(relation) = scan.table.filter(|_| paths.can_remake(root, rel)) else { return };
    let has_new_filter_cost = root.shape().has_sub_selects && sub_selects::prefer_hashed(root, rel);
    let may_stop_early = may_stop_early(root, paths, rel);
    let startup = may_stop_early.then(|| Startup::new(model, measured, relation)).flatten();
    let model = &*model;
    let delay = startup.as_ref().map_or(0.0, |startup| startup.delay(model, None, &[]));

    if delay > 0.0
        || has_new_filter_cost
        || has_stale_loops && rel.is_parameterized()
        || scan.has_moved() && rel.has_index_for_filters()
    {
        let mut known: Vec<(Vec<Expression>, f64)> = Vec::new();
        let mut recost = |path: IndexScan<'_, 'p>, cost: IndexCost| {
            let searched = searched_by(path);
            let factor =
                known.iter().find(|(other, _)| *other == searched).map(|&(_, factor)| factor).unwrap_or_else(|| {
                    let factor = if scan.has_moved() { correction(model, relation, rel, &searched) } else { 1.0 };
                    known.push((searched.clone(), factor));
                    factor
                });
            if factor.is_finite() { scaled(path, cost, factor) } else { cost }
        };
        paths.remake(root, rel, delay, &mut recost);
    }

    let Some(startup) = startup else { return };
    let is_alone = model.query.everything().is_power_of_two();
    let is_at_risk = |path: &Path<'_, '_>| !path.is_parameterized() && path.run_cost() >= LEAST_COST_AT_RISK;
    for scan in paths.of(rel).chain(paths.partial(rel)).filter(is_at_risk).filter_map(Path::as_index_scan) {
        let searched = searched_by(scan);
        let reads_only_matches = is_alone && rel.filters().iter().all(|filter| searched.contains(filter));
        if let Some(order) = order(scan, &searched).filter(|_| !reads_only_matches) {
            scan.path().delay(startup.delay(model, Some(order), &searched));
        }
    }
}

/// Whether only the first rows of the level are wanted, and a dear scan of this table could yield them
/// before it ends: no sort or aggregate must see all its rows first.
fn may_stop_early<'p>(root: Root<'p>, paths: &Paths, rel: Rel<'p>) -> bool {
    let shape = root.shape();
    root.tuple_fraction() >= 1.0
        && (shape.has_group_by || !shape.has_aggregates)
        && paths.of(rel).any(|path| path.starts_in_wanted_order(root))
        && paths.of(rel).any(|path| path.total_cost() >= LEAST_COST_AT_RISK)
}

/// The conditions on the table alone that its index is searched by. A B-tree's lossy one finds more than that.
fn searched_by<'p>(scan: IndexScan<'_, 'p>) -> Vec<Expression<'p>> {
    let clauses = scan.clauses().filter(|key| !key.is_lossy || !scan.index().is_btree()).map(|key| key.clause);
    clauses.filter(|clause| clause.is_within(scan.path().rel())).map(|clause| clause.expression()).collect()
}

/// The first column of a B-tree that the scan does not fix to one value.
fn order<'p>(scan: IndexScan<'_, 'p>, searched: &[Expression<'p>]) -> Option<ScanOrder<'p>> {
    let index = Some(scan.index()).filter(|index| index.is_btree())?;
    let is_fixed = |column| searched.iter().any(|&clause| index.key(column, clause).is_some_and(|key| key.is_equality));
    let column = (0..index.columns()).find(|&column| !is_fixed(column))?;
    let [is_descending, has_nulls_first] = index.direction(column)?.map(|flag| flag != scan.is_backward());
    Some(ScanOrder { expression: index.expression(column), is_descending, has_nulls_first })
}

/// The cost of a scan that finds `factor` times the entries that PostgreSQL expects.
fn scaled(scan: IndexScan<'_, '_>, cost: IndexCost, factor: f64) -> IndexCost {
    let (costs, tuples, pages) = (costs::settings(), scan.path().rel().tuples(), f64::from(scan.index().pages()));
    let one_row = 1.0 / tuples.max(1.0);
    let share = cost.selectivity.max(one_row);
    let factor = (share * factor).clamp(one_row, 1.0) / share;
    // However few rows it finds, a scan reads one page.
    let first_page = (cost.total - cost.startup).min(costs.random_page_cost);
    let mut change = (cost.total - cost.startup - first_page) * (factor - 1.0);
    if scan.index().is_btree() {
        // Only the entries found change. The cost of skipping others to reach them stays.
        let per_entry = costs.cpu_index_tuple_cost + 2.0 * costs.cpu_operator_cost;
        let most = ((pages * costs.random_page_cost + tuples * per_entry) * share * (factor - 1.0)).abs();
        change = change.max(-most).min(most);
    }
    IndexCost {
        startup: cost.startup,
        total: cost.total + change + (factor - 1.0).max(0.0) * costs.cpu_index_tuple_cost,
        selectivity: (share * factor).min(1.0),
        pages: (cost.pages * factor).ceil().clamp(1.0, pages.max(1.0)),
    }
}

/// The factor by which PostgreSQL misjudges the rows that an index finds by some conditions.
fn correction<'p>(model: &Model<'p>, relation: usize, rel: Rel<'p>, searched: &[Expression<'p>]) -> f64 {
    let (table, filters) = (&model.tables[relation], rel.filters());
    if searched.is_empty() {
        return 1.0;
    }
    let host = (rel.tuples() * model.root.filter_selectivity(searched)).max(1.0);
    let is_whole = filters.iter().all(|filter| searched.contains(filter));
    // One arm of an OR finds only some of the rows that pass.
    let least = if searched.iter().all(|condition| filters.contains(condition)) { rel.rows() } else { 1.0 };
    let found = || {
        let position = |condition: &Expression| filters.iter().position(|filter| filter == condition);
        let resolved = |condition: &Expression<'p>| {
            position(condition).and_then(|i| table.conditions.get(i)).copied().unwrap_or(*condition)
        };
        let conditions: Vec<Expression> = searched.iter().map(resolved).collect();
        table.select(&model.sources, &conditions, false).map(|selection| selection.rows())
    };
    let rows = if is_whole { rel.rows() } else { (table.rel == rel).then(found).flatten().unwrap_or(host) };
    rows.max(least) / host
}
