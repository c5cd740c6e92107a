//! The nodes of a plan that the executor has started.

use crate::pg::data::text;
use crate::pg::nodes::list;
use crate::pg::process::out_of_memory;
use crate::pg::schema::catalog;
use crate::pg::version;
use pgrx::pg_sys::{self, NodeTag, PlanState};
use std::ffi::c_void;

/// A bitmap index scan is left out: the heap scan above it stands for the table.
#[rustfmt::skip]
const SCANS: &[NodeTag] = {
    use NodeTag::*;
    &[T_SeqScan, T_SampleScan, T_IndexScan, T_IndexOnlyScan, T_BitmapHeapScan, T_TidScan, T_TidRangeScan,
      T_SubqueryScan, T_FunctionScan, T_TableFuncScan, T_ValuesScan, T_CteScan, T_NamedTuplestoreScan,
      T_WorkTableScan, T_ForeignScan, T_CustomScan]
};

/// Safe code only ever borrows it, while its plan lasts.
pub struct Tree {
    /// In EXPLAIN's order, so each node comes after its parent.
    pub nodes: Vec<Node>,
    range_table: *mut pg_sys::List,
}

pub struct Node {
    state: *mut PlanState,
    pub parent: Option<usize>,
    /// Whether it is the top of a subplan or CTE, rather than an input of its parent.
    pub is_subplan: bool,
    is_counted: bool,
}

/// What a node does with relations, which are given by their indexes in the range table.
pub enum Role {
    Scan(usize),
    Join,
    /// Puts together the parts of a table, a join or a UNION ALL.
    Append(Vec<usize>),
    /// A join or grouping that a foreign server or another extension does.
    Delegated(Vec<usize>),
    Other,
}

/// What a node did when the plan ran.
pub struct Runs {
    pub started: f64,
    pub finished: f64,
    pub rows: f64,
}

/// A node's instrumentation, and after it what PostgreSQL does not count.
#[repr(C)]
struct Counted {
    instrumentation: pg_sys::Instrumentation,
    next_row: unsafe extern "C-unwind" fn(*mut PlanState) -> *mut pg_sys::TupleTableSlot,
    finished: f64,
    last_finished: f64,
}

impl Tree {
    /// # Safety
    /// `top` is a node of a started plan, and the tree is not used after the plan ends.
    pub unsafe fn new(top: *mut PlanState) -> Self {
        unsafe extern "C-unwind" fn collect(child: *mut PlanState, children: *mut c_void) -> bool {
            // SAFETY: the walker's context is the vector below.
            unsafe { out_of_memory::push(&mut *children.cast::<Vec<*mut PlanState>>(), child) };
            false
        }
        let mut pending = vec![Node::new(top, None, false)];
        let (mut nodes, mut seen) = (Vec::new(), hashbrown::HashSet::new());
        // SAFETY: the caller's promise; both lists hold `SubPlanState`s.
        unsafe {
            while let Some(node) = pending.pop() {
                // Several expressions can share a subplan.
                if !seen.insert(node.state) {
                    continue;
                }
                let mut children: Vec<*mut PlanState> = Vec::new();
                pg_sys::planstate_tree_walker(node.state, Some(collect), (&raw mut children).cast());
                let subplans = [(*node.state).initPlan, (*node.state).subPlan];
                let subplans = || subplans.into_iter().flat_map(|all| list::refs::<pg_sys::SubPlanState>(all));
                let is_subplan = |child| subplans().any(|subplan| subplan.planstate == child);
                pending.extend(
                    children.into_iter().rev().map(|child| Node::new(child, Some(nodes.len()), is_subplan(child))),
                );
                nodes.push(node);
            }
            Self { nodes, range_table: (*(*top).state).es_range_table }
        }
    }

    /// Makes each scan and join count the runs that it finishes.
    ///
    /// # Safety
    /// The plan has not run yet, and will run without parallel workers.
    pub unsafe fn count_rows(&mut self) {
        for node in self.nodes.iter_mut().filter(|node| !matches!(node.role(), Role::Other)) {
            // SAFETY: only the node points to its instrumentation, which the larger copy begins with.
            unsafe {
                let state = &mut *node.state;
                if let (Some(&instrumentation), Some(next_row)) = (state.instrument.as_ref(), state.ExecProcNodeReal) {
                    let counted = pg_sys::palloc(size_of::<Counted>()).cast::<Counted>();
                    counted.write(Counted { instrumentation, next_row, finished: 0.0, last_finished: -1.0 });
                    state.instrument = counted.cast();
                    state.ExecProcNodeReal = Some(next_counted_row);
                    node.is_counted = true;
                }
            }
        }
    }

    pub fn range_table_size(&self) -> usize {
        // SAFETY: a valid list.
        unsafe { list::cells(self.range_table) }.len() + 1
    }

    pub fn entry(&self, index: usize) -> &pg_sys::RangeTblEntry {
        // SAFETY: a list of range table entries.
        unsafe { &*list::cells(self.range_table)[index - 1].ptr_value.cast() }
    }

    pub fn relation_name(&self, index: usize) -> String {
        // SAFETY: an entry of the plan.
        unsafe { entry_name(self.entry(index)) }
    }
}

