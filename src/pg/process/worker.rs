//! Background workers: starting and watching one, and being one.

use crate::pg::data::text;
use crate::pg::version;
use pgrx::pg_sys::{self, Oid};
use std::ffi::{CStr, c_char, c_int};
use std::time::Duration;

unsafe extern "C" {
    fn kill(process: c_int, signal: c_int) -> c_int;
}

unsafe extern "C-unwind" {
    // Declared again without pgrx's guard, to serve as a signal handler.
    fn SignalHandlerForConfigReload(signal: c_int);
    fn die(signal: c_int);
}

fn definition(name: &str, function: &str) -> pg_sys::BackgroundWorker {
    let copy = |field: &mut [c_char], text: &str| {
        assert!(text.len() < field.len(), "the text leaves room for its terminator");
        field.iter_mut().zip(text.bytes()).for_each(|(to, c)| *to = c as _);
    };
    let mut worker = pg_sys::BackgroundWorker {
        bgw_flags: (pg_sys::BGWORKER_SHMEM_ACCESS | pg_sys::BGWORKER_BACKEND_DATABASE_CONNECTION) as c_int,
        bgw_start_time: pg_sys::BgWorkerStartTime::BgWorkerStart_RecoveryFinished,
        bgw_restart_time: pg_sys::BGW_NEVER_RESTART,
        ..Default::default()
    };
    copy(&mut worker.bgw_name, name);
    copy(&mut worker.bgw_type, name);
    copy(&mut worker.bgw_library_name, "$libdir/tkhist");
    copy(&mut worker.bgw_function_name, function);
    worker
}

/// Registers a worker that runs whenever the server accepts writes. Call this during the preload.
pub fn register(name: &str, function: &str, restart_after: Duration) {
    let mut worker = definition(name, function);
    worker.bgw_restart_time = restart_after.as_secs() as c_int;
    // SAFETY: the definition is copied.
    unsafe {
        if !pg_sys::IsBinaryUpgrade {
            pg_sys::RegisterBackgroundWorker(&mut worker);
        }
    }
}

/// A worker that this process started. Its start and its end set this process's latch.
pub struct Child(*mut pg_sys::BackgroundWorkerHandle);

pub enum Status {
    Starting,
    Running(i32),
    Ended,
}

impl Child {
    /// `None` if `max_worker_processes` leaves no room.
    pub fn start(name: &str, function: &str, database: Oid) -> Option<Self> {
        let (mut worker, mut handle) = (definition(name, function), std::ptr::null_mut());
        worker.bgw_main_arg = database.into();
        // SAFETY: the definition is copied, and the handle lives until it is freed on drop.
        unsafe {
            worker.bgw_notify_pid = pg_sys::MyProcPid;
            let register = || pg_sys::RegisterDynamicBackgroundWorker(&mut worker, &mut handle);
            crate::pg::process::memory::in_context(pg_sys::TopMemoryContext, register).then(|| Self(handle))
        }
    }

    pub fn status(&self) -> Status {
        let mut process = 0;
        // SAFETY: the handle is valid.
        match unsafe { pg_sys::GetBackgroundWorkerPid(self.0, &mut process) } {
            pg_sys::BgwHandleStatus::BGWH_NOT_YET_STARTED => Status::Starting,
            pg_sys::BgwHandleStatus::BGWH_STARTED => Status::Running(process),
            _ => Status::Ended,
        }
    }

    /// Raises an error in the worker, as `pg_cancel_backend` does.
    pub fn cancel(&self) {
        if let Status::Running(process) = self.status() {
            // SAFETY: signals a process that was just seen to be this worker.
            unsafe { kill(process, pg_sys::SIGINT as c_int) };
        }
    }

    pub fn terminate(&self) {
        // SAFETY: the handle is valid.
        unsafe { pg_sys::TerminateBackgroundWorker(self.0) }
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        // SAFETY: the handle was allocated for this value.
        unsafe { pg_sys::pfree(self.0.cast()) }
    }
}

