//! Plans an expression on one table's columns, and runs it on rows.

use super::evaluate::Program;
use crate::pg::data::cells::Typed;
use crate::pg::nodes::expr::Expr;
use crate::pg::optimizer::expression::Expression;
use crate::pg::process::memory::Scratch;
use pgrx::pg_sys::{self, Oid};
use std::ffi::{CStr, CString};
use std::ops::{ControlFlow, Range};

/// With its constants folded and its functions inlined, and without the casts that keep a key the same.
pub struct Planned<'m>(Expr<'m>);

/// A planned expression as plain data, which outlasts a transaction.
pub struct Recipe {
    printed: CString,
    type_id: Oid,
}

impl<'m> Planned<'m> {
    /// Runs those of its functions that are immutable and have constant arguments.
    pub fn new(tree: Expr<'m>) -> Self {
        // SAFETY: an analyzed expression, which the planner copies.
        Self(unsafe { tree.derive(|| pg_sys::expression_planner(tree.pointer().cast())) }.key_operand())
    }

    fn expression(&self) -> Expression<'m> {
        // SAFETY: a planned expression, which outlives this handle.
        unsafe { Expression::new(self.0.pointer()) }
    }

    pub fn type_id(&self) -> Oid {
        self.expression().type_id()
    }

    /// `None` if its type needs one, and its parts do not agree on it.
    pub fn collation(&self) -> Option<Oid> {
        // SAFETY: a catalog lookup.
        let is_needed = unsafe { pg_sys::type_is_collatable(self.type_id()) };
        Some(self.expression().collation()).filter(|&collation| collation != pg_sys::InvalidOid || !is_needed)
    }

    pub fn is_immutable(&self) -> bool {
        // SAFETY: a valid node.
        !unsafe { pg_sys::contain_mutable_functions(self.0.pointer()) }
    }

    pub fn is_constant(&self) -> bool {
        self.expression().inputs().is_some_and(|inputs| inputs.is_empty())
    }

    /// The number of the column that it is, if it only passes one on.
    pub fn column(&self) -> Option<i16> {
        self.expression().column().map(|column| column.number)
    }

    pub fn signature(&self) -> Option<String> {
        self.expression().signature(Some)
    }

    /// `None` if it needs more than columns to be run.
    pub fn recipe(&self) -> Option<Recipe> {
        Program::new(self.expression())?;
        // SAFETY: a valid node, which prints as a new C string.
        let printed = unsafe { CStr::from_ptr(pg_sys::nodeToString(self.0.pointer().cast())) }.to_owned();
        Some(Recipe { printed, type_id: self.type_id() })
    }
}

impl Recipe {
    /// Shows `take` its value for each of the rows, whose columns `input` gives, until that breaks off.
    pub fn run<'i>(
        &self,
        mut rows: Range<usize>,
        input: impl Fn(usize, i16) -> Option<Typed<'i>>,
        mut take: impl FnMut(Option<Typed<'_>>) -> ControlFlow<()>,
    ) {
        Scratch::new().run(|| {
            // SAFETY: this process printed the tree. The executor looks up all that it refers to.
            let tree = unsafe { Expression::new(pg_sys::stringToNode(self.printed.as_ptr())) };
            let mut program = Program::new(tree).expect("it compiled before");
            _ = rows.try_for_each(|row| {
                let result = program.on_values(|number| input(row, number)).datum();
                // SAFETY: a value of the expression's type, which lasts until the next run.
                take(result.map(|datum| unsafe { Typed::new(datum, self.type_id) }))
            });
        });
    }
}
