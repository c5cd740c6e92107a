//! PostgreSQL's parser, analyzer and rewriter, on statements that are never planned or run.

use crate::pg::data::text;
use crate::pg::entry::error::Report;
use crate::pg::nodes::list;
use crate::pg::nodes::literals::Literals;
use crate::pg::schema::role;
use crate::pg::xact::subtransaction;
use pgrx::pg_sys::{self, Node, NodeTag};
use std::ffi::CStr;
use std::rc::Rc;

/// The current `search_path` with a schema put first.
pub fn search_path_from(schema: &str) -> String {
    // SAFETY: the setting exists, and its value is copied.
    let path = unsafe { text::from_c(pg_sys::GetConfigOption(c"search_path".as_ptr(), false, false)) };
    match path.as_deref().map(str::trim) {
        None | Some("") => text::quote(schema),
        Some(path) => format!("{}, {path}", text::quote(schema)),
    }
}

/// A query whose strings are NULL.
pub struct Analyzed<'q> {
    pub(super) query: &'q pg_sys::Query,
    pub(super) literals: &'q Literals,
}

/// Maps `read` over the rewritten queries of `sql`, leaving out utility statements. Returns the
/// error's message if `sql` is not valid.
pub fn analyze<T>(sql: &str, search_path: &str, read: impl Fn(&Analyzed<'_>) -> T) -> Result<Vec<T>, String> {
    let mut results = None;
    let outcome = subtransaction::attempt(|| {
        role::run_as(role::current(), || {
            role::set_inside_run_as(c"search_path", &text::to_c(search_path));
            // SAFETY: the subtransaction's context is freed by its abort, after the last use of the trees.
            results = Some(unsafe {
                crate::pg::process::memory::in_context(pg_sys::CurTransactionContext, || {
                    let queries = rewritten(&text::to_c(sql)).into_iter();
                    queries.map(|(query, literals)| read(&Analyzed { query: &*query, literals: &literals })).collect()
                })
            });
        });
        // Only an abort gives back the locks that analysis took, which would block DDL.
        Report::invalid_argument("analysis is complete").raise()
    });
    results.ok_or_else(|| outcome.err().unwrap_or_default())
}

fn rewritten(sql: &CStr) -> Vec<(*mut pg_sys::Query, Rc<Literals>)> {
    use NodeTag::{T_DeleteStmt, T_InsertStmt, T_MergeStmt, T_SelectStmt, T_UpdateStmt};
    let mut queries = Vec::new();
    // SAFETY: each stage takes the tree that the one before it made.
    unsafe {
        let is_plannable = |query: &*mut pg_sys::Query| (**query).commandType != pg_sys::CmdType::CMD_UTILITY;
        for raw in list::pointers::<pg_sys::RawStmt>(pg_sys::pg_parse_query(sql.as_ptr())) {
            if !matches!((*(*raw).stmt).type_, T_SelectStmt | T_InsertStmt | T_UpdateStmt | T_DeleteStmt | T_MergeStmt)
            {
                continue;
            }
            let literals = Rc::new(Literals::take((*raw).stmt).without_data());
            let (mut types, mut count) = (std::ptr::null_mut(), 0);
            let query =
                pg_sys::parse_analyze_varparams(raw, sql.as_ptr(), &mut types, &mut count, std::ptr::null_mut());
            if is_plannable(&query) {
                let rewritten = list::pointers(pg_sys::QueryRewrite(query)).filter(is_plannable);
                queries.extend(rewritten.map(|query| (query, literals.clone())));
            }
        }
    }
    queries
}

/// The columns and subqueries in an expression, without looking into the subqueries.
///
/// # Safety
/// `expression` is null, an analyzed expression or a list of them.
pub unsafe fn leaves(expression: *mut Node) -> Vec<*mut Node> {
    let (mut pending, mut found) = (vec![expression], Vec::new());
    while let Some(node) = pending.pop() {
        // SAFETY: null or a node of the expression.
        unsafe {
            if !node.is_null() && matches!((*node).type_, NodeTag::T_Var | NodeTag::T_SubLink) {
                found.push(node);
            } else {
                pg_sys::expression_tree_walker(node, Some(crate::pg::nodes::node::enqueue), (&raw mut pending).cast());
            }
        }
    }
    found
}
