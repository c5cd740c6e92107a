//! The rows that the planner assumed for each scan and join, whether or not its plan has them.

use crate::pg::entry::guard::guard;
use crate::pg::executor::plan;
use crate::pg::nodes::list;
use parking_lot::Mutex;
use pgrx::pg_sys::{self, PlannerInfo, RelOptInfo, RelOptKind};

pub struct Estimate {
    pub relations: Vec<String>,
    pub rows: f64,
}

static mut EARLIER_HOOK: pg_sys::create_upper_paths_hook_type = None;
/// The planner's memory context. The statements of functions that it calls are planned in others.
static mut WATCHED: pg_sys::MemoryContext = std::ptr::null_mut();
static FOUND: Mutex<Vec<Estimate>> = Mutex::new(Vec::new());

pub fn install() {
    // SAFETY: a backend has one thread.
    unsafe { EARLIER_HOOK = std::ptr::replace(&raw mut pg_sys::create_upper_paths_hook, Some(after_upper_paths)) };
}

/// The estimates of each level of the statement that `plan` plans, inner levels first.
pub(super) fn collect<T>(plan: impl FnOnce() -> T) -> (T, Vec<Estimate>) {
    struct Unwatch;
    impl Drop for Unwatch {
        fn drop(&mut self) {
            // SAFETY: a backend has one thread.
            unsafe { WATCHED = std::ptr::null_mut() }
            FOUND.lock().clear();
        }
    }
    let _unwatch = Unwatch;
    // SAFETY: a backend has one thread, and the pointer is only compared.
    unsafe { WATCHED = pg_sys::CurrentMemoryContext };
    (plan(), std::mem::take(&mut FOUND.lock()))
}

/// Call this before a statement is planned a second time.
pub fn start_over() {
    // SAFETY: a backend has one thread, and the pointer is only compared.
    if unsafe { WATCHED == pg_sys::CurrentMemoryContext } {
        FOUND.lock().clear();
    }
}

unsafe extern "C-unwind" fn after_upper_paths(
    root: *mut PlannerInfo,
    stage: pg_sys::UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut std::ffi::c_void,
) {
    // SAFETY: the planner passes valid nodes, and this frame has nothing to drop.
    unsafe {
        if let Some(earlier) = EARLIER_HOOK {
            earlier(root, stage, input, output, extra);
        }
        if stage == pg_sys::UpperRelationKind::UPPERREL_FINAL && (*root).planner_cxt == WATCHED {
            guard(|| {
                let found = of_level(&*root);
                FOUND.lock().extend(found);
            });
        }
    }
}

/// # Safety
/// The level's joins have been searched, and its data is not yet freed.
unsafe fn of_level(root: &PlannerInfo) -> Vec<Estimate> {
    // SAFETY: both arrays have this size, and a relation's members are indexes into them.
    unsafe {
        let scans = (1..root.simple_rel_array_size as usize).filter_map(|i| (*root.simple_rel_array.add(i)).as_ref());
        let estimate = |rel: &RelOptInfo| {
            let entries = list::members(rel.relids).map(|index| &**root.simple_rte_array.add(index));
            let scanned = entries.filter(|entry| entry.rtekind != pg_sys::RTEKind::RTE_JOIN);
            Estimate { relations: scanned.map(|entry| plan::entry_name(entry)).collect(), rows: rel.rows }
        };
        scans
            .chain(list::refs::<RelOptInfo>(root.join_rel_list))
            .filter(|rel| matches!(rel.reloptkind, RelOptKind::RELOPT_BASEREL | RelOptKind::RELOPT_JOINREL))
            .map(estimate)
            .collect()
    }
}
