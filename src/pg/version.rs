//! Everything that differs between PostgreSQL 15, 16, 17 and 18.

use pgrx::pg_sys::{self, Oid};

/// Whether the role has the owner's privileges on the table.
pub fn owns_table(role: Oid, table: Oid) -> bool {
    // SAFETY: a catalog lookup.
    unsafe {
        #[cfg(feature = "pg15")]
        return pg_sys::pg_class_ownercheck(table, role);
        #[cfg(not(feature = "pg15"))]
        return pg_sys::object_ownercheck(pg_sys::RelationRelationId, table, role);
    }
}

pub fn owns_database(role: Oid) -> bool {
    // SAFETY: a catalog lookup.
    unsafe {
        #[cfg(feature = "pg15")]
        return pg_sys::pg_database_ownercheck(pg_sys::MyDatabaseId, role);
        #[cfg(not(feature = "pg15"))]
        return pg_sys::object_ownercheck(pg_sys::DatabaseRelationId, pg_sys::MyDatabaseId, role);
    }
}

pub fn holds_lock(tag: &pg_sys::LOCKTAG, mode: u32) -> bool {
    // SAFETY: a lookup in the backend's own table of locks.
    unsafe {
        #[cfg(any(feature = "pg15", feature = "pg16"))]
        return pg_sys::LockHeldByMe(tag, mode as i32);
        #[cfg(not(any(feature = "pg15", feature = "pg16")))]
        return pg_sys::LockHeldByMe(tag, mode as i32, false);
    }
}

/// # Safety
/// `descriptor` is valid for `'a` and has more than `index` attributes.
pub unsafe fn attribute<'a>(descriptor: pg_sys::TupleDesc, index: usize) -> &'a pg_sys::FormData_pg_attribute {
    // SAFETY: the caller's promise. From 18 on, the full attributes follow the compact ones.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        let first = (*descriptor).attrs.as_ptr();
        #[cfg(feature = "pg18")]
        let first = (*descriptor)
            .compact_attrs
            .as_ptr()
            .add((*descriptor).natts as usize)
            .cast::<pg_sys::FormData_pg_attribute>();
        &*first.add(index)
    }
}

/// MERGE's join condition, where it is not part of the join tree.
pub fn merge_condition(_query: &pg_sys::Query) -> *mut pg_sys::Node {
    #[cfg(any(feature = "pg15", feature = "pg16"))]
    return std::ptr::null_mut();
    #[cfg(not(any(feature = "pg15", feature = "pg16")))]
    return _query.mergeJoinCondition;
}

/// The expressions that the columns of a join, or of 18's grouping step, stand for. Null for other entries.
pub fn column_expressions(entry: &pg_sys::RangeTblEntry) -> *mut pg_sys::List {
    match entry.rtekind {
        pg_sys::RTEKind::RTE_JOIN => entry.joinaliasvars,
        #[cfg(feature = "pg18")]
        pg_sys::RTEKind::RTE_GROUP => entry.groupexprs,
        _ => std::ptr::null_mut(),
    }
}

/// # Safety
/// The arguments are those of `generate_join_implied_equalities`, for an inner join.
pub unsafe fn implied_equalities(
    root: *mut pg_sys::PlannerInfo,
    join: pg_sys::Relids,
    outer: pg_sys::Relids,
    inner: *mut pg_sys::RelOptInfo,
) -> *mut pg_sys::List {
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(feature = "pg15")]
        return pg_sys::generate_join_implied_equalities(root, join, outer, inner);
        #[cfg(not(feature = "pg15"))]
        return pg_sys::generate_join_implied_equalities(root, join, outer, inner, std::ptr::null_mut());
    }
}

/// Sets the costs of a path that hashes its input on so many columns, for the rows that it has.
///
/// # Safety
/// The level and both paths are valid.
pub unsafe fn cost_hashed_groups(
    root: *mut pg_sys::PlannerInfo,
    path: *mut pg_sys::Path,
    input: *const pg_sys::Path,
    columns: i32,
) {
    // SAFETY: the caller's promise. Hashing needs neither the costs of aggregates nor conditions.
    unsafe {
        pg_sys::cost_agg(
            path,
            root,
            pg_sys::AggStrategy::AGG_HASHED,
            std::ptr::null(),
            columns,
            (*path).rows,
            std::ptr::null_mut(),
            #[cfg(feature = "pg18")]
            (*input).disabled_nodes,
            (*input).startup_cost,
            (*input).total_cost,
            (*input).rows,
            f64::from((*(*input).pathtarget).width),
        );
    }
}

