//! Planning and running a statement that a user passed as text.
//!
//! All of this happens within [`with`], whose rollback frees the nodes that these handles point to.

use crate::pg::data::text;
use crate::pg::entry::error::Report;
use crate::pg::entry::guard::{self, Error};
use crate::pg::executor::plan::Tree;
use crate::pg::nodes::{list, node};
use crate::pg::optimizer::query::QueryMark;
use crate::pg::process::memory;
use crate::pg::schema::role;
use crate::pg::version;
use crate::pg::xact::subtransaction::{self, Ending};
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, NodeTag};
use std::ffi::{CStr, c_char, c_void};
use std::ptr::null_mut;

/// One analyzed and rewritten query.
pub struct Statement<'s> {
    source: &'s CStr,
    query: *mut pg_sys::Query,
}

pub struct Plan<'s> {
    source: &'s CStr,
    plan: *mut pg_sys::PlannedStmt,
}

/// Gives `body` the one statement in `sql`, and rolls back whatever it does.
pub fn with<T>(sql: &str, body: impl FnOnce(&Statement<'_>) -> T) -> T {
    let source = text::to_c(sql);
    rolled_back(&source, || body(&Statement { source: &source, query: analyze(&source) }))
        .unwrap_or_else(|error| error.pass_on())
}

/// The rollback frees what `body` allocated, and gives back its locks. An error's position is taken to be
/// within `source`.
pub(super) fn rolled_back<T>(source: &CStr, body: impl FnOnce() -> T) -> Result<T, Error> {
    // Declared again without pgrx's guard: these run while an error is being raised.
    unsafe extern "C-unwind" {
        fn geterrposition() -> i32;
        fn errposition(position: i32) -> i32;
        fn internalerrposition(position: i32) -> i32;
        fn internalerrquery(query: *const c_char) -> i32;
    }
    unsafe extern "C-unwind" fn move_position(source: *mut c_void) {
        // SAFETY: PostgreSQL calls this with a report in progress, and with the text below.
        unsafe {
            if let position @ 1.. = geterrposition() {
                errposition(0);
                internalerrposition(position);
                internalerrquery(source.cast());
            }
        }
    }
    // SAFETY: the context lasts until the rollback, and the text until the callback is gone.
    subtransaction::run(Ending::RollBack, || unsafe {
        let body = || memory::in_context(pg_sys::CurTransactionContext, body);
        guard::with_error_callback(move_position, source.as_ptr().cast_mut().cast(), body)
            .unwrap_or_else(|error| error.pass_on())
    })
}

fn analyze(source: &CStr) -> *mut pg_sys::Query {
    use NodeTag::{T_DeleteStmt, T_InsertStmt, T_MergeStmt, T_SelectStmt, T_UpdateStmt};
    // SAFETY: each stage takes the tree that the one before it made.
    unsafe {
        let raw = match list::pointers::<pg_sys::RawStmt>(pg_sys::pg_parse_query(source.as_ptr())).collect::<Vec<_>>()[..]
        {
            [raw] => raw,
            ref all => refuse(format!("It has {} statements.", all.len())),
        };
        if !matches!((*(*raw).stmt).type_, T_SelectStmt | T_InsertStmt | T_UpdateStmt | T_DeleteStmt | T_MergeStmt) {
            refuse("It is a utility statement.");
        }
        let queries = pg_sys::pg_analyze_and_rewrite_fixedparams(raw, source.as_ptr(), std::ptr::null(), 0, null_mut());
        match list::pointers::<pg_sys::Query>(queries).collect::<Vec<_>>()[..] {
            [query] if (*query).commandType != pg_sys::CmdType::CMD_UTILITY => query,
            [_] => refuse("It is a utility statement."),
            ref all => refuse(format!("Rules turn it into {} statements.", all.len())),
        }
    }
}

fn refuse(why: impl AsRef<str>) -> ! {
    Report::invalid_argument("the query must be exactly one statement that has a plan")
        .detail(why)
        .hint("Pass one SELECT, INSERT, UPDATE, DELETE or MERGE, without EXPLAIN.")
        .raise()
}

impl<'s> Statement<'s> {
    /// A copy, since planning changes its query.
    pub fn copy(&self) -> Self {
        // SAFETY: a valid node.
        Self { source: self.source, query: unsafe { pg_sys::copyObjectImpl(self.query.cast()) }.cast() }
    }

    pub fn query(&self) -> QueryMark {
        // SAFETY: a valid node.
        unsafe { QueryMark::new(self.query) }
    }

    /// Plans it as EXPLAIN would, with a boolean setting changed meanwhile.
    pub fn plan_with(self, setting: &CStr, is_on: bool) -> Plan<'s> {
        // SAFETY: the query is planned once. After an error, the rollback restores the setting.
        unsafe {
            let level = pg_sys::NewGUCNestLevel();
            role::set_inside_run_as(setting, if is_on { c"on" } else { c"off" });
            let options = pg_sys::CURSOR_OPT_PARALLEL_OK as i32;
            let plan = pg_sys::pg_plan_query(self.query, self.source.as_ptr(), options, null_mut());
            pg_sys::AtEOXact_GUC(false, level);
            Plan { source: self.source, plan }
        }
    }

    /// Refuses a statement that changes a sequence itself, by a call or a column's default.
    pub fn require_no_sequences(&self) {
        let changers = [pg_sys::F_NEXTVAL, pg_sys::F_SETVAL_REGCLASS_INT8, pg_sys::F_SETVAL_REGCLASS_INT8_BOOL];
        let mut changes_sequence = |found: &pg_sys::Node| {
            // SAFETY: a node of the query.
            let call = unsafe { list::cast::<pg_sys::FuncExpr>(found) };
            found.type_ == NodeTag::T_NextValueExpr || call.is_some_and(|call| changers.contains(&call.funcid.to_u32()))
        };
        // SAFETY: a valid query.
        if unsafe { node::any_in_query(self.query, &mut changes_sequence) } {
            Report::new(PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED, "cannot run a query that changes a sequence")
                .detail("A rollback does not undo nextval or setval, which serial and identity columns call too.")
                .hint("Pass only the part that reads, or leave out \"analyze\".")
                .raise();
        }
    }
}

