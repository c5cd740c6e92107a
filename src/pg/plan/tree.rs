//! The nodes of a plan that has not been started.

use crate::pg::nodes::{list, node};
use crate::pg::optimizer::expression::Expression;
use crate::pg::process::memory::Context;
use pgrx::pg_sys::{self, NodeTag, Oid};
use std::marker::PhantomData;
use std::ptr::null_mut;

/// A `PlannedStmt`. The tables that it reads are locked for `'p`.
#[derive(Clone, Copy)]
pub struct Plan<'p>(*mut pg_sys::PlannedStmt, PhantomData<&'p ()>);

#[derive(Clone, Copy)]
pub struct Node<'p>(*mut pg_sys::Plan, Plan<'p>);

pub enum Kind<'p> {
    SeqScan(Oid),
    /// Of any of the three kinds. A bitmap's finds all its entries before it returns any.
    IndexScan {
        index: Oid,
        keys: Vec<Expression<'p>>,
        is_bitmap: bool,
    },
    BitmapHeapScan,
    /// So many rows of expressions.
    Values(usize, Option<Expression<'p>>),
    Function(Expression<'p>),
    /// Returns the rows of all its inputs, in whichever order.
    Append,
    Join {
        kind: pg_sys::JoinType::Type,
        is_loop: bool,
        is_inner_unique: bool,
    },
    Limit {
        count: Option<Expression<'p>>,
        offset: Option<Expression<'p>>,
    },
    /// Returns each row of its input as soon as it has it.
    Streaming,
    /// Returns no more rows than its input, but may read them all first.
    Blocking,
    /// Another extension's.
    Custom,
    Other,
}

/// A sub-select with a plan of its own.
pub struct SubPlan<'p> {
    pub top: Node<'p>,
    /// Whether it runs once, however many rows need it.
    pub is_hashed: bool,
    /// The parameter that gets its value, if it is a scalar sub-select that runs beforehand.
    pub parameter: Option<i32>,
}

impl<'p> Plan<'p> {
    /// # Safety
    /// `pointer` is a plan in memory of PostgreSQL's, which lasts for `'p` as the locks on its tables do.
    pub(super) unsafe fn new(pointer: *mut pg_sys::PlannedStmt) -> Self {
        Self(pointer, PhantomData)
    }

    pub(super) fn pointer(self) -> *mut pg_sys::PlannedStmt {
        self.0
    }

    pub(super) fn info(&self) -> &pg_sys::PlannedStmt {
        // SAFETY: a valid node.
        unsafe { &*self.0 }
    }

    /// That which it is freed with.
    pub fn memory(self) -> Context<'p> {
        // SAFETY: the promise of `new`.
        unsafe { Context::new(pg_sys::GetMemoryChunkContext(self.0.cast())) }
    }

    pub fn top(self) -> Node<'p> {
        Node(self.info().planTree, self)
    }

    /// Whether it is to be compiled, which takes milliseconds.
    pub fn is_compiled(self) -> bool {
        self.info().jitFlags != 0
    }

    pub fn has_subplans(self) -> bool {
        !self.info().subplans.is_null()
    }

    /// `None` unless the expression is a sub-select.
    pub fn subplan(self, expression: Expression<'p>) -> Option<SubPlan<'p>> {
        // SAFETY: a valid node, with a list of integers.
        unsafe {
            let found = list::cast::<pg_sys::SubPlan>(expression.bare())?;
            let is_scalar = found.subLinkType == pg_sys::SubLinkType::EXPR_SUBLINK;
            let parameter = list::cells(found.setParam).first().filter(|_| is_scalar).map(|cell| cell.int_value);
            Some(SubPlan { top: self.numbered(found.plan_id)?, is_hashed: found.useHashTable, parameter })
        }
    }

    fn numbered(self, plan_id: i32) -> Option<Node<'p>> {
        // SAFETY: a list of plans, or nulls.
        let top =
            unsafe { list::pointers::<pg_sys::Plan>(self.info().subplans) }.nth(usize::try_from(plan_id - 1).ok()?)?;
        (!top.is_null()).then_some(Node(top, self))
    }
}

impl<'p> Node<'p> {
    fn info(&self) -> &pg_sys::Plan {
        // SAFETY: a valid node.
        unsafe { &*self.0 }
    }

    /// # Safety
    /// The node is a `T`, or begins with one.
    unsafe fn as_kind<T>(&self) -> &T {
        // SAFETY: the caller's promise.
        unsafe { &*self.0.cast() }
    }

    pub fn tag(self) -> NodeTag {
        self.info().type_
    }

    pub fn rows(self) -> f64 {
        self.info().plan_rows
    }

