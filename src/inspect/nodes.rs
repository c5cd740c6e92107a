//! What a plan's nodes are called, and whether the rows that they return are those of their relation.

use crate::pg::executor::plan::{Node, Tree};
use pgrx::pg_sys::NodeTag::*;

/// As EXPLAIN calls a scan, a join or an append.
pub fn name(node: &Node) -> String {
    let name = match node.tag() {
        T_NestLoop => "Nested Loop",
        T_HashJoin => "Hash",
        T_MergeJoin => "Merge",
        T_Append => "Append",
        T_MergeAppend => "Merge Append",
        T_SeqScan => "Seq Scan",
        T_SampleScan => "Sample Scan",
        T_IndexScan => "Index Scan",
        T_IndexOnlyScan => "Index Only Scan",
        T_BitmapHeapScan => "Bitmap Heap Scan",
        T_TidScan => "Tid Scan",
        T_TidRangeScan => "Tid Range Scan",
        T_SubqueryScan => "Subquery Scan",
        T_FunctionScan => "Function Scan",
        T_TableFuncScan => "Table Function Scan",
        T_ValuesScan => "Values Scan",
        T_CteScan => "CTE Scan",
        T_NamedTuplestoreScan => "Named Tuplestore Scan",
        T_WorkTableScan => "WorkTable Scan",
        T_ForeignScan => "Foreign Scan",
        T_CustomScan => "Custom Scan",
        _ => "",
    };
    let kind = node.join_kind().filter(|kind| !kind.is_empty() || node.tag() != T_NestLoop);
    let parallel = if node.is_parallel() { "Parallel" } else { "" };
    let words = [parallel, name].into_iter().chain(kind.into_iter().flat_map(|kind| [kind, "Join"]));
    words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ")
}

fn ancestors<'t>(tree: &'t Tree, node: &Node) -> impl Iterator<Item = &'t Node> {
    let parent = |node: &Node| node.parent.map(|parent| &tree.nodes[parent]);
    std::iter::successors(parent(node), move |node| parent(node))
}

/// Whether each run returns only the rows that match one outer row of a nested loop.
pub fn is_probed(tree: &Tree, node: &Node) -> bool {
    let needed = node.needed_parameters();
    ancestors(tree, node).flat_map(Node::loop_parameters).any(|parameter| needed.contains(&parameter))
}

/// Whether a merge join steps back in it, so that it returns some rows more than once.
pub fn is_reread(tree: &Tree, node: &Node) -> bool {
    let mut input = node;
    for above in ancestors(tree, node) {
        if above.tag() != T_Result {
            return above.steps_back_in(input);
        }
        input = above;
    }
    false
}