impl Plan<'_> {
    /// Starts the executor, which checks the caller's privileges, and shows `read` its nodes.
    /// If `is_run`, the plan runs first, without parallel workers, and its nodes count their rows.
    pub fn execute<T>(self, is_run: bool, read: impl FnOnce(&Tree) -> T) -> T {
        // SAFETY: the executor's own sequence of calls. After an error, the rollback cleans up.
        unsafe {
            pg_sys::PushCopiedSnapshot(pg_sys::GetActiveSnapshot());
            pg_sys::UpdateActiveSnapshotCommandId();
            // One process then sees all rows of each node, and whether it ran to its end.
            (*self.plan).parallelModeNeeded = false;
            let query = pg_sys::CreateQueryDesc(
                self.plan,
                self.source.as_ptr(),
                pg_sys::GetActiveSnapshot(),
                null_mut(),
                pg_sys::None_Receiver,
                null_mut(),
                null_mut(),
                if is_run { pg_sys::InstrumentOption::INSTRUMENT_ROWS as i32 } else { 0 },
            );
            pg_sys::ExecutorStart(query, if is_run { 0 } else { pg_sys::EXEC_FLAG_EXPLAIN_ONLY as i32 });
            let mut tree = Tree::new((*query).planstate);
            if is_run {
                tree.count_rows();
                version::run_executor(query);
                pg_sys::ExecutorFinish(query);
            }
            let result = read(&tree);
            pg_sys::ExecutorEnd(query);
            pg_sys::FreeQueryDesc(query);
            pg_sys::PopActiveSnapshot();
            result
        }
    }
}
