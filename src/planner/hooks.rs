//! What tkhist does at each of the planner's hooks.

use super::apply::{results, sub_selects};
use super::host::clock;
use super::{cheap, levels, switch, trace};
use crate::cache;
use crate::pg::entry::guard::contain_panic;
use crate::pg::optimizer::expression::ColumnRef;
use crate::pg::optimizer::hooks::{self, Hooks, LoopCosts};
use crate::pg::optimizer::paths::Paths;
use crate::pg::optimizer::query::{Rel, Root};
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
            if !levels::is_started(root) && switch::is_worth_starting(root, rel) && !cheap::stands_aside(root) {
                levels::start(root);
            }
            levels::with(root, |level| level.on_scan(rel, paths));
        }
        trace::observe(root, rel);
    }

    fn after_join_paths(root: Root<'_>, join: Rel<'_>, inner: Rel<'_>) {
        levels::with(root, |level| level.on_join(join, inner));
        trace::observe(root, join);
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

    fn distinct_values(root: Root<'_>, column: ColumnRef, is_grouping: bool) -> Option<f64> {
        levels::with(root, |level| if is_grouping { level.group_column(column) } else { level.cache_key(column) })?
    }

    fn after_groups<'p>(root: Root<'p>, output: Rel<'p>) {
        levels::with(root, |level| level.on_groups(output));
    }

    fn after_result<'p>(root: Root<'p>, output: Rel<'p>) {
        if let Some((step, keeps_duplicates)) = root.recursion() {
            levels::with(step, |level| level.on_recursion(keeps_duplicates, output));
        }
        levels::with(root, |level| level.on_result(output));
    }

    fn describe<'p>(root: Root<'p>, rel: Rel<'p>, column: i16) -> Option<Description<'p>> {
        contain_panic(|| results::describe(root, rel, column))?
    }
}
