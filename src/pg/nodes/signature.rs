//! Tells a query's expression for a stored one, without running or looking up either.

use super::node;
use crate::pg::data::text;
use crate::pg::optimizer::expression::Expression;
use pgrx::pg_sys;
use tkhist_core::expressions;

impl Expression<'_> {
    /// Equal for planned expressions that compute the same from one relation's columns, which
    /// `column` renumbers.
    pub fn signature(self, column: impl Fn(i16) -> Option<i16>) -> Option<String> {
        // SAFETY: a valid node, which prints as a new C string.
        let (tree, is_strict) = unsafe {
            let expression = node::unwrapped(self.bare());
            let printed = pg_sys::nodeToString(expression.cast());
            let tree = text::from_c(printed)?;
            pg_sys::pfree(printed.cast());
            (tree, !pg_sys::contain_nonstrict_functions(expression))
        };
        expressions::signature(&tree, is_strict, column)
    }

    /// Without the casts that keep a key the same.
    pub fn key_operand(self) -> Self {
        // SAFETY: a valid node, and a part of it.
        unsafe { Self::new(node::key_operand(self.bare())) }
    }
}
