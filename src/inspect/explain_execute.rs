//! Makes EXPLAIN EXECUTE say when tkhist planned the statement again.
//!
//! EXPLAIN has no hook for a prepared statement before PostgreSQL 18, so its output is changed on the way to the client.

use crate::pg::entry::guard::guard;
use crate::pg::nodes::list;
use crate::pg::plan::execution;
use pgrx::pg_sys::{self, DestReceiver, TupleTableSlot};
use std::ffi::c_char;

const AS_TEXT: &[u8] = b"Planned Again By: tkhist";
/// How each of the other formats starts and ends, and what goes before that end.
const FORMATS: [[&[u8]; 3]; 3] = [
    [b"[", b"\n  }\n]", b",\n    \"Planned Again By\": \"tkhist\""],
    [b"<explain", b"  </Query>\n</explain>", b"    <Planned-Again-By>tkhist</Planned-Again-By>\n"],
    [b"- Plan:", b"", b"\n  Planned Again By: \"tkhist\""],
];

#[repr(C)]
struct Receiver {
    own: DestReceiver,
    client: *mut DestReceiver,
    is_planned_again: bool,
    /// The slot of the rows, if they are lines of text.
    lines: *mut TupleTableSlot,
}

static mut EARLIER_HOOK: pg_sys::ProcessUtility_hook_type = None;

pub fn install() {
    // SAFETY: a backend has one thread.
    unsafe { EARLIER_HOOK = std::ptr::replace(&raw mut pg_sys::ProcessUtility_hook, Some(process_utility)) };
}

unsafe extern "C-unwind" {
    // Declared again without pgrx's guard.
    fn standard_ProcessUtility(
        _: *mut pg_sys::PlannedStmt,
        _: *const c_char,
        _: bool,
        _: pg_sys::ProcessUtilityContext::Type,
        _: pg_sys::ParamListInfo,
        _: *mut pg_sys::QueryEnvironment,
        _: *mut DestReceiver,
        _: *mut pg_sys::QueryCompletion,
    );
}

unsafe extern "C-unwind" fn process_utility(
    statement: *mut pg_sys::PlannedStmt,
    source: *const c_char,
    is_read_only: bool,
    context: pg_sys::ProcessUtilityContext::Type,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    client: *mut DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    // SAFETY: valid nodes, which go on unchanged from a frame with nothing to drop. The receiver outlives the call.
    unsafe {
        let explain = list::cast::<pg_sys::ExplainStmt>((*statement).utilityStmt);
        let explained = explain.and_then(|explain| list::cast::<pg_sys::Query>(explain.query)?.utilityStmt.as_ref());
        let own = DestReceiver {
            receiveSlot: Some(receive),
            rStartup: Some(start),
            rShutdown: Some(shut_down),
            ..Default::default()
        };
        let mut receiver = Receiver { own, client, is_planned_again: false, lines: std::ptr::null_mut() };
        let is_execute = explained.is_some_and(|node| node.type_ == pg_sys::NodeTag::T_ExecuteStmt);
        let to = if is_execute { (&raw mut receiver).cast() } else { client };
        let next = EARLIER_HOOK.unwrap_or(standard_ProcessUtility);
        next(statement, source, is_read_only, context, parameters, environment, to, completion);
    }
}

/// EXPLAIN starts its output once the execution has ended.
unsafe extern "C-unwind" fn start(receiver: *mut DestReceiver, operation: i32, descriptor: pg_sys::TupleDesc) {
    // SAFETY: only a `Receiver` has this function.
    unsafe {
        let receiver = &mut *receiver.cast::<Receiver>();
        receiver.is_planned_again = execution::last_was_replaced();
        (*receiver.client).rStartup.inspect(|start| start(receiver.client, operation, descriptor));
    }
}

unsafe extern "C-unwind" fn receive(slot: *mut TupleTableSlot, receiver: *mut DestReceiver) -> bool {
    // SAFETY: only a `Receiver` has this function. EXPLAIN's slot is a virtual one, with one text that is not packed.
    unsafe {
        let receiver = &mut *receiver.cast::<Receiver>();
        if receiver.is_planned_again && receiver.lines.is_null() {
            let output = pgrx::varlena::varlena_to_byte_slice((*(*slot).tts_values).cast_mut_ptr());
            match FORMATS.iter().find(|[start, ..]| output.starts_with(start)) {
                None => receiver.lines = slot,
                Some(&[_, end, added]) => guard(|| {
                    output.strip_suffix(end).inspect(|start| store(slot, &[start, added, end].concat()));
                }),
            }
        }
        (*receiver.client).receiveSlot.is_some_and(|receive| receive(slot, receiver.client))
    }
}

unsafe extern "C-unwind" fn shut_down(receiver: *mut DestReceiver) {
    // SAFETY: only a `Receiver` has this function. EXPLAIN drops its slot afterwards.
    unsafe {
        let Receiver { client, lines, .. } = *receiver.cast();
        if !lines.is_null() {
            guard(|| store(lines, AS_TEXT));
            receive(lines, receiver);
        }
        (*client).rShutdown.inspect(|shut_down| shut_down(client));
    }
}

/// # Safety
/// `slot` is a virtual one, with one column whose values are stored as text.
unsafe fn store(slot: *mut TupleTableSlot, text: &[u8]) {
    // SAFETY: the caller's promise.
    unsafe {
        pg_sys::ExecClearTuple(slot);
        *(*slot).tts_values = pg_sys::cstring_to_text_with_len(text.as_ptr().cast(), text.len() as i32).into();
        *(*slot).tts_isnull = false;
        pg_sys::ExecStoreVirtualTuple(slot);
    }
}
