//! What tkhist does at each of the planner's hooks.

use super::apply::sub_selects;
use super::evidence::clock;
use super::{derived, levels, switch, trace};
use crate::cache;
use crate::pg::entry::guard::contain_panic;
use crate::pg::optimizer::hooks::{self, Hooks, LoopCosts, Stage};
use crate::pg::optimizer::pair::Pair;
use crate::pg::optimizer::paths::Paths;
use crate::pg::optimizer::query::{Rel, Root};
use crate::pg::optimizer::rows;
use crate::pg::optimizer::statistics::Description;
use crate::pg::process::events;

pub fn install() {
    hooks::install::<Planner>();
    events::on_transaction(|event| {
        if events::ends_transaction(event) {
            cache::forget_uncommitted();
        }
    });
}

struct Planner;

impl Hooks for Planner {
    fn after_scan_paths<'p>(root: Root<'p>, rel: Rel<'p>, paths: &mut Paths) {
        clock::refuse_planning();
        if !rel.is_empty() {
            if !levels::exists(root) && switch::is_worth_starting(root, rel) {
                levels::start(root, derived::key_shares);
            }
            levels::with(root, |level| level.on_scan(rel, paths));
        }
        trace::observe(root, rel);
    }

    fn after_join_paths<'p>(root: Root<'p>, pair: &Pair<'p, '_>, paths: &mut Paths) {
        let counts = levels::with(root, |level| {
            level.on_join(pair);
            if pair.can_memoize() { level.cache_keys(pair, paths) } else { Vec::new() }
        });
        pair.retry_loops(paths, &counts.unwrap_or_default());
        trace::observe(root, pair.join());
    }

    fn before_search(root: Root<'_>) -> bool {
        levels::with(root, |level| level.before_search()) == Some(true)
    }

    fn before_pair(root: Root<'_>, rels: [Rel<'_>; 2], paths: &mut Paths) -> LoopCosts {
        levels::with(root, |level| level.before_pair(rels, paths)).flatten().unwrap_or_default()
    }

    fn after_partitions(root: Root<'_>, join: Rel<'_>) {
        levels::with(root, |level| level.on_child_joins(join));
    }

    fn after_search(root: Root<'_>, join: Rel<'_>, paths: &Paths) {
        if root.shape().has_sub_selects {
            paths.cheapest(join).into_iter().for_each(sub_selects::count_loops);
        }
    }

    fn after_stage<'p>(root: Root<'p>, stage: Stage<'p>, output: Rel<'p>) {
        match stage {
            Stage::GroupBy { input } => _ = levels::with(root, |level| level.on_group_by(input, output)),
            Stage::Distinct { input } => _ = levels::with(root, |level| level.on_distinct(input, output)),
            Stage::Final => {
                if let Some((step, keeps_duplicates)) = root.recursion() {
                    levels::with(step, |level| level.on_recursion(keeps_duplicates, output));
                }
                if let Some(most) = contain_panic(|| derived::most_rows(root)).flatten() {
                    rows::resize_result(output, |rows| rows.min(most));
                }
                levels::with(root, |level| level.on_result(output));
            }
        }
    }

    fn describe<'p>(root: Root<'p>, rel: Rel<'p>, column: i16) -> Option<Description<'p>> {
        contain_panic(|| derived::describe(root, rel, column))?
    }
}