/// All that a level joins.
pub fn all_relations(root: &pg_sys::PlannerInfo) -> pg_sys::Relids {
    #[cfg(feature = "pg15")]
    return root.all_baserels;
    #[cfg(not(feature = "pg15"))]
    return root.all_query_rels;
}

/// # Safety
/// `handler` is safe to run in a signal handler.
pub unsafe fn handle_signal(signal: u32, handler: unsafe extern "C-unwind" fn(std::ffi::c_int)) {
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        pg_sys::pqsignal(signal as i32, Some(handler));
        #[cfg(feature = "pg18")]
        pg_sys::pqsignal_be(signal as i32, Some(handler));
    }
}

pub fn set_ascending(range: &mut pg_sys::MergeScanSelCache) {
    #[cfg(not(feature = "pg18"))]
    let (order, ascending) = (&mut range.strategy, pg_sys::BTLessStrategyNumber as i32);
    #[cfg(feature = "pg18")]
    let (order, ascending) = (&mut range.cmptype, pg_sys::CompareType::COMPARE_LT);
    *order = ascending;
}

/// Runs a started plan to its end.
///
/// # Safety
/// `ExecutorStart` has been called on `query`, and the plan has not run yet.
pub unsafe fn run_executor(query: *mut pg_sys::QueryDesc) {
    let forward = pg_sys::ScanDirection::ForwardScanDirection;
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        pg_sys::ExecutorRun(query, forward, 0, true);
        #[cfg(feature = "pg18")]
        pg_sys::ExecutorRun(query, forward, 0);
    }
}

/// The executor's flags for explaining a plan whose parameters have no values.
#[cfg(feature = "pg15")]
pub const EXPLAIN_GENERIC_FLAGS: u32 = pg_sys::EXEC_FLAG_EXPLAIN_ONLY;
#[cfg(not(feature = "pg15"))]
pub const EXPLAIN_GENERIC_FLAGS: u32 = pg_sys::EXEC_FLAG_EXPLAIN_ONLY | pg_sys::EXEC_FLAG_EXPLAIN_GENERIC;

/// Sets the query's id.
///
/// # Safety
/// `query` was analyzed from `_source`, and query ids are enabled.
pub unsafe fn jumble(query: *mut pg_sys::Query, _source: *const std::ffi::c_char) {
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(feature = "pg15")]
        pg_sys::JumbleQuery(query, _source);
        #[cfg(not(feature = "pg15"))]
        pg_sys::JumbleQuery(query);
    }
}

/// EXPLAIN's word for a kind of join; empty for an inner join.
pub fn join_kind_name(kind: pg_sys::JoinType::Type) -> &'static str {
    use pg_sys::JoinType::*;
    match kind {
        JOIN_LEFT => "Left",
        JOIN_FULL => "Full",
        JOIN_RIGHT => "Right",
        JOIN_SEMI => "Semi",
        JOIN_ANTI => "Anti",
        #[cfg(not(feature = "pg15"))]
        JOIN_RIGHT_ANTI => "Right Anti",
        #[cfg(feature = "pg18")]
        JOIN_RIGHT_SEMI => "Right Semi",
        _ => "",
    }
}

#[cfg(any(feature = "pg17", feature = "pg18"))]
unsafe extern "C-unwind" {
    /// What EXPLAIN does when it has no hook. Declared again without pgrx's guard.
    #[link_name = "standard_ExplainOneQuery"]
    pub fn plan_and_explain(
        query: *mut pg_sys::Query,
        cursor_options: i32,
        into: *mut pg_sys::IntoClause,
        state: *mut pg_sys::ExplainState,
        source: *const std::ffi::c_char,
        parameters: pg_sys::ParamListInfo,
        environment: *mut pg_sys::QueryEnvironment,
    );
}

