//! Planning and timing a statement that may have parameters, without letting it write.

use crate::pg::data::text;
use crate::pg::entry::guard::Error;
use crate::pg::executor::estimates::{self, Estimate};
use crate::pg::executor::statement;
use crate::pg::nodes::list;
use crate::pg::nodes::query_id::{self, QueryId};
use crate::pg::schema::role;
use crate::pg::version;
use crate::pg::xact::subtransaction;
use pgrx::pg_sys::{self, NodeTag, Oid};
use std::ffi::CStr;
use std::ptr::null_mut;
use std::time::{Duration, Instant};

/// One analyzed and rewritten query, which lasts until the rollback of [`Rehearsal::stage`].
pub struct Rehearsal<'s> {
    source: &'s CStr,
    query: *mut pg_sys::Query,
    parameters: Vec<Oid>,
    pub id: QueryId,
}

/// Proof of being inside [`Rehearsal::stage`].
pub struct Stage<'s>(&'s CStr);

/// Why a valid text has no single plan.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NoPlan {
    Statements(usize),
    Utility,
    Rules(usize),
}

pub struct Explained {
    /// EXPLAIN's text.
    pub plan: String,
    /// The same without costs and rows.
    pub shape: String,
    pub rows: f64,
    pub estimates: Vec<Estimate>,
    /// Whether it changes or locks rows.
    pub writes: bool,
}

