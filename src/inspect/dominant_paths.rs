//! The function `tkhist_dominant_paths`.

use super::explain::plan_traced;
use super::keys;
use crate::pg::data::value::Value;
use crate::pg::entry::call::sql_function;
use crate::pg::entry::error::Report;
use crate::pg::executor::statement;
use crate::planner::trace::Detail;
use crate::planner::trace::dominant::{DominantKey, Outcome};

sql_function! {
    fn tkhist_dominant_paths(call) {
        let (sql, most) = (call.required_text(0, "query"), call.required(1, "max_paths").int().unwrap_or_default());
        if most < 1 {
            Report::invalid_argument(format!("max_paths is out of range: {most}"))
                .detail("It must be at least 1.")
                .hint("Leave out max_paths to get its default.")
                .raise();
        }
        let levels = statement::with(sql, |statement| {
            let (plan, trace) = plan_traced(statement, true, Detail::DominantKeys);
            plan.execute(false, |_| trace.dominant)
        });
        call.returns_rows(ranked(levels).into_iter().take(most as usize).map(row))
    }
}

fn ranked(levels: Vec<Outcome>) -> Vec<DominantKey> {
    let mut keys: Vec<DominantKey> =
        levels.into_iter().flat_map(|level| level.unwrap_or_else(|table| keys::refuse(table))).collect();
    keys.sort_by(|a, b| b.share.total_cmp(&a.share).then_with(|| (&a.columns, &a.key).cmp(&(&b.columns, &b.key))));
    // The planner plans some subqueries twice, to choose between two ways of running them.
    keys.dedup_by(|a, b| (&a.columns, &a.key, a.rows) == (&b.columns, &b.key, b.rows));
    if keys.is_empty() {
        Report::warning("the query has no join with dominant keys that tkhist knows")
            .hint("tkhist_explain shows which joins tkhist estimates, and why it leaves the others.")
            .warn();
    }
    keys
}

fn row(path: DominantKey) -> Vec<Value> {
    vec![path.columns.into(), path.key.into(), path.share.into(), path.rows.round().into()]
}
