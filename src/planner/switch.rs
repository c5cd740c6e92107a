//! Whether tkhist takes part in planning a statement.

use super::estimate::verdict::Verdict;
use super::{levels, trace};
use crate::adoption::disabled;
use crate::cache::lookup;
use crate::pg::nodes::query_id;
use crate::pg::optimizer::query::{Rel, Root};
use crate::pg::optimizer::subquery::Input;
use crate::pg::process::{out_of_memory, server};
use crate::reason::Reason;
use crate::settings;

/// With fewer rows than this, how many groups they form changes no plan.
const LEAST_GROUPED_ROWS: f64 = 10_000.0;
/// A histogram is off by about a hundredth of the rows, which is little beside this share.
const BROAD_SHARE: f64 = 0.2;

/// Whether meeting this relation is a reason to take part in its level.
pub fn is_worth_starting(root: Root, rel: Rel) -> bool {
    if !is_on(root) {
        return false;
    }
    let (base, is_alone) = (root.named_table(rel), root.base_rels().nth(1).is_none());
    let Some(table) = root.table(base) else {
        let is_subquery = || matches!(root.input(base), Input::Level(_));
        return !is_alone && levels::any_beside(root) && is_subquery();
    };
    let query = root.query();
    let has_groups = root.parent().is_some_and(Root::is_distinct_union)
        || !query.groupClause.is_null()
        || !query.distinctClause.is_null()
        || query.hasWindowFuncs;
    let is_plain = base.info().baserestrictinfo.is_null() && !(has_groups && base.rows() >= LEAST_GROUPED_ROWS);
    let is_whole_plan = || !has_groups && root.parent().is_none() && query.limitCount.is_null();
    if is_alone && (is_plain || root.is_unique_lookup(base) || is_whole_plan() && is_broad_range(root, base)) {
        trace::record(root, rel, Verdict::declined(Reason::NothingToAdd));
        return false;
    }
    lookup::has_state(table)
}

/// Whether its filter is a range of one column that many rows lie in, by PostgreSQL's histogram.
fn is_broad_range(root: Root, rel: Rel) -> bool {
    let (filters, tuples) = (rel.filters(), rel.info().tuples);
    let is_broad = rel.rows() >= BROAD_SHARE * tuples && filters.len() <= 2 && !root.entry(rel).inh;
    let Some(column) = filters.first().filter(|_| is_broad).and_then(|filter| filter.bounded_column()) else {
        return false;
    };
    filters[1..].iter().all(|filter| filter.bounded_column().is_some_and(|other| other.column() == column.column()))
        && root.statistics(column).writer.is_some()
}

fn is_on(root: Root) -> bool {
    settings::ENABLED.get() && !server::is_binary_upgrade() && out_of_memory::ensure_reserve() && !is_disabled(root)
}

fn is_disabled(root: Root) -> bool {
    disabled::has_any() && disabled::contains(query_id::of_statement(root))
}
