//! Adding to EXPLAIN's output.

use pgrx::pg_sys::{self, ExplainFormat, ExplainState};
use std::ffi::CStr;

/// Adds a property to the query that EXPLAIN has just finished printing, whose group is opened
/// again for it. Does nothing if another extension has ended the output in some other way.
///
/// # Safety
/// `state` is valid, and `ExplainOnePlan` has just returned.
pub unsafe fn add_to_last_query(state: *mut ExplainState, name: &CStr, value: &CStr) {
    // SAFETY: the buffer holds `len` bytes and a zero. The rest undoes `ExplainCloseGroup`.
    unsafe {
        let (output, format) = ((*state).str_, (*state).format);
        let indent = "  ".repeat((*state).indent as usize);
        let closing = match format {
            ExplainFormat::EXPLAIN_FORMAT_JSON => format!("\n{indent}}}"),
            ExplainFormat::EXPLAIN_FORMAT_XML => format!("{indent}</Query>\n"),
            _ => String::new(),
        };
        if !std::slice::from_raw_parts((*output).data.cast::<u8>(), (*output).len as usize)
            .ends_with(closing.as_bytes())
        {
            return;
        }
        (*output).len -= closing.len() as i32;
        *(*output).data.add((*output).len as usize) = 0;
        if format != ExplainFormat::EXPLAIN_FORMAT_TEXT {
            (*state).indent += 1;
        }
        if matches!(format, ExplainFormat::EXPLAIN_FORMAT_JSON | ExplainFormat::EXPLAIN_FORMAT_YAML) {
            // 1 says that the group has members already.
            (*state).grouping_stack = pg_sys::lcons_int(1, (*state).grouping_stack);
        }
        pg_sys::ExplainPropertyText(name.as_ptr(), value.as_ptr(), state);
        pg_sys::ExplainCloseGroup(c"Query".as_ptr(), std::ptr::null(), true, state);
    }
}