/// What EXPLAIN does when it has no hook, which these versions do not export.
///
/// # Safety
/// The arguments are those of `ExplainOneQuery_hook`. Errors jump past this frame unguarded.
#[cfg(any(feature = "pg15", feature = "pg16"))]
pub unsafe fn plan_and_explain(
    query: *mut pg_sys::Query,
    cursor_options: i32,
    into: *mut pg_sys::IntoClause,
    state: *mut pg_sys::ExplainState,
    source: *const std::ffi::c_char,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
) {
    use pg_sys::{BufferUsage, ParamListInfo, PlannedStmt};
    use std::ffi::c_char;
    unsafe extern "C-unwind" {
        fn pg_plan_query(_: *mut pg_sys::Query, _: *const c_char, _: i32, _: ParamListInfo) -> *mut PlannedStmt;
        fn BufferUsageAccumDiff(sum: *mut BufferUsage, add: *const BufferUsage, subtract: *const BufferUsage);
        fn ExplainOnePlan(
            plan: *mut PlannedStmt,
            into: *mut pg_sys::IntoClause,
            state: *mut pg_sys::ExplainState,
            source: *const c_char,
            parameters: ParamListInfo,
            environment: *mut pg_sys::QueryEnvironment,
            planning_time: *const pg_sys::instr_time,
            planning_buffers: *const BufferUsage,
        );
    }
    // SAFETY: the caller's promise. Nothing here needs dropping.
    unsafe {
        let (buffers_before, start) = (pg_sys::pgBufferUsage, std::time::Instant::now());
        let plan = pg_plan_query(query, source, cursor_options, parameters);
        let elapsed = start.elapsed();
        #[cfg(feature = "pg15")]
        let time = pg_sys::instr_time { tv_sec: elapsed.as_secs() as _, tv_nsec: elapsed.subsec_nanos() as _ };
        #[cfg(feature = "pg16")]
        let time = pg_sys::instr_time { ticks: elapsed.as_nanos() as i64 };
        let mut buffers = BufferUsage::default();
        BufferUsageAccumDiff(&mut buffers, &raw const pg_sys::pgBufferUsage, &buffers_before);
        let buffers = if (*state).buffers { &raw const buffers } else { std::ptr::null() };
        ExplainOnePlan(plan, into, state, source, parameters, environment, &time, buffers);
    }
}

/// From 16 on, an outer join's clause has a version for each order that the joins may take.
pub fn have_same_serial(_a: &pg_sys::RestrictInfo, _b: &pg_sys::RestrictInfo) -> bool {
    #[cfg(feature = "pg15")]
    return false;
    #[cfg(not(feature = "pg15"))]
    return _a.rinfo_serial == _b.rinfo_serial;
}

/// Sets the function that costs scans of an index, and returns the earlier one. Some versions
/// declare it without its arguments.
///
/// # Safety
/// `index` is valid, and `F` is the type of `amcostestimate`.
pub unsafe fn replace_cost_function<F>(index: *mut pg_sys::IndexOptInfo, function: Option<F>) -> Option<F> {
    // SAFETY: the caller's promise.
    unsafe { (&raw mut (*index).amcostestimate).cast::<Option<F>>().replace(function) }
}

/// # Safety
/// The arguments are those of `index_beginscan`.
pub unsafe fn begin_index_scan(
    table: pg_sys::Relation,
    index: pg_sys::Relation,
    snapshot: pg_sys::Snapshot,
    keys: usize,
) -> pg_sys::IndexScanDesc {
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        return pg_sys::index_beginscan(table, index, snapshot, keys as i32, 0);
        #[cfg(feature = "pg18")]
        return pg_sys::index_beginscan(table, index, snapshot, std::ptr::null_mut(), keys as i32, 0);
    }
}

/// Whether PostgreSQL itself finds the statistics of a column that a CTE passes on.
pub const SEES_THROUGH_CTES: bool = cfg!(any(feature = "pg17", feature = "pg18"));

/// # Safety
/// The arguments are those of `index_beginscan_bitmap`.
pub unsafe fn begin_bitmap_scan(
    index: pg_sys::Relation,
    snapshot: pg_sys::Snapshot,
    keys: usize,
) -> pg_sys::IndexScanDesc {
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        return pg_sys::index_beginscan_bitmap(index, snapshot, keys as i32);
        #[cfg(feature = "pg18")]
        return pg_sys::index_beginscan_bitmap(index, snapshot, std::ptr::null_mut(), keys as i32);
    }
}

