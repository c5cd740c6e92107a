//! The nodes of a plan that the executor has started.

use crate::pg::data::text;
use crate::pg::nodes::list;
use crate::pg::schema::catalog;
use crate::pg::version;
use pgrx::pg_sys::{self, NodeTag, PlanState};
use std::ffi::c_void;

/// In EXPLAIN's order, so each node comes after its parent.
pub struct Tree {
    pub nodes: Vec<Node>,
    range_table: *mut pg_sys::List,
}

pub struct Node {
    pub state: *mut PlanState,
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
            unsafe { (*children.cast::<Vec<*mut PlanState>>()).push(child) };
            false
        }
        let mut pending = vec![Node { state: top, parent: None, is_subplan: false, is_counted: false }];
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
                pending.extend(children.into_iter().rev().map(|state| Node {
                    state,
                    parent: Some(nodes.len()),
                    is_subplan: subplans().any(|subplan| subplan.planstate == state),
                    is_counted: false,
                }));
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
        entry_name(self.entry(index))
    }

    fn ancestors<'t>(&'t self, node: &Node) -> impl Iterator<Item = &'t Node> {
        let parent = |node: &Node| node.parent.map(|parent| &self.nodes[parent]);
        std::iter::successors(parent(node), move |node| parent(node))
    }

    /// Whether each run returns only the rows that match one outer row of a nested loop.
    pub fn is_probed(&self, node: &Node) -> bool {
        // SAFETY: a valid set, and a nested loop's list of parameters.
        unsafe {
            let loops = self.ancestors(node).filter(|above| above.plan().type_ == NodeTag::T_NestLoop);
            loops
                .flat_map(|above| list::refs::<pg_sys::NestLoopParam>(above.plan_as::<pg_sys::NestLoop>().nestParams))
                .any(|parameter| list::members(node.plan().extParam).any(|own| own == parameter.paramno as usize))
        }
    }

    /// Whether a merge join steps back in it, so that it returns some rows more than once.
    pub fn is_reread(&self, node: &Node) -> bool {
        let mut input = node;
        for above in self.ancestors(node) {
            match above.plan().type_ {
                NodeTag::T_Result => input = above,
                NodeTag::T_MergeJoin => {
                    // SAFETY: the tag tells the type.
                    let join = unsafe { above.plan_as::<pg_sys::MergeJoin>() };
                    return !join.skip_mark_restore && std::ptr::eq(above.plan().righttree, input.plan());
                }
                _ => break,
            }
        }
        false
    }
}

/// The table's name, its alias, or both.
pub(super) fn entry_name(entry: &pg_sys::RangeTblEntry) -> String {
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
                tag if scan_name(tag).is_none() => Role::Other,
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

    /// As EXPLAIN calls it. Empty for [`Role::Other`].
    pub fn name(&self) -> String {
        // SAFETY: called for joins only.
        let kind = || version::join_kind_name(unsafe { self.plan_as::<pg_sys::Join>() }.jointype);
        let words = match self.plan().type_ {
            NodeTag::T_NestLoop => ["Nested Loop", kind(), if kind().is_empty() { "" } else { "Join" }],
            NodeTag::T_HashJoin => ["Hash", kind(), "Join"],
            NodeTag::T_MergeJoin => ["Merge", kind(), "Join"],
            NodeTag::T_Append => ["Append", "", ""],
            NodeTag::T_MergeAppend => ["Merge Append", "", ""],
            tag => [scan_name(tag).unwrap_or_default(), "", ""],
        };
        let parallel = if self.plan().parallel_aware { "Parallel" } else { "" };
        [parallel].into_iter().chain(words).filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ")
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

/// A bitmap index scan is left out: the heap scan above it stands for the table.
fn scan_name(tag: NodeTag) -> Option<&'static str> {
    use NodeTag::*;
    Some(match tag {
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
        _ => return None,
    })
}
