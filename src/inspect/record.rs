//! The function `tkhist_record`.

use super::explain::{labels, plan_traced, true_rows};
use super::matching::{self, Matched};
use crate::pg::data::value::Value;
use crate::pg::entry::call::sql_function;
use crate::pg::entry::error::Report;
use crate::pg::executor::plan::Tree;
use crate::pg::executor::statement;
use crate::pg::schema::role;
use crate::planner::trace::{Detail, Trace};
use pgrx::PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE;
use tkhist_core::format::codec;
use tkhist_estimate::recording::Node;

sql_function! {
    fn tkhist_record(call) {
        let (sql, is_run) = (call.required_text(0, "query"), call.required(1, "analyze").bool());
        if !role::is_superuser() {
            Report::new(ERRCODE_INSUFFICIENT_PRIVILEGE, "must be superuser to record a query")
                .detail("A recording holds the stored values of every table that the query reads.")
                .hint("tkhist_explain shows the same estimates without those.")
                .raise();
        }
        let mut recording = statement::with(sql, |statement| {
            if is_run {
                statement.require_no_sequences();
            }
            let (_, stock) = plan_traced(statement, false, Detail::Relations);
            let (plan, ours) = plan_traced(statement, true, Detail::Answers);
            ours.recording.borrow_mut().nodes = plan.execute(is_run, |tree| nodes(tree, &stock, &ours));
            ours.recording.take()
        });
        sql.clone_into(&mut recording.sql);
        let file = |name: &str, content: &[u8]| vec![name.to_owned().into(), Value::Bytes(content.to_vec())];
        let blobs = recording.blobs.iter().map(|(name, blob)| file(name, blob));
        call.returns_rows([file("query.recording", &codec::encode(&recording))].into_iter().chain(blobs))
    }
}

fn nodes(tree: &Tree, stock: &Trace, ours: &Trace) -> Vec<Node> {
    let matched = matching::match_nodes(tree, ours);
    let node = |(matched, label): (&Matched<'_>, String)| {
        let relation = matched.relation?;
        let (level, sets) = ours.relations[relation].verdict?.place?;
        let names: Vec<String> = matched.indexes.iter().map(|&index| tree.relation_name(index)).collect();
        let (stock_rows, true_rows) =
            (stock.relations.get(relation).map(|one| one.rows), true_rows(tree, &tree.nodes[matched.node]).0);
        Some(Node { label: format!("{label}: {}", names.join(", ")), level, sets: Some(sets), stock_rows, true_rows })
    };
    let result = |level| Node {
        label: "Result".into(),
        level,
        sets: None,
        stock_rows: None,
        true_rows: true_rows(tree, &tree.nodes[0]).0,
    };
    ours.top.map(result).into_iter().chain(matched.iter().zip(labels(tree, &matched)).filter_map(node)).collect()
}
