//! The inner paths of a nested loop, costed for the outer rows that really drive it.

use super::look_ups::{Reads, cost_per_fetch};
use crate::pg::optimizer::hooks::LoopCost;
use crate::pg::optimizer::paths::{IndexScan, Kind, Path};
use crate::pg::optimizer::query::Rel;
use crate::pg::optimizer::{costs, rows};
use tkhist_estimate::costs::PerLoop;

/// `None` if the path's figures stay for loops from `outer`.
pub fn recost(
    path: Path,
    outer: Rel,
    per_loop: Option<&PerLoop>,
    reads: &Reads,
    stops_at_match: bool,
) -> Option<LoopCost> {
    if !path.is_driven_by(outer) {
        return None;
    }
    let spared = reads.spared(path, outer.rows());
    let total_cost = path.total_cost() - spared;
    let figures = per_loop.and_then(|per_loop| with_matches(per_loop, path, total_cost));
    let figures = figures.map(|figures| if stops_at_match { no_dearer_per_row(path, figures) } else { figures });
    figures.or((spared > 0.0).then_some(LoopCost { rows: path.rows(), total_cost }))
}

/// The cost model charges a loop that stops at its first match the path's run cost divided by its rows.
/// Fewer rows must not make that loop dearer, so they fall only as far as the run cost does.
fn no_dearer_per_row(path: Path, figures: LoopCost) -> LoopCost {
    let run_cost = |total_cost: f64| total_cost - path.startup_cost();
    let kept = (run_cost(figures.total_cost) / run_cost(path.total_cost())).min(1.0);
    LoopCost { rows: figures.rows.max(rows::clamp(path.rows() * kept)), ..figures }
}

/// For a path that so far costs `cost`.
fn with_matches(per_loop: &PerLoop, path: Path, cost: f64) -> Option<LoopCost> {
    let (rows, [fetches, average], inner) =
        (rows::clamp(per_loop.rows), per_loop.fetches.unwrap_or_default(), path.rel());
    let differs = rows > path.rows() || per_loop.may_lower && (rows < path.rows() || fetches > average);
    if !differs || path.parameter_clauses().len().max(1) != per_loop.clauses {
        return None;
    }
    let cost = cost + cost_per_fetch(inner) * (fetches - average).max(rows - path.rows()).max(0.0);
    if rows >= path.rows() {
        return Some(LoopCost { rows, total_cost: cost });
    }
    // At worst each row lies on a page of its own, in each table, and so does its index entry.
    let is_unfiltered = inner.index() > 0 && !inner.is_restricted();
    let fetched = per_loop.fetches.map(|_| fetches.max(rows)).or(is_unfiltered.then_some(rows));
    let ceiling = fetched.map(|fetched| (fetched + 1.0) * (costs::settings().random_page_cost + cost_per_fetch(inner)));
    let run = (cost - path.startup_cost()).max(0.0);
    let least = run * rows / path.rows();
    let lowered = match path.kind() {
        Kind::IndexScan(scan) => ceiling.filter(|_| is_searched_by_all(path, scan)),
        Kind::BitmapHeapScan(bitmap) => {
            ceiling.filter(|_| bitmap.as_index_scan().is_some_and(|scan| is_searched_by_all(path, scan)))
        }
        // Fewer rows spare a join at most the work of its inner side.
        Kind::Join { is_nested_loop: true, outer, .. } => Some(least + outer.total_cost()),
        _ => None,
    };
    Some(LoopCost { rows, total_cost: cost - run + lowered.map_or(run, |cost| cost.max(least).min(run)) })
}

/// Whether each of the path's join clauses narrows the search of its index, so that no more rows are
/// fetched than match.
fn is_searched_by_all(path: Path, scan: IndexScan) -> bool {
    let joining = scan.clauses().filter(|key| !key.clause.is_within(path.rel()));
    joining.count() >= path.parameter_clauses().len() && scan.clauses().any(|key| key.column == 0)
}
