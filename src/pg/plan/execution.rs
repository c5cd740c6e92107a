//! An execution that is about to start, and may be given another plan.
//!
//! The plan cache has no hook, so this is the first place that sees both a cached plan and its values.

use super::saved::Statement;
use super::tree::Plan;
use super::values::Parameters;
use crate::pg::nodes::list;
use crate::pg::optimizer::callbacks;
use crate::pg::process::memory::{self, Context};
use pgrx::pg_sys::{self, NodeTag, PlannedStmt, QueryDesc};
use std::cell::{Cell, RefCell};
use std::marker::PhantomData;
use std::mem::ManuallyDrop;

pub struct Execution<'e> {
    query: *mut QueryDesc,
    flags: u32,
    life: PhantomData<&'e ()>,
}

/// A plan for one execution's values, which would give wrong rows for any others.
pub struct Replacement<'e> {
    plan: Plan<'e>,
    memory: pg_sys::MemoryContext,
}

/// Memory that ends with an execution.
#[derive(Clone, Copy)]
struct Attached {
    query: *mut QueryDesc,
    plan: *mut PlannedStmt,
    cached: *mut PlannedStmt,
    memory: pg_sys::MemoryContext,
}

thread_local! {
    /// Each until its memory is freed. Cursors interleave, so there may be several.
    static ATTACHED: ManuallyDrop<RefCell<Vec<Attached>>> = const { ManuallyDrop::new(RefCell::new(Vec::new())) };
    static LAST_WAS_REPLACED: Cell<bool> = const { Cell::new(false) };
}

/// Whether the execution that ended last had a replacement.
pub fn last_was_replaced() -> bool {
    LAST_WAS_REPLACED.get()
}

/// Whether `plan_cache_mode` asks for generic plans.
pub fn is_generic_plan_forced() -> bool {
    // SAFETY: reads a setting.
    unsafe { pg_sys::plan_cache_mode == pg_sys::PlanCacheMode::PLAN_CACHE_MODE_FORCE_GENERIC_PLAN as i32 }
}

impl<'e> Execution<'e> {
    /// # Safety
    /// The arguments are those of `ExecutorStart`, which is called once `'e` has ended.
    pub(super) unsafe fn new(query: *mut QueryDesc, flags: i32) -> Self {
        Self { query, flags: flags as u32, life: PhantomData }
    }

    pub fn plan(&self) -> Plan<'e> {
        // SAFETY: whoever starts a plan has locked its tables.
        unsafe { Plan::new((*self.query).plannedstmt) }
    }

    pub fn parameters(&self) -> Parameters<'e> {
        // SAFETY: they last as long as the execution.
        unsafe { Parameters::new((*self.query).params) }
    }

    /// Plans its statement as the plan cache makes a custom plan, or else a generic one. `None` if that plan
    /// would not serve its cursor.
    pub fn plan_again(&self, statement: Statement, is_custom: bool) -> Option<Replacement<'e>> {
        let is_scrolled = self.flags & pg_sys::EXEC_FLAG_BACKWARD != 0;
        let options = statement.options | if is_scrolled { pg_sys::CURSOR_OPT_SCROLL as i32 } else { 0 };
        // SAFETY: the statement is that of the plan, so it is valid and its tables are locked. The new context is
        // a sibling of the executor's, and so lasts as long even after an error.
        unsafe {
            let memory = memory::new_context(pg_sys::CurrentMemoryContext, c"tkhist plan");
            let plan = Context::new(memory).run(|| {
                // A list says that the plan is for this execution alone, even if it is empty.
                let given = (*self.query).params;
                let parameters = if given.is_null() || !is_custom { pg_sys::makeParamList(0) } else { given };
                pg_sys::pg_plan_query(statement.copy().query, (*self.query).sourceText, options, parameters)
            });
            let replacement = Replacement { plan: Plan::new(plan), memory };
            // WHERE CURRENT OF finds the row of a cursor on one table only if the plan does not store its rows.
            let is_stored = |plan: Plan| plan.top().tag() == NodeTag::T_Material;
            let has_one_table = list::cells((*statement.query).rtable).len() == 1;
            let loses_row = has_one_table && is_stored(replacement.plan) && !is_stored(self.plan());
            (!loses_row).then_some(replacement)
        }
    }

    pub fn run_instead(self, replacement: Replacement<'e>) {
        // SAFETY: the context is the replacement's own, and the executor has not seen the cached plan.
        unsafe { self.attach(replacement.memory, replacement.plan.pointer()) };
        std::mem::forget(replacement);
    }

    /// Also after an error. `action` must neither panic nor allocate.
    pub fn when_ended<F: FnOnce() + 'static>(&self, action: F) {
        // SAFETY: the context is new, and lasts as that of a replacement does. Its callback runs once, and owns the box.
        unsafe {
            let memory = memory::new_context(pg_sys::CurrentMemoryContext, c"tkhist execution");
            let run = |address| Box::from_raw(std::ptr::with_exposed_provenance_mut::<F>(address))();
            let address = Box::into_raw(Box::new(action)).expose_provenance();
            Context::new(memory).run(|| callbacks::on_memory_reset(run, address));
            self.attach(memory, (*self.query).plannedstmt);
        }
    }

    /// # Safety
    /// Nothing else deletes `memory` before its parent is reset. `plan` is the execution's own, or lies in `memory`.
    unsafe fn attach(&self, memory: pg_sys::MemoryContext, plan: *mut PlannedStmt) {
        let forget = |memory| ATTACHED.with(|all| all.borrow_mut().retain(|one| one.memory.addr() != memory));
        // SAFETY: the caller's promise.
        unsafe {
            Context::new(memory).run(|| callbacks::on_memory_reset(forget, memory.addr()));
            let attached = Attached { query: self.query, plan, cached: (*self.query).plannedstmt, memory };
            ATTACHED.with(|all| all.borrow_mut().push(attached));
            (*self.query).plannedstmt = plan;
        }
    }
}

impl<'e> Replacement<'e> {
    pub fn plan(&self) -> Plan<'_> {
        self.plan
    }
}

impl Drop for Replacement<'_> {
    fn drop(&mut self) {
        // SAFETY: nothing else has the context, and all handles into it borrow this value.
        unsafe { pg_sys::MemoryContextDelete(self.memory) }
    }
}

/// Puts the cached plan back, for the hooks of other extensions that look at it afterwards. Returns the
/// context that was attached, which the caller must delete. It cannot fail.
///
/// # Safety
/// The executor has ended `query`.
pub(super) unsafe fn end(query: *mut QueryDesc) -> Option<pg_sys::MemoryContext> {
    // SAFETY: the caller's promise.
    unsafe {
        let is_its = |one: &Attached| (one.query, one.plan) == (query, (*query).plannedstmt);
        let found = ATTACHED.with(|all| all.try_borrow().ok()?.iter().copied().find(is_its));
        LAST_WAS_REPLACED.set(found.is_some_and(|found| found.plan != found.cached));
        (*query).plannedstmt = found?.cached;
        Some(found?.memory)
    }
}
