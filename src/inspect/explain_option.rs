//! `EXPLAIN (TKHIST)`, which marks each scan and join. Only PostgreSQL 18 has the hooks for it.

use super::explain_hook::PROPERTY;
use super::matching;
use crate::pg::data::text;
use crate::pg::entry::guard::guard;
use crate::pg::executor::plan::Tree;
use crate::pg::optimizer::query::QueryMark;
use crate::planner::trace::{self, Detail, TraceId};
use pgrx::pg_guard;
use pgrx::pg_sys::{self, ExplainState, PlanState};
use std::ffi::c_char;
use std::ptr::replace;

/// The option's state for one EXPLAIN, which owns its memory.
#[derive(Clone, Copy)]
enum Stage {
    /// A prepared statement stays here, since EXPLAIN does not plan it through the hook.
    Untraced,
    Tracing(TraceId),
    /// The marks are sorted by node.
    Printing {
        marks: *const [(*mut PlanState, *const c_char)],
        has_served: bool,
    },
}

static mut EXTENSION_ID: i32 = 0;
static mut EARLIER_NODE_HOOK: pg_sys::explain_per_node_hook_type = None;
static mut EARLIER_PLAN_HOOK: pg_sys::explain_per_plan_hook_type = None;

pub fn install() {
    // SAFETY: a backend has one thread, and the names are static.
    unsafe {
        EXTENSION_ID = pg_sys::GetExplainExtensionId(c"tkhist".as_ptr());
        pg_sys::RegisterExtensionExplainOption(c"tkhist".as_ptr(), Some(read_option));
        EARLIER_NODE_HOOK = replace(&raw mut pg_sys::explain_per_node_hook, Some(after_node));
        EARLIER_PLAN_HOOK = replace(&raw mut pg_sys::explain_per_plan_hook, Some(after_plan));
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn read_option(
    state: *mut ExplainState,
    option: *mut pg_sys::DefElem,
    _parser: *mut pg_sys::ParseState,
) {
    // SAFETY: EXPLAIN passes valid nodes.
    unsafe {
        let stage = if pg_sys::defGetBoolean(option) { allocated(&[Stage::Untraced]) } else { std::ptr::null_mut() };
        pg_sys::SetExplainExtensionState(state, EXTENSION_ID, stage.cast());
    }
}

/// Whether the option was given.
///
/// # Safety
/// EXPLAIN is about to plan `query`.
pub unsafe fn start_if_asked(query: &pg_sys::Query, state: *mut ExplainState) -> bool {
    // SAFETY: the caller's promise.
    let (stage, query) = unsafe { (stage(state), QueryMark::new(query)) };
    stage.map(|stage| *stage = Stage::Tracing(trace::start(query, Detail::Relations))).is_some()
}

unsafe extern "C-unwind" fn after_node(
    node: *mut PlanState,
    ancestors: *mut pg_sys::List,
    relationship: *const c_char,
    plan_name: *const c_char,
    state: *mut ExplainState,
) {
    // SAFETY: EXPLAIN passes valid nodes, the top one first. The marks live as long as its state.
    unsafe {
        if let Some(earlier) = EARLIER_NODE_HOOK {
            earlier(node, ancestors, relationship, plan_name, state);
        }
        guard(|| {
            let Some(stage) = stage(state) else { return };
            if let Stage::Tracing(id) = *stage {
                *stage = mark_nodes(&Tree::new(node), id);
            }
            if let Stage::Printing { marks, .. } = *stage
                && let Ok(position) = (*marks).binary_search_by_key(&node, |&(node, _)| node)
            {
                pg_sys::ExplainPropertyText(c"TKHist".as_ptr(), (*marks)[position].1, state);
            }
        });
    }
}

unsafe extern "C-unwind" fn after_plan(
    plan: *mut pg_sys::PlannedStmt,
    into: *mut pg_sys::IntoClause,
    state: *mut ExplainState,
    source: *const c_char,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
) {
    // SAFETY: EXPLAIN passes valid nodes.
    unsafe {
        if let Some(earlier) = EARLIER_PLAN_HOOK {
            earlier(plan, into, state, source, parameters, environment);
        }
        guard(|| {
            let Some(stage) = stage(state) else { return };
            let estimator = match std::mem::replace(stage, Stage::Untraced) {
                Stage::Printing { has_served: true, .. } => c"tkhist",
                Stage::Printing { has_served: false, .. } => c"PostgreSQL",
                _ => c"not known for a prepared statement",
            };
            pg_sys::ExplainPropertyText(PROPERTY.as_ptr(), estimator.as_ptr(), state);
        });
    }
}

fn mark_nodes(tree: &Tree, id: TraceId) -> Stage {
    let Some(trace) = trace::take(id) else { return Stage::Untraced };
    let mark = |matched: &matching::Matched<'_>| {
        let (is_served, reason) = matched.verdict(tree, &trace);
        let mark = match reason {
            None => "estimated".to_owned(),
            Some(reason) if is_served => format!("estimated in part ({reason})"),
            Some(reason) => format!("stood aside ({reason})"),
        };
        (tree.nodes[matched.node].address(), allocated(text::to_c(&mark).as_bytes_with_nul()).cast_const().cast())
    };
    let mut marks: Vec<(*mut PlanState, *const c_char)> =
        matching::match_nodes(tree, &trace).iter().map(mark).collect();
    marks.sort_unstable();
    Stage::Printing {
        marks: std::ptr::slice_from_raw_parts(allocated(&marks), marks.len()),
        has_served: trace.has_served,
    }
}

/// # Safety
/// `state` is valid for `'a`.
unsafe fn stage<'a>(state: *mut ExplainState) -> Option<&'a mut Stage> {
    // SAFETY: null, or what `read_option` stored.
    unsafe { pg_sys::GetExplainExtensionState(state, EXTENSION_ID).cast::<Stage>().as_mut() }
}

/// A copy in the current memory context, which frees it even after an error.
fn allocated<T: Copy>(items: &[T]) -> *mut T {
    // SAFETY: the allocation has the items' size, and the alignment of a pointer.
    unsafe {
        let copy = pg_sys::palloc(size_of_val(items)).cast::<T>();
        copy.copy_from_nonoverlapping(items.as_ptr(), items.len());
        copy
    }
}
