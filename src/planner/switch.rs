//! Whether tkhist takes part in planning a statement.

use super::trace::{self, Verdict};
use crate::adoption::disabled;
use crate::cache::lookup;
use crate::pg::nodes::query_id::{self, QueryId};
use crate::pg::optimizer::expression::{Expression, Form, Operation};
use crate::pg::optimizer::functions;
use crate::pg::optimizer::query::{Rel, Root};
use crate::pg::optimizer::subquery::Input;
use crate::pg::plan::notes::Note;
use crate::pg::process::{out_of_memory, server};
use crate::settings;
use tkhist_estimate::Reason;

/// With fewer rows than this, how many groups they form changes no plan.
const LEAST_GROUPED_ROWS: f64 = 10_000.0;
/// A histogram is off by about a hundredth of the rows, which is little beside this share.
const BROAD_SHARE: f64 = 0.2;

/// Whether meeting this relation is a reason to take part in its level.
pub fn is_worth_starting<'p>(root: Root<'p>, rel: Rel<'p>) -> bool {
    if root.has_note(Note::StoodAside) || !is_on(|| query_id::of_statement(root)) {
        return false;
    }
    let (base, is_alone) = (root.named_table(rel), root.base_rels().nth(1).is_none());
    let Some(table) = root.table(base) else {
        let is_subquery = || matches!(root.input(base), Input::Level(_));
        return (!is_alone || base.is_restricted()) && root.has_state() && is_subquery();
    };
    let shape = root.shape();
    let has_groups = shape.has_group_by || shape.has_distinct || shape.has_windows;
    // The level around a subquery may ask about even a plain table's rows.
    let is_plain =
        !(base.is_restricted() || has_groups && base.rows() >= LEAST_GROUPED_ROWS || root.parent().is_some());
    let is_whole_plan = || !has_groups && root.parent().is_none() && !shape.has_limit;
    if is_alone && (is_plain || root.is_unique_lookup(base) || is_whole_plan() && is_broad_range(root, base)) {
        trace::record(root, rel, Verdict::declined(Reason::NothingToAdd));
        return false;
    }
    lookup::has_state(table)
}

/// Whether its filter is a range of one column that many rows lie in, by PostgreSQL's histogram.
fn is_broad_range<'p>(root: Root<'p>, rel: Rel<'p>) -> bool {
    let (filters, tuples) = (rel.filters(), rel.tuples());
    let is_broad = rel.rows() >= BROAD_SHARE * tuples && filters.len() <= 2 && !root.entry(rel).has_children;
    let Some(column) = filters.first().filter(|_| is_broad).and_then(|&filter| bounded_column(filter)) else {
        return false;
    };
    filters[1..].iter().all(|&filter| bounded_column(filter).is_some_and(|other| other.column() == column.column()))
        && root.statistics(column).writer.is_some()
}

/// The column that it bounds by a constant, with an operator that a histogram answers.
fn bounded_column(filter: Expression<'_>) -> Option<Expression<'_>> {
    use pgrx::pg_sys::{F_SCALARGESEL, F_SCALARGTSEL, F_SCALARLESEL, F_SCALARLTSEL};
    let Form::Operation(Operation { operator, operands: [column, bound], .. }) = filter.form() else { return None };
    column.column().zip(bound.constant())?;
    let estimator = functions::estimator_of(operator).to_u32();
    [F_SCALARLTSEL, F_SCALARLESEL, F_SCALARGTSEL, F_SCALARGESEL].contains(&estimator).then_some(column)
}

/// For the statement with that id.
pub fn is_on(id: impl FnOnce() -> QueryId) -> bool {
    let is_disabled = || disabled::has_any() && disabled::contains(id());
    settings::ENABLED.get() && !server::is_binary_upgrade() && out_of_memory::ensure_reserve() && !is_disabled()
}