    pub fn total_cost(self) -> f64 {
        self.info().total_cost
    }

    pub fn kind(self) -> Kind<'p> {
        use NodeTag::*;
        // SAFETY: the tag tells the type, and so what its lists hold.
        unsafe {
            let index_scan = |index, keys| Kind::IndexScan {
                index,
                keys: expressions(keys).collect(),
                is_bitmap: self.tag() == T_BitmapIndexScan,
            };
            match self.tag() {
                T_SeqScan => {
                    let mut entries = list::refs::<pg_sys::RangeTblEntry>(self.1.info().rtable);
                    let entry = entries.nth(self.as_kind::<pg_sys::Scan>().scanrelid as usize - 1);
                    entry.map_or(Kind::Other, |entry| Kind::SeqScan(entry.relid))
                }
                T_IndexScan => {
                    let scan = self.as_kind::<pg_sys::IndexScan>();
                    index_scan(scan.indexid, scan.indexqual)
                }
                T_IndexOnlyScan => {
                    let scan = self.as_kind::<pg_sys::IndexOnlyScan>();
                    index_scan(scan.indexid, scan.indexqual)
                }
                T_BitmapIndexScan => {
                    let scan = self.as_kind::<pg_sys::BitmapIndexScan>();
                    index_scan(scan.indexid, scan.indexqual)
                }
                T_BitmapHeapScan => Kind::BitmapHeapScan,
                T_ValuesScan => {
                    let rows = self.as_kind::<pg_sys::ValuesScan>().values_lists;
                    Kind::Values(list::cells(rows).len(), optional(rows))
                }
                T_Result if self.info().lefttree.is_null() => Kind::Values(1, self.outputs()),
                T_FunctionScan => match list::cells(self.as_kind::<pg_sys::FunctionScan>().functions) {
                    [only] => {
                        Kind::Function(Expression::new((*only.ptr_value.cast::<pg_sys::RangeTblFunction>()).funcexpr))
                    }
                    _ => Kind::Other,
                },
                T_Append | T_MergeAppend | T_BitmapAnd | T_BitmapOr => Kind::Append,
                T_NestLoop | T_HashJoin | T_MergeJoin => {
                    let join = self.as_kind::<pg_sys::Join>();
                    Kind::Join {
                        kind: join.jointype,
                        is_loop: self.tag() == T_NestLoop,
                        is_inner_unique: join.inner_unique,
                    }
                }
                T_Limit => match self.as_kind::<pg_sys::Limit>() {
                    limit if limit.limitOption == pg_sys::LimitOption::LIMIT_OPTION_WITH_TIES => Kind::Streaming,
                    limit => Kind::Limit { count: optional(limit.limitCount), offset: optional(limit.limitOffset) },
                },
                T_Result | T_Material | T_Memoize | T_SubqueryScan | T_CteScan | T_LockRows | T_ModifyTable => {
                    Kind::Streaming
                }
                T_Sort | T_IncrementalSort | T_Hash | T_Agg | T_Group | T_Unique | T_WindowAgg => Kind::Blocking,
                T_CustomScan => Kind::Custom,
                _ => Kind::Other,
            }
        }
    }

    /// Whether it is an aggregate without groups.
    pub fn returns_one_row(self) -> bool {
        // SAFETY: the tag tells the type.
        self.tag() == NodeTag::T_Agg
            && unsafe { self.as_kind::<pg_sys::Agg>() }.aggstrategy == pg_sys::AggStrategy::AGG_PLAIN
    }

    /// The outer one comes first.
    pub fn inputs(self) -> impl Iterator<Item = Self> {
        use NodeTag::*;
        // SAFETY: the tag tells the type, whose list holds plans.
        unsafe {
            let (listed, single) = match self.tag() {
                T_Append => (self.as_kind::<pg_sys::Append>().appendplans, None),
                T_MergeAppend => (self.as_kind::<pg_sys::MergeAppend>().mergeplans, None),
                T_BitmapAnd => (self.as_kind::<pg_sys::BitmapAnd>().bitmapplans, None),
                T_BitmapOr => (self.as_kind::<pg_sys::BitmapOr>().bitmapplans, None),
                T_SubqueryScan => (null_mut(), Some(self.as_kind::<pg_sys::SubqueryScan>().subplan)),
                T_CteScan => {
                    (null_mut(), self.1.numbered(self.as_kind::<pg_sys::CteScan>().ctePlanId).map(|top| top.0))
                }
                _ => (null_mut(), None),
            };
            let all =
                [self.info().lefttree, self.info().righttree].into_iter().chain(single).chain(list::pointers(listed));
            all.filter(|input| !input.is_null()).map(move |input| Self(input, self.1))
        }
    }

    /// All conditions that its rows must pass, as one list.
    pub fn filter(self) -> Option<Expression<'p>> {
        // SAFETY: a list of expressions.
        unsafe { optional(self.info().qual) }
    }

    /// Likewise for the matches of a join, or for the whole of a `Result`.
    pub fn condition(self) -> Option<Expression<'p>> {
        use NodeTag::*;
        // SAFETY: the tag tells the type.
        unsafe {
            match self.tag() {
                T_NestLoop | T_HashJoin | T_MergeJoin => optional(self.as_kind::<pg_sys::Join>().joinqual),
                T_Result => optional(self.as_kind::<pg_sys::Result>().resconstantqual),
                _ => None,
            }
        }
    }

    /// The expressions of its columns, as one list.
    pub fn outputs(self) -> Option<Expression<'p>> {
        // SAFETY: a list of target entries.
        unsafe { optional(self.info().targetlist) }
    }

    /// The expression that it returns, if it reads nothing and always has one row.
    pub fn as_value(self) -> Option<Expression<'p>> {
        let is_plain = self.tag() == NodeTag::T_Result && self.info().lefttree.is_null() && self.condition().is_none();
        // SAFETY: a list of target entries.
        unsafe {
            list::refs::<pg_sys::TargetEntry>(self.info().targetlist)
                .next()
                .filter(|_| is_plain)
                .map(|entry| Expression::new(entry.expr))
        }
    }

    /// The sub-selects and CTEs that run before it.
    pub fn init_plans(self) -> impl Iterator<Item = SubPlan<'p>> {
        // SAFETY: a list of sub-selects.
        unsafe { expressions(self.info().initPlan) }.filter_map(move |one| self.1.subplan(one))
    }
}

