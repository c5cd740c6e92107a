//! The call of an event trigger for a command that gives an object another name or schema.

use pgrx::pg_sys::{self, NodeTag};

/// Defines the C symbol `<name>_wrapper` for an event trigger whose body runs only for such commands.
macro_rules! rename_trigger_function {
    (fn $name:ident() $body:block) => {
        $crate::pg::entry::symbol::wrapper!($name, |info| {
            fn run() $body
            // SAFETY: the function manager passes valid call information, and the guard turns
            // a panic into an ERROR.
            unsafe {
                if $crate::pg::ddl::renames::is_renaming(info) {
                    $crate::pg::entry::guard::guard(run);
                }
            }
            pgrx::pg_sys::Datum::null()
        });
    };
}
pub(crate) use rename_trigger_function;

/// # Safety
/// `info` describes the call in progress.
pub unsafe fn is_renaming(info: pg_sys::FunctionCallInfo) -> bool {
    // SAFETY: the context and the parse tree are null or nodes, whose tags tell their types.
    unsafe {
        let tag = |node: *mut pg_sys::Node| node.as_ref().map(|node| node.type_);
        let context = (*info).context;
        tag(context) == Some(NodeTag::T_EventTriggerData)
            && matches!(
                tag((*context.cast::<pg_sys::EventTriggerData>()).parsetree),
                Some(NodeTag::T_RenameStmt | NodeTag::T_AlterObjectSchemaStmt)
            )
    }
}
