//! Which functions planning may run on values that the query itself may never meet.

use crate::pg::optimizer::expression::Expression;
use crate::pg::optimizer::functions;
use crate::settings;
use pgrx::pg_sys::{self, Oid};
use tkhist_estimate::Reason;

pub fn require_runnable(expression: Expression) -> Result<(), Reason> {
    if expression.has_sub_select() {
        Err(Reason::UnknownFilter)
    } else if expression.is_volatile() {
        Err(Reason::VolatileFilter)
    } else if may_never_end(expression) {
        Err(Reason::FilterTooSlow)
    } else if settings::USER_FUNCTIONS.get() || is_native(expression) {
        Ok(())
    } else {
        Err(Reason::UserFunction)
    }
}

/// As [`require_runnable`], whatever `tkhist.user_functions` says.
pub fn is_runnable_by_default(expression: Expression) -> bool {
    !expression.has_sub_select() && !expression.is_volatile() && is_native(expression) && !may_never_end(expression)
}

/// Whether it runs only functions that are built in or written in C, and that only compute.
pub fn is_native(expression: Expression) -> bool {
    let is_native = |function| functions::is_native(function) && !looks_at_server(function);
    let parts = expression.parts();
    // Taking a field from a row runs none of its type's functions.
    let rows: Vec<Expression> = parts.iter().filter_map(|part| part.row_of_field()).collect();
    parts.into_iter().all(|part| {
        (rows.contains(&part) || functions::is_native_type(part.type_id()))
            && part.functions().into_iter().all(is_native)
    })
}

/// Such functions take locks, run SQL, assign a transaction ID or start the snapshot of the statistics.
fn looks_at_server(function: Oid) -> bool {
    let is_named_so = |name: String| name.starts_with("pg_") || name.starts_with("txid_") || name.contains("_to_xml");
    !functions::is_immutable(function) && is_named_so(functions::name(function))
}

/// The clock is checked only between calls, and a regular expression with a back reference can take
/// exponential time in one.
fn may_never_end(expression: Expression) -> bool {
    let takes_pattern = |function: Oid| {
        function.to_u32() == pg_sys::F_SUBSTRING_TEXT_TEXT || functions::name(function).contains("regex")
    };
    let has_back_reference = |text: String| text.as_bytes().windows(2).any(|pair| matches!(pair, [b'\\', b'1'..=b'9']));
    let is_plain =
        |pattern: &Expression| pattern.constant().is_some_and(|value| !value.print().is_some_and(has_back_reference));
    let mut matches = expression.parts().into_iter().filter(|part| part.functions().into_iter().any(takes_pattern));
    matches.any(|call| !call.arguments().get(1).is_some_and(is_plain))
}
