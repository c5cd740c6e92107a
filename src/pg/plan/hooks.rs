//! The entry points around the planner and the executor.
//!
//! Like the planner's own, each calls the earlier hook outside any guard, from a frame with nothing to drop.

use super::execution::{self, Execution};
use super::notes::Note;
use super::saved::Statement;
use super::tree::Plan;
use super::values::Parameters;
use crate::pg::entry::guard::{contain_panic, guard};
use crate::pg::optimizer::query::QueryMark;
use pgrx::pg_sys::{self, ParamListInfo, PlannedStmt, Query, QueryDesc};
use std::ffi::c_char;
use std::ptr::replace;

pub trait Hooks {
    /// Returns whether the plan is to be reviewed.
    fn before_planning(statement: Statement) -> bool;
    /// Returns whether the plan stands. It must if [`Self::before_second_planning`] came before.
    fn review<'p>(statement: Statement<'p>, parameters: Parameters<'p>, plan: Plan<'p>) -> bool;
    /// Is given the marks of the first planning's tree, and of the copy that is planned next.
    fn before_second_planning(first: QueryMark, second: QueryMark);
    /// For a plan whose statement is saved under that number.
    fn before_execution(execution: Execution, number: u32);
}

// Declared again without pgrx's guard.
unsafe extern "C-unwind" {
    fn standard_planner(_: *mut Query, _: *const c_char, _: i32, _: ParamListInfo) -> *mut PlannedStmt;
    fn standard_ExecutorStart(query: *mut QueryDesc, flags: i32);
    fn standard_ExecutorEnd(query: *mut QueryDesc);
    fn MemoryContextDelete(context: pg_sys::MemoryContext);
}

static mut EARLIER_PLANNER: pg_sys::planner_hook_type = None;
static mut EARLIER_START: pg_sys::ExecutorStart_hook_type = None;
static mut EARLIER_END: pg_sys::ExecutorEnd_hook_type = None;

/// Call this once.
pub fn install<H: Hooks>() {
    // SAFETY: a backend has one thread.
    unsafe {
        EARLIER_PLANNER = replace(&raw mut pg_sys::planner_hook, Some(plan::<H>));
        EARLIER_START = replace(&raw mut pg_sys::ExecutorStart_hook, Some(start_executor::<H>));
        EARLIER_END = replace(&raw mut pg_sys::ExecutorEnd_hook, Some(end_executor));
    }
}

unsafe extern "C-unwind" fn plan<H: Hooks>(
    query: *mut Query,
    source: *const c_char,
    options: i32,
    parameters: ParamListInfo,
) -> *mut PlannedStmt {
    // SAFETY: the caller passes valid nodes, and has locked their tables. Copies and plans lie in its context.
    unsafe {
        let (next, given) = (EARLIER_PLANNER.unwrap_or(standard_planner), Statement::new(query, options));
        let before = guard(|| H::before_planning(given).then(|| (given.copy(), given.mark())));
        let first = next(query, source, options, parameters);
        let Some((unplanned, mark)) = before else { return first };
        let stands =
            |plan| contain_panic(|| H::review(unplanned, Parameters::new(parameters), Plan::new(plan))) != Some(false);
        let again = guard(|| {
            let copy = (!stands(first)).then(|| unplanned.copy())?;
            H::before_second_planning(mark, copy.mark());
            Some(copy)
        });
        let Some(again) = again else { return first };
        let second = next(again.query, source, options, parameters);
        guard(|| stands(second));
        second
    }
}

unsafe extern "C-unwind" fn start_executor<H: Hooks>(query: *mut QueryDesc, flags: i32) {
    // SAFETY: the executor passes a valid query.
    unsafe {
        if let Some(number) = Note::Saved.find((*(*query).plannedstmt).invalItems) {
            guard(|| contain_panic(|| H::before_execution(Execution::new(query, flags), number)));
        }
        EARLIER_START.unwrap_or(standard_ExecutorStart)(query, flags);
    }
}

unsafe extern "C-unwind" fn end_executor(query: *mut QueryDesc) {
    // SAFETY: the executor passes a valid query, and needs nothing of its plan once it has ended.
    unsafe {
        EARLIER_END.unwrap_or(standard_ExecutorEnd)(query);
        if let Some(memory) = execution::end(query) {
            MemoryContextDelete(memory);
        }
    }
}