/// Gives `visit` each page of a bitmap: its number, its items unless those were lost, and whether
/// they need a recheck. Stops, and returns false, when `visit` does.
///
/// # Safety
/// `bitmap` is valid, and is not added to afterwards.
pub unsafe fn each_bitmap_page(
    bitmap: *mut pg_sys::TIDBitmap,
    mut visit: impl FnMut(u32, Option<&[u16]>, bool) -> bool,
) -> bool {
    // SAFETY: the caller's promise. Each page has as many items as it says.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        {
            let pages = pg_sys::tbm_begin_iterate(bitmap);
            std::iter::from_fn(|| pg_sys::tbm_iterate(pages).as_ref()).all(|page| {
                let items = usize::try_from(page.ntuples).ok().map(|count| page.offsets.as_slice(count));
                visit(page.blockno, items, page.recheck)
            })
        }
        #[cfg(feature = "pg18")]
        {
            // An item takes more than 16 bytes of its page.
            const MOST: usize = pg_sys::BLCKSZ as usize / 16;
            let (pages, mut items) = (pg_sys::tbm_begin_private_iterate(bitmap), [0; MOST]);
            let mut page = pg_sys::TBMIterateResult::default();
            while pg_sys::tbm_private_iterate(pages, &mut page) {
                let count =
                    (!page.lossy).then(|| pg_sys::tbm_extract_page_tuple(&mut page, items.as_mut_ptr(), MOST as u32));
                if !visit(page.blockno, count.map(|count| &items[..count as usize]), page.recheck) {
                    return false;
                }
            }
            true
        }
    }
}

/// The operator and the other operand of each comparison that stops a window function early, where
/// the function is the left operand.
///
/// # Safety
/// Both are nodes of one query.
pub unsafe fn run_conditions(
    _call: &pg_sys::WindowFunc,
    _window: &pg_sys::WindowClause,
) -> Vec<(Oid, *mut pg_sys::Node)> {
    use crate::pg::nodes::list;
    // SAFETY: a list of comparisons of two operands.
    unsafe {
        #[cfg(any(feature = "pg15", feature = "pg16"))]
        return list::refs::<pg_sys::OpExpr>(_window.runCondition)
            .filter_map(|comparison| Some((comparison.opno, crate::pg::nodes::node::operands(comparison.args)?)))
            .filter(|(_, [left, _])| pg_sys::equal(left.cast(), std::ptr::from_ref(_call).cast()))
            .map(|(operator, [_, right])| (operator, right))
            .collect();
        #[cfg(not(any(feature = "pg15", feature = "pg16")))]
        return list::refs::<pg_sys::WindowFuncRunCondition>(_call.runCondition)
            .filter(|comparison| comparison.wfunc_left)
            .map(|comparison| (comparison.opno, comparison.arg.cast()))
            .collect();
    }
}

/// Gives up a read of a page that an error has cut short. In 16 and 17 the resource owner does that.
///
/// # Safety
/// An error was just caught, and no LWLock is held.
pub unsafe fn abort_buffer_io() {
    #[cfg(feature = "pg18")]
    unsafe extern "C-unwind" {
        fn pgaio_error_cleanup();
    }
    #[cfg(feature = "pg15")]
    // SAFETY: the caller's promise.
    unsafe {
        pg_sys::AbortBufferIO()
    };
    #[cfg(feature = "pg18")]
    // SAFETY: the caller's promise.
    unsafe {
        pgaio_error_cleanup()
    };
}

/// What the cumulative statistics know an object by.
#[cfg(not(feature = "pg18"))]
pub type StatisticsId = u32;
#[cfg(feature = "pg18")]
pub type StatisticsId = u64;

/// Tells this backend's transaction from its next.
pub fn local_transaction_id() -> pg_sys::LocalTransactionId {
    // SAFETY: a process in a transaction has its entry, and is the only one to write this field.
    unsafe {
        #[cfg(any(feature = "pg15", feature = "pg16"))]
        return (*pg_sys::MyProc).lxid;
        #[cfg(not(any(feature = "pg15", feature = "pg16")))]
        return (*pg_sys::MyProc).vxid.lxid;
    }
}

/// From 16 on an outer join has a range table index, by which a clause says that it comes after the join. Else 0.
#[cfg_attr(feature = "pg15", expect(unused_variables))]
pub fn join_index(join: &pg_sys::SpecialJoinInfo) -> usize {
    #[cfg(feature = "pg15")]
    return 0;
    #[cfg(not(feature = "pg15"))]
    return join.ojrelid as usize;
}