/// The first call of a worker. Without a database, it can read only the shared catalogs.
pub fn connect(database: Option<Oid>) {
    // SAFETY: the usual start of a worker, with PostgreSQL's own handlers.
    unsafe {
        version::handle_signal(pg_sys::SIGHUP, SignalHandlerForConfigReload);
        version::handle_signal(pg_sys::SIGTERM, die);
        pg_sys::BackgroundWorkerUnblockSignals();
        pg_sys::BackgroundWorkerInitializeConnectionByOid(database.unwrap_or_default(), pg_sys::InvalidOid, 0);
    }
}

/// Sets a setting for the rest of the process, whatever the database or the role say. One that
/// this version of PostgreSQL lacks is passed over.
pub fn set(name: &CStr, value: &CStr) {
    // SAFETY: both strings are copied.
    unsafe {
        if !pg_sys::GetConfigOption(name.as_ptr(), true, false).is_null() {
            let (context, source) = (pg_sys::GucContext::PGC_SUSET, pg_sys::GucSource::PGC_S_OVERRIDE);
            pg_sys::SetConfigOption(name.as_ptr(), value.as_ptr(), context, source);
        }
    }
}

/// Sleeps until the latch is set or the time is up, then serves signals.
pub fn wait(most: Duration) {
    let events = pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH;
    // SAFETY: the process's own latch and flag.
    unsafe {
        pg_sys::WaitLatch(pg_sys::MyLatch, events as c_int, most.as_millis() as _, pg_sys::PG_WAIT_EXTENSION);
        pg_sys::ResetLatch(pg_sys::MyLatch);
        pg_sys::check_for_interrupts!();
        if (&raw const pg_sys::ConfigReloadPending).read_volatile() != 0 {
            pg_sys::ConfigReloadPending = 0;
            pg_sys::ProcessConfigFile(pg_sys::GucContext::PGC_SIGHUP);
        }
    }
}

/// Shows in the column `query` of `pg_stat_activity`.
pub fn report_activity(activity: &str) {
    // SAFETY: the text is copied.
    unsafe { pg_sys::pgstat_report_activity(pg_sys::BackendState::STATE_RUNNING, text::to_c(activity).as_ptr()) }
}

pub struct Database {
    pub id: Oid,
    pub accepts_connections: bool,
    pub is_template: bool,
}

/// Needs a transaction.
pub fn databases() -> Vec<Database> {
    /// `datconnlimit` after an interrupted DROP DATABASE.
    const HALF_DROPPED: i32 = -2;
    let lock = pg_sys::AccessShareLock as pg_sys::LOCKMODE;
    let mut found = Vec::new();
    // SAFETY: a catalog scan within a transaction; each row is read before the next is fetched.
    unsafe {
        assert!(pg_sys::IsTransactionState(), "a transaction is open");
        let catalog = pg_sys::table_open(pg_sys::DatabaseRelationId, lock);
        let scan = pg_sys::table_beginscan_catalog(catalog, 0, std::ptr::null_mut());
        while let Some(tuple) = pg_sys::heap_getnext(scan, pg_sys::ScanDirection::ForwardScanDirection).as_mut() {
            let form = pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_database>(tuple);
            found.push(Database {
                id: (*form).oid,
                accepts_connections: (*form).datallowconn && (*form).datconnlimit != HALF_DROPPED,
                is_template: (*form).datistemplate,
            });
        }
        pg_sys::heap_endscan(scan);
        pg_sys::table_close(catalog, lock);
    }
    found
}

/// Defines the C symbol of a worker's main function, for a function of the worker's database.
macro_rules! worker_main {
    ($name:ident, $body:path) => {
        #[allow(unsafe_code, reason = "an entry point from C")]
        const _: () = {
            #[unsafe(no_mangle)]
            extern "C-unwind" fn $name(database: pgrx::pg_sys::Datum) {
                let run = || $body(pgrx::pg_sys::Oid::from(database.value() as u32));
                // SAFETY: this frame has nothing to drop, and a worker starts in the top memory context.
                unsafe { $crate::pg::entry::guard::guard(run) };
            }
        };
    };
}
pub(crate) use worker_main;
