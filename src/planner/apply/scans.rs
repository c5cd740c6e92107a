//! Gives tables their rows, and has their paths chosen again by those.

use super::Applying;
use crate::pg::optimizer::expression::Expression;
use crate::pg::optimizer::paths::{IndexScan, Path, Paths};
use crate::pg::optimizer::query::{Rel, Root};
use crate::pg::optimizer::scan_paths::IndexCost;
use crate::pg::optimizer::subquery::Input;
use crate::pg::optimizer::{costs, rows};
use crate::planner::host::Server;
use crate::planner::levels::{self, Estimator, Scope};
use crate::planner::trace::{self, Verdict};
use std::rc::Rc;
use tkhist_estimate::host::ScanOrder;
use tkhist_estimate::{Level, Reason};

/// A scan that costs less than this is quick even if it runs to its end.
const LEAST_COST_AT_RISK: f64 = 100.0;
/// Rows that are within this factor of PostgreSQL's favour no other path.
const NOTABLE_FACTOR: f64 = 1.25;

/// A relation of the estimator, or a partition of one.
#[derive(Clone)]
pub struct Scan<'p> {
    estimator: Rc<Estimator<'p>>,
    relation: usize,
    /// `None` if PostgreSQL's stay.
    rows: Option<f64>,
    stock_rows: f64,
}

fn is_notable(factor: f64) -> bool {
    !(1.0 / NOTABLE_FACTOR..=NOTABLE_FACTOR).contains(&factor)
}

impl Scan<'_> {
    fn has_moved(&self) -> bool {
        self.rows.is_some_and(|rows| is_notable(rows / self.stock_rows))
    }
}

impl<'p> Applying<'p> {
    pub(super) fn has_moved_scans(&self) -> bool {
        self.scans.iter().flatten().any(Scan::has_moved)
    }