impl<'s> Rehearsal<'s> {
    /// Runs `body` as `role` with the caller's `search_path`, in a security-restricted operation and
    /// a read-only subtransaction that is rolled back.
    pub fn stage<T>(sql: &str, role: Oid, body: impl FnOnce(Stage<'_>) -> T) -> Result<T, Error> {
        let source = text::to_c(sql);
        // SAFETY: the setting exists, and its value is copied.
        let path = unsafe { CStr::from_ptr(pg_sys::GetConfigOption(c"search_path".as_ptr(), false, false)) }.to_owned();
        statement::rolled_back(&source, || {
            subtransaction::forbid_writes();
            role::run_as(role, || {
                role::set_inside_run_as(c"search_path", &path);
                body(Stage(&source))
            })
        })
    }

    pub fn analyze(Stage(source): Stage<'s>) -> Result<Self, NoPlan> {
        use NodeTag::{T_DeleteStmt, T_InsertStmt, T_MergeStmt, T_SelectStmt, T_UpdateStmt};
        // SAFETY: each stage takes the tree that the one before it made, and analysis leaves `count` types.
        unsafe {
            let parsed: Vec<_> = list::pointers::<pg_sys::RawStmt>(pg_sys::pg_parse_query(source.as_ptr())).collect();
            let [raw] = parsed[..] else { return Err(NoPlan::Statements(parsed.len())) };
            let (mut types, mut count) = unwrap_prepare(&mut *raw);
            if !matches!((*(*raw).stmt).type_, T_SelectStmt | T_InsertStmt | T_UpdateStmt | T_DeleteStmt | T_MergeStmt)
            {
                return Err(NoPlan::Utility);
            }
            let analyzed = pg_sys::parse_analyze_varparams(raw, source.as_ptr(), &mut types, &mut count, null_mut());
            query_id::compute(analyzed, source.as_ptr());
            let id = query_id::of(&*analyzed);
            let rewritten: Vec<_> = list::pointers::<pg_sys::Query>(pg_sys::pg_rewrite_query(analyzed)).collect();
            let [query] = rewritten[..] else { return Err(NoPlan::Rules(rewritten.len())) };
            if (*query).commandType == pg_sys::CmdType::CMD_UTILITY {
                return Err(NoPlan::Utility);
            }
            // Without an id, the statement is not disabled, and not counted by pg_stat_statements.
            (*query).queryId = 0;
            Ok(Self { source, query, parameters: (0..count as usize).map(|i| *types.add(i)).collect(), id })
        }
    }

    pub fn has_parameters(&self) -> bool {
        !self.parameters.is_empty()
    }

    pub fn calls_volatile_function(&self) -> bool {
        // SAFETY: a valid node.
        unsafe { pg_sys::contain_volatile_functions(self.query.cast()) }
    }

    /// With parameters, this is the generic plan. Checks privileges as EXPLAIN does.
    pub fn explain(self) -> Explained {
        let (plan, estimates) = estimates::collect(|| self.plan());
        // SAFETY: the plan is this statement's, and is printed while its executor is started.
        unsafe {
            let print = |query, has_costs| {
                let state = pg_sys::NewExplainState();
                (*state).costs = has_costs;
                pg_sys::ExplainPrintPlan(state, query);
                text::from_c((*(*state).str_).data).unwrap_or_default().trim_end_matches('\n').to_owned()
            };
            let (text, shape) =
                self.start(plan, version::EXPLAIN_GENERIC_FLAGS, |query| (print(query, true), print(query, false)));
            let plan = &*plan;
            let writes =
                plan.commandType != pg_sys::CmdType::CMD_SELECT || plan.hasModifyingCTE || (*self.query).hasForUpdate;
            Explained { plan: text, shape, rows: (*plan.planTree).plan_rows, estimates, writes }
        }
    }

    /// The time to plan the statement and run it, discarding its rows.
    pub fn time(self) -> Duration {
        let start = Instant::now();
        // SAFETY: the plan is this statement's, and runs once.
        unsafe {
            self.start(self.plan(), 0, |query| {
                version::run_executor(query);
                pg_sys::ExecutorFinish(query);
            });
        }
        start.elapsed()
    }

    fn plan(&self) -> *mut pg_sys::PlannedStmt {
        let options = pg_sys::CURSOR_OPT_PARALLEL_OK as i32;
        // SAFETY: both callers consume `self`, so the query is planned once.
        unsafe { pg_sys::pg_plan_query(self.query, self.source.as_ptr(), options, null_mut()) }
    }

    /// # Safety
    /// `plan` is this statement's.
    unsafe fn start<T>(
        &self,
        plan: *mut pg_sys::PlannedStmt,
        flags: u32,
        body: impl FnOnce(*mut pg_sys::QueryDesc) -> T,
    ) -> T {
        // SAFETY: the executor's own sequence of calls. After an error, the rollback cleans up.
        unsafe {
            // PostgreSQL 15 prunes partitions by the parameters even for EXPLAIN, and needs values for that.
            let nulls = pg_sys::makeParamList(self.parameters.len() as i32);
            for (i, &ptype) in self.parameters.iter().enumerate() {
                let null = pg_sys::ParamExternData { value: pg_sys::Datum::null(), isnull: true, pflags: 0, ptype };
                (*nulls).params.as_mut_ptr().add(i).write(null);
            }
            pg_sys::PushCopiedSnapshot(pg_sys::GetActiveSnapshot());
            pg_sys::UpdateActiveSnapshotCommandId();
            let (source, snapshot, receiver) =
                (self.source.as_ptr(), pg_sys::GetActiveSnapshot(), pg_sys::None_Receiver);
            let query = pg_sys::CreateQueryDesc(plan, source, snapshot, null_mut(), receiver, nulls, null_mut(), 0);
            pg_sys::ExecutorStart(query, flags as i32);
            let result = body(query);
            pg_sys::ExecutorEnd(query);
            pg_sys::FreeQueryDesc(query);
            pg_sys::PopActiveSnapshot();
            result
        }
    }
}

/// Replaces `PREPARE name (types) AS statement`, which is how pg_stat_statements records what
/// EXECUTE runs, by its statement. Returns the declared types as analysis takes them.
///
/// # Safety
/// `raw` comes from the parser.
unsafe fn unwrap_prepare(raw: &mut pg_sys::RawStmt) -> (*mut Oid, i32) {
    // SAFETY: the tag tells the type, and the array has room for each name.
    unsafe {
        if (*raw.stmt).type_ != NodeTag::T_PrepareStmt {
            return (null_mut(), 0);
        }
        let prepare = &*raw.stmt.cast::<pg_sys::PrepareStmt>();
        raw.stmt = prepare.query;
        let names = list::pointers::<pg_sys::TypeName>(prepare.argtypes);
        let (count, types) = (names.len(), pg_sys::palloc(names.len() * size_of::<Oid>()).cast::<Oid>());
        for (i, name) in names.enumerate() {
            types.add(i).write(pg_sys::typenameTypeId(null_mut(), name));
        }
        (types, count as i32)
    }
}