impl<'e> Expression<'e> {
    /// The number of the parameter that it is, if a sub-select or an outer row sets that.
    pub fn executor_parameter(self) -> Option<i32> {
        // SAFETY: a valid node.
        let parameter = unsafe { list::cast::<pg_sys::Param>(node::unwrapped(self.bare())) }?;
        (parameter.paramkind == pg_sys::ParamKind::PARAM_EXEC).then_some(parameter.paramid)
    }

    /// For a test against an array's elements: the array, and whether those are looked up by their hashes.
    pub fn searched_array(self) -> Option<(Self, bool)> {
        // SAFETY: a valid node, with two operands.
        unsafe {
            let test = list::cast::<pg_sys::ScalarArrayOpExpr>(self.bare())?;
            Some((Self::new(node::operands(test.args)?[1]), test.hashfuncid != pg_sys::InvalidOid))
        }
    }

    /// The number of an array's elements, if it is a constant or `ARRAY[...]`.
    pub fn known_length(self) -> Option<usize> {
        // SAFETY: a valid node.
        unsafe {
            let array = list::cast::<pg_sys::ArrayExpr>(node::unwrapped(self.bare())).filter(|array| !array.multidims);
            array.map(|array| list::cells(array.elements).len()).or_else(|| self.constant()?.length())
        }
    }

    /// What its top node costs for each row, in calls of a simple operator.
    pub fn calls(self) -> f64 {
        // SAFETY: a valid node, and a catalog lookup.
        unsafe {
            let call = list::cast::<pg_sys::FuncExpr>(self.bare()).map(|call| call.funcid);
            let function = call.or(list::cast::<pg_sys::OpExpr>(self.bare()).map(|call| call.opfuncid));
            match function {
                Some(function) if function.to_u32() >= pg_sys::FirstGenbkiObjectId => {
                    let mut cost = pg_sys::QualCost::default();
                    pg_sys::add_function_cost(null_mut(), function, null_mut(), &mut cost);
                    (cost.per_tuple / pg_sys::cpu_operator_cost).min(1e6)
                }
                _ => function.is_some().into(),
            }
        }
    }
}

/// # Safety
/// `all` is a list of expressions that lasts for `'p`.
unsafe fn expressions<'p>(all: *mut pg_sys::List) -> impl Iterator<Item = Expression<'p>> {
    // SAFETY: the caller's promise.
    unsafe { list::pointers::<pg_sys::Node>(all).map(|one| Expression::new(one)) }
}

/// # Safety
/// `node` is null, or an expression or a list of them that lasts for `'p`.
unsafe fn optional<'p, T>(node: *mut T) -> Option<Expression<'p>> {
    // SAFETY: the caller's promise.
    (!node.is_null()).then(|| unsafe { Expression::new(node) })
}