/// The table's name, its alias, or both.
///
/// # Safety
/// `entry` is a valid node.
pub(super) unsafe fn entry_name(entry: &pg_sys::RangeTblEntry) -> String {
    // SAFETY: an alias has a name.
    let alias = unsafe { entry.eref.as_ref().and_then(|alias| text::from_c(alias.aliasname)) };
    let alias = alias.map(|alias| text::quote(&alias));
    let table = (entry.rtekind == pg_sys::RTEKind::RTE_RELATION).then(|| catalog::table_name(entry.relid));
    match (table, alias) {
        (Some(table), Some(alias)) if table != alias => format!("{table} {alias}"),
        (table, alias) => table.or(alias).unwrap_or_default(),
    }
}

/// Has no guard and nothing to drop, so errors pass through it.
unsafe extern "C-unwind" fn next_counted_row(state: *mut PlanState) -> *mut pg_sys::TupleTableSlot {
    // SAFETY: `count_rows` gave the node this function and a `Counted` together.
    unsafe {
        let counted = (*state).instrument.cast::<Counted>();
        let slot = ((*counted).next_row)(state);
        let is_end = slot.is_null() || u32::from((*slot).tts_flags) & pg_sys::TTS_FLAG_EMPTY != 0;
        let run = (*counted).instrumentation.nloops;
        if is_end && (*counted).last_finished != run {
            (*counted).last_finished = run;
            (*counted).finished += 1.0;
        }
        slot
    }
}

impl Node {
    /// Tells it from the other nodes.
    #[cfg(feature = "pg18")]
    pub fn address(&self) -> *mut PlanState {
        self.state
    }

    fn new(state: *mut PlanState, parent: Option<usize>, is_subplan: bool) -> Self {
        Self { state, parent, is_subplan, is_counted: false }
    }

    fn plan(&self) -> &pg_sys::Plan {
        // SAFETY: every node has a plan.
        unsafe { self.plan_as() }
    }

    /// # Safety
    /// The node's plan is a `T`, or begins with one.
    unsafe fn plan_as<T>(&self) -> &T {
        // SAFETY: the caller's promise.
        unsafe { &*(*self.state).plan.cast() }
    }

    pub fn role(&self) -> Role {
        use NodeTag::*;
        // SAFETY: the tag tells the type.
        unsafe {
            let members = |set| list::members(set).collect();
            match self.plan().type_ {
                T_NestLoop | T_HashJoin | T_MergeJoin => Role::Join,
                T_Append => Role::Append(members(self.plan_as::<pg_sys::Append>().apprelids)),
                T_MergeAppend => Role::Append(members(self.plan_as::<pg_sys::MergeAppend>().apprelids)),
                tag if !SCANS.contains(&tag) => Role::Other,
                tag => match self.plan_as::<pg_sys::Scan>().scanrelid {
                    0 if tag == T_ForeignScan => {
                        Role::Delegated(members(self.plan_as::<pg_sys::ForeignScan>().fs_relids))
                    }
                    0 if tag == T_CustomScan => {
                        Role::Delegated(members(self.plan_as::<pg_sys::CustomScan>().custom_relids))
                    }
                    0 => Role::Other,
                    index => Role::Scan(index as usize),
                },
            }
        }
    }

    pub fn tag(&self) -> NodeTag {
        self.plan().type_
    }

    pub fn is_parallel(&self) -> bool {
        self.plan().parallel_aware
    }

    /// As EXPLAIN calls it, which is empty for an inner join. `None` for a node that is no join.
    pub fn join_kind(&self) -> Option<&'static str> {
        // SAFETY: it is a join.
        matches!(self.role(), Role::Join)
            .then(|| version::join_kind_name(unsafe { self.plan_as::<pg_sys::Join>() }.jointype))
    }

    /// The parameters that it gets from the nodes above it.
    pub fn needed_parameters(&self) -> Vec<usize> {
        // SAFETY: a valid set.
        unsafe { list::members(self.plan().extParam) }.collect()
    }

    /// The parameters that a nested loop sets for each outer row.
    pub fn loop_parameters(&self) -> Vec<usize> {
        if self.tag() != NodeTag::T_NestLoop {
            return Vec::new();
        }
        // SAFETY: the tag tells the type, which has a list of these.
        let parameters = unsafe { list::refs::<pg_sys::NestLoopParam>(self.plan_as::<pg_sys::NestLoop>().nestParams) };
        parameters.map(|parameter| parameter.paramno as usize).collect()
    }

    /// Whether it is a merge join that may go back to earlier rows of this input.
    pub fn steps_back_in(&self, input: &Self) -> bool {
        self.tag() == NodeTag::T_MergeJoin
            && std::ptr::eq(self.plan().righttree, input.plan())
            // SAFETY: the tag tells the type.
            && !unsafe { self.plan_as::<pg_sys::MergeJoin>() }.skip_mark_restore
    }

    /// `None` unless the plan ran after [`Tree::count_rows`].
    pub fn runs(&self) -> Option<Runs> {
        // SAFETY: a counted node has a `Counted`. Ending a loop twice changes nothing.
        self.is_counted.then(|| unsafe {
            pg_sys::InstrEndLoop((*self.state).instrument);
            let Counted { instrumentation, finished, .. } = &*(*self.state).instrument.cast();
            Runs { started: instrumentation.nloops, finished: *finished, rows: instrumentation.ntuples }
        })
    }
}