    pub(super) fn size_scans(&mut self, scope: Scope<'p>) -> Option<Rc<Estimator<'p>>> {
        let (root, estimator) = (self.root, levels::estimator(self.root, levels::id(scope))?);
        for (relation, &rel) in estimator.server.rels.iter().enumerate().filter(|(_, rel)| !rel.is_empty()) {
            let (estimate, parts) = {
                let level = estimator.level.borrow();
                (level.scan(relation), level.parts(relation).to_vec())
            };
            let scan = Scan { estimator: estimator.clone(), relation, rows: None, stock_rows: rel.rows() };
            if root.table(rel).is_none() && matches!(root.input(rel), Input::Branches) {
                root.children(rel)
                    .into_iter()
                    .for_each(|branch| _ = self.size_scans(Scope { root, only: Some(branch) }));
            }
            match estimate.source {
                None => self.scans[rel.index()] = Some(scan),
                Some(_) if parts.is_empty() => _ = self.resize(rel, &scan, estimate.rows),
                Some(_) => _ = self.size_parts(rel, &scan, &mut parts.into_iter()),
            }
        }
        Some(estimator)
    }

    /// A parent has the sum of its children's rows. `leaves` are in the order of [`Root::leaves`].
    fn size_parts(&mut self, rel: Rel<'p>, scan: &Scan<'p>, leaves: &mut dyn Iterator<Item = f64>) -> f64 {
        let rows = if self.root.entry(rel).has_children {
            self.root.children(rel).into_iter().map(|child| self.size_parts(child, scan, leaves)).sum()
        } else {
            leaves.next().unwrap_or(1.0)
        };
        self.resize(rel, scan, rows)
    }

    fn resize(&mut self, rel: Rel<'p>, scan: &Scan<'p>, rows: f64) -> f64 {
        let (root, rows) = (self.root, rows::clamp(rows));
        self.scans[rel.index()] = Some(Scan { rows: Some(rows), stock_rows: rel.rows(), ..scan.clone() });
        if root.entry(rel).has_children {
            rows::resize_parent(root, rel, rows)
        } else {
            rows::resize(root, rel, rows)
        }
        rows
    }

    /// Called once the scan's paths exist.
    pub fn on_scan(&mut self, rel: Rel<'p>, paths: &mut Paths) {
        let has_stale_loops = std::mem::take(&mut self.is_new) && self.has_moved_scans();
        let Some(scan) = self.scans.get(rel.index()).and_then(Option::as_ref) else {
            return trace::record(self.root, rel, Verdict::declined(Reason::NoState));
        };
        let (server, level) = (&*scan.estimator.server, &mut *scan.estimator.level.borrow_mut());
        if let Some(rows) = scan.rows {
            if paths.can_remake(self.root, rel) {
                choose_paths(server, level, paths, rel, scan, has_stale_loops);
            }
            rows::resize(self.root, rel, rows);
        }
        let verdict = Verdict::new(&scan.estimator, [1 << scan.relation; 2], level.scan(scan.relation));
        let is_part = server.rels[scan.relation] != rel;
        trace::record(
            self.root,
            rel,
            if is_part {
                Verdict { source: verdict.source, reason: verdict.reason, ..Verdict::default() }
            } else {
                verdict
            },
        );
    }
}

/// `has_stale_loops` says that its parameterized paths were costed for other rows of the relations that drive them.
fn choose_paths<'p>(
    server: &Server<'p>,
    level: &mut Level<'p>,
    paths: &mut Paths,
    rel: Rel<'p>,
    scan: &Scan<'p>,
    has_stale_loops: bool,
) {
    let (root, filters) = (server.root, rel.filters());
    let startup =
        may_stop_early(root, paths, rel).then(|| level.startup(scan.relation, root.tuple_fraction())).flatten();
    let delay = startup.as_ref().map_or(0.0, |startup| level.delay(startup, None, &[]));
    let mut known: Vec<(Vec<Expression>, f64)> = Vec::new();
    let mut factor = |searched: Vec<Expression<'p>>| {
        let is_same =
            |other: &[Expression]| other.len() == searched.len() && other.iter().all(|one| searched.contains(one));
        known.iter().find(|(other, _)| is_same(other)).map(|&(_, factor)| factor).unwrap_or_else(|| {
            known.push((searched.clone(), correction(server, level, rel, scan.relation, &searched)));
            known[known.len() - 1].1
        })
    };
    // The scan's rows may be right, or one row either way, while those of one of several indexes are far off.
    let bounds = |index: crate::pg::optimizer::index::Index| {
        index.bounds(&filters, |_, _| true).into_iter().map(|(position, _)| filters[position]).collect()
    };
    let mut competing: Vec<Vec<Expression>> =
        if filters.len() > 1 && !root.is_unique_lookup(rel) { rel.indexes().map(bounds).collect() } else { Vec::new() };
    competing.retain(|searched| !searched.is_empty());
    if delay > 0.0
        || has_stale_loops && rel.is_parameterized()
        || scan.has_moved() && rel.has_index_for_filters()
        || competing.len() > 1 && competing.into_iter().any(|searched| is_notable(factor(searched)))
    {
        let mut recost = |path: IndexScan<'_, 'p>, cost: IndexCost| match factor(searched_by(path)) {
            factor if factor.is_finite() => scaled(path, cost, factor),
            _ => cost,
        };
        paths.remake(root, rel, delay, &mut recost);
    }

    let Some(startup) = startup else { return };
    let is_at_risk = |path: &Path<'_, '_>| !path.is_parameterized() && path.run_cost() >= LEAST_COST_AT_RISK;
    for scan in paths.of(rel).chain(paths.partial(rel)).filter(is_at_risk).filter_map(Path::as_index_scan) {
        let searched = searched_by(scan);
        let reads_only_matches = server.rels.len() == 1 && filters.iter().all(|filter| searched.contains(filter));
        if let Some(order) = order(server, scan, &searched).filter(|_| !reads_only_matches) {
            scan.path().delay(level.delay(
                &startup,
                Some(order),
                &searched.into_iter().map(|one| server.condition(one)).collect::<Vec<_>>(),
            ));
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
fn order<'p>(server: &Server<'p>, scan: IndexScan<'_, 'p>, searched: &[Expression<'p>]) -> Option<ScanOrder> {
    let index = Some(scan.index()).filter(|index| index.is_btree())?;
    let is_fixed = |column| searched.iter().any(|&clause| index.key(column, clause).is_some_and(|key| key.is_equality));
    let column = (0..index.columns()).find(|&column| !is_fixed(column))?;
    let [is_descending, has_nulls_first] = index.direction(column)?.map(|flag| flag != scan.is_backward());
    let expression = index.expression(column);
    Some(ScanOrder {
        expression: server.id(expression),
        column: expression.column().map(|column| column.number),
        is_descending,
        has_nulls_first,
    })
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
fn correction<'p>(
    server: &Server<'p>,
    level: &Level<'p>,
    rel: Rel<'p>,
    relation: usize,
    searched: &[Expression<'p>],
) -> f64 {
    if searched.is_empty() {
        return 1.0;
    }
    let (filters, stock) = (rel.filters(), (rel.tuples() * server.root.filter_selectivity(searched)).max(1.0));
    if filters.iter().all(|filter| searched.contains(filter)) {
        return rel.rows() / stock;
    }
    // One arm of an OR finds only some of the rows that pass.
    let least = if searched.iter().all(|condition| filters.contains(condition)) { rel.rows() } else { 1.0 };
    let found = (server.rels[relation] == rel).then(|| {
        let conditions = server.sources.prober.resolve(rel, searched).into_iter().map(|one| server.condition(one));
        level.rows_passing(relation, &conditions.collect::<Vec<_>>())
    });
    found.flatten().unwrap_or(stock).max(least) / stock
}
