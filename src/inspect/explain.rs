//! The function `tkhist_explain`.

use super::matching::{self, Matched};
use super::nodes;
use crate::pg::data::value::Value;
use crate::pg::entry::call::sql_function;
use crate::pg::executor::plan::{Node, Tree};
use crate::pg::executor::statement::{self, Plan, Statement};
use crate::planner::trace::{self, Detail, Trace};
use crate::settings;
use tkhist_estimate::Source;

sql_function! {
    fn tkhist_explain(call) {
        let (sql, is_run) = (call.required_text(0, "query"), call.required(1, "analyze").bool());
        let rows = statement::with(sql, |statement| {
            if is_run {
                statement.require_no_sequences();
            }
            let (_, stock) = plan_traced(statement, false, Detail::Relations);
            let (plan, ours) = plan_traced(statement, settings::ENABLED.get(), Detail::Relations);
            plan.execute(is_run, |tree| rows(tree, &stock, &ours))
        });
        call.returns_rows(rows)
    }
}

pub(super) fn plan_traced<'s>(statement: &Statement<'s>, is_enabled: bool, detail: Detail) -> (Plan<'s>, Trace) {
    let copy = statement.copy();
    let id = trace::start(copy.query(), detail);
    let plan = copy.plan_with(c"tkhist.enabled", is_enabled);
    (plan, trace::take(id).expect("the trace's memory context is still current"))
}

fn rows(tree: &Tree, stock: &Trace, ours: &Trace) -> Vec<Vec<Value>> {
    let matched = matching::match_nodes(tree, ours);
    let row = |(matched, label): (&Matched<'_>, String)| {
        let estimates = [stock, ours].map(|trace| Some(trace.relations.get(matched.relation?)?.rows));
        let (truth, note) = true_rows(tree, &tree.nodes[matched.node]);
        let [stock_error, our_error] = estimates.map(|estimate| Some(q_error(estimate?, truth?)));
        let names: Vec<String> = matched.indexes.iter().map(|&index| tree.relation_name(index)).collect();
        let reason = match matched.verdict(tree, ours) {
            (true, reason) => reason.map(|reason| format!("in part: {reason}")),
            (false, reason) => reason.map(str::to_owned),
        };
        let verdict = matched.relation.and_then(|relation| ours.relations[relation].verdict);
        let evidence = verdict.and_then(|verdict| verdict.source).unwrap_or(Source::Statistics).name();
        let usage = verdict.map(|verdict| verdict.usage).unwrap_or_default();
        let range = verdict.and_then(|verdict| verdict.estimate).map(|estimate| estimate.range());
        vec![
            label.into(),
            names.join(", ").into(),
            estimates[0].into(),
            estimates[1].into(),
            truth.into(),
            stock_error.into(),
            our_error.into(),
            reason.into(),
            note.into(),
            evidence.to_owned().into(),
            usage.probes.into(),
            usage.pages.into(),
            range.map(|[low, _]| low).into(),
            range.map(|[_, high]| high).into(),
        ]
    };
    matched.iter().zip(labels(tree, &matched)).map(row).collect()
}

/// The name of each node, indented under the nodes above it that are shown too.
pub(super) fn labels(tree: &Tree, matched: &[Matched<'_>]) -> Vec<String> {
    // For each node, the depth of those beneath it, and whether they begin a subplan.
    let mut beneath: Vec<(usize, bool)> = Vec::new();
    let mut labels = Vec::new();
    for (position, node) in tree.nodes.iter().enumerate() {
        let (depth, begins_subplan) = node.parent.map_or((0, false), |parent| beneath[parent]);
        let begins_subplan = begins_subplan || node.is_subplan;
        if matched.get(labels.len()).is_some_and(|next| next.node == position) {
            labels.push(format!(
                "{}{}{}",
                "  ".repeat(depth),
                if begins_subplan { "Subplan: " } else { "" },
                nodes::name(node)
            ));
            beneath.push((depth + 1, false));
        } else {
            beneath.push((depth, begins_subplan));
        }
    }
    labels
}

/// The rows of the node's whole relation if the run showed them, and what the user should know.
pub(super) fn true_rows(tree: &Tree, node: &Node) -> (Option<f64>, Option<String>) {
    let is_probed = nodes::is_probed(tree, node);
    let Some(runs) = node.runs() else {
        return (None, is_probed.then(|| "probed for each outer row".to_owned()));
    };
    let why_not = if runs.started == 0.0 {
        "never ran".to_owned()
    } else if is_probed {
        format!("{}, {} in all", counted(runs.started, "probe"), counted(runs.rows, "row"))
    } else if runs.finished < runs.started {
        format!("stopped early, after {}", counted(runs.rows, "row"))
    } else if nodes::is_reread(tree, node) {
        format!("{}, some perhaps read again by the merge join", counted(runs.rows, "row"))
    } else {
        let note = (runs.started > 1.0).then(|| format!("mean of {} runs", runs.started));
        return (Some(hundredths(runs.rows / runs.started)), note);
    };
    (None, Some(why_not))
}

fn counted(count: f64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1.0 { "" } else { "s" })
}

/// The planner never estimates less than one row, so less counts as one.
fn q_error(estimate: f64, truth: f64) -> f64 {
    let (estimate, truth) = (estimate.max(1.0), truth.max(1.0));
    hundredths((estimate / truth).max(truth / estimate))
}

pub(super) fn hundredths(value: f64) -> f64 {
    (value * 100.0).round() / 100.0
}
