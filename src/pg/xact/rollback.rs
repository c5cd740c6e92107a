//! Work on a user's statement that leaves nothing behind, and whose errors reach the user whole.
//!
//! pgrx keeps only part of an error that it catches. So an error context callback copies each one
//! as it is raised, and the copy is raised again after the rollback, from outside any guard.

use crate::pg::data::text;
use crate::pg::entry::call::Outcome;
use crate::pg::process::memory;
use pgrx::pg_sys::{self, Datum, ErrorData, panic::CaughtError};
use std::cell::Cell;
use std::ffi::{CStr, c_char, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

// Without pgrx's guard: these run while an error is being reported, or raise one.
unsafe extern "C-unwind" {
    fn geterrcode() -> i32;
    fn geterrposition() -> i32;
    fn errposition(position: i32) -> i32;
    fn internalerrposition(position: i32) -> i32;
    fn internalerrquery(query: *const c_char) -> i32;
    fn CopyErrorData() -> *mut ErrorData;
    fn FreeErrorData(error: *mut ErrorData);
    fn ThrowErrorData(error: *mut ErrorData);
}

/// An error that PostgreSQL raised, to be returned from a SQL function.
pub struct Failure(*mut ErrorData);

impl Failure {
    /// Whether it comes from a cancel request or a timeout on the statement.
    pub fn is_cancel(&self) -> bool {
        // SAFETY: the copy lives in the calling function's memory context.
        unsafe { (*self.0).sqlerrcode == pgrx::PgSqlErrorCode::ERRCODE_QUERY_CANCELED as i32 }
    }

    /// Lets the calling function go on, and returns the error's message.
    pub fn dismiss(self) -> String {
        // SAFETY: the copy is ours to free. pgrx has flushed the original.
        unsafe {
            let message = text::from_c((*self.0).message);
            FreeErrorData(self.0);
            message.unwrap_or_default()
        }
    }
}

impl Outcome for Result<Datum, Failure> {
    unsafe fn deliver(self) -> Datum {
        self.unwrap_or_else(|Failure(error)| {
            // SAFETY: the copy lives in the calling function's memory context.
            unsafe { ThrowErrorData(error) };
            Datum::null()
        })
    }
}

struct Witness<'s> {
    source: &'s CStr,
    context: pg_sys::MemoryContext,
    latest: Cell<*mut ErrorData>,
}

/// Runs `body` in a subtransaction that is always rolled back, which also frees what it allocated
/// and gives back its locks. An error's position is taken to be within `source`.
pub fn rolled_back<T>(source: &CStr, body: impl FnOnce() -> T) -> Result<T, Failure> {
    // SAFETY: the sequence of a PL/pgSQL exception block. The callback is removed, and the caller's
    // memory context and resource owner are restored, on every path.
    unsafe {
        let (context, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        let witness = Witness { source, context, latest: Cell::default() };
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        let previous = pg_sys::error_context_stack;
        let mut callback = pg_sys::ErrorContextCallback {
            previous,
            callback: Some(copy_error),
            arg: (&raw const witness).cast_mut().cast(),
        };
        pg_sys::error_context_stack = &raw mut callback;
        let outcome = catch_unwind(AssertUnwindSafe(|| memory::in_context(pg_sys::CurTransactionContext, body)));
        pg_sys::error_context_stack = previous;
        pg_sys::RollbackAndReleaseCurrentSubTransaction();
        pg_sys::CurrentMemoryContext = context;
        pg_sys::CurrentResourceOwner = owner;

        outcome.map_err(|payload| match (payload.downcast_ref(), witness.latest.get().as_ref()) {
            (Some(CaughtError::PostgresError(caught)), Some(copy)) if caught.line_number() == copy.lineno as u32 => {
                Failure(witness.latest.get())
            }
            _ => resume_unwind(payload),
        })
    }
}

unsafe extern "C-unwind" fn copy_error(witness: *mut c_void) {
    // SAFETY: PostgreSQL calls this with a report in progress, and with the argument set above.
    unsafe {
        let witness = &*witness.cast::<Witness<'_>>();
        let position = geterrposition();
        if position > 0 {
            errposition(0);
            internalerrposition(position);
            internalerrquery(witness.source.as_ptr());
        }
        if geterrcode() == pgrx::PgSqlErrorCode::ERRCODE_OUT_OF_MEMORY as i32 {
            return;
        }
        let reporting = std::ptr::replace(&raw mut pg_sys::CurrentMemoryContext, witness.context);
        let copy = CopyErrorData();
        pg_sys::CurrentMemoryContext = reporting;
        let unwanted = if (*copy).elevel == pg_sys::PGERROR as i32 { witness.latest.replace(copy) } else { copy };
        if !unwanted.is_null() {
            FreeErrorData(unwanted);
        }
    }
}
