//! A statement before planning, and a copy of it that outlasts its transaction.

use crate::pg::nodes::{list, node, query_id};
use crate::pg::optimizer::expression::Expression;
use crate::pg::optimizer::query::QueryMark;
use crate::pg::process::memory::Scratch;
use pgrx::pg_sys::{self, Oid, RTEKind};
use std::marker::PhantomData;

/// A `Query` as the planner is given it, with its cursor options.
#[derive(Clone, Copy)]
pub struct Statement<'s> {
    pub(super) query: *mut pg_sys::Query,
    pub(super) options: i32,
    life: PhantomData<&'s ()>,
}

pub struct Saved {
    statement: Statement<'static>,
    expressions: Vec<Expression<'static>>,
    memory: Scratch,
}

impl<'s> Statement<'s> {
    /// # Safety
    /// `query` is valid for `'s`.
    pub(super) unsafe fn new(query: *mut pg_sys::Query, options: i32) -> Self {
        Self { query, options, life: PhantomData }
    }

    fn info(&self) -> &pg_sys::Query {
        // SAFETY: a valid node.
        unsafe { &*self.query }
    }

    pub fn id(self) -> query_id::QueryId {
        query_id::of(self.info())
    }

    pub fn mark(self) -> QueryMark {
        // SAFETY: a valid node.
        unsafe { QueryMark::new(self.query) }
    }

    /// Whether its caller wants one plan for all values.
    pub fn is_always_generic(self) -> bool {
        self.options as u32 & pg_sys::CURSOR_OPT_GENERIC_PLAN != 0
    }

    pub fn has_parameters(self) -> bool {
        // SAFETY: a valid node.
        unsafe { node::any_in_query(self.query, &mut node::is_parameter) }
    }

    /// False only if no parameter or stable expression has a say in which rows it reads.
    pub fn may_vary(self) -> bool {
        let mut query = *self.info();
        if !query.hasSubLinks {
            (query.targetList, query.returningList) = (std::ptr::null_mut(), std::ptr::null_mut());
        }
        // SAFETY: a shallow copy of a valid node, which is only read.
        unsafe {
            pg_sys::contain_mutable_functions((&raw mut query).cast())
                || node::any_in_query(&raw mut query, &mut node::is_parameter)
        }
    }

    /// False only if it scans no table of users for which `test` holds. It does not look into subqueries.
    pub fn may_scan(self, test: impl Fn(Oid) -> bool) -> bool {
        let query = self.info();
        let inserted = if query.commandType == pg_sys::CmdType::CMD_INSERT { query.resultRelation } else { 0 };
        let may_be = |(entry, index): (&pg_sys::RangeTblEntry, i32)| match entry.rtekind {
            RTEKind::RTE_RELATION => {
                index != inserted && entry.relid.to_u32() >= pg_sys::FirstNormalObjectId && test(entry.relid)
            }
            kind => [RTEKind::RTE_SUBQUERY, RTEKind::RTE_FUNCTION].contains(&kind),
        };
        // SAFETY: a list of range table entries.
        query.hasSubLinks || !query.cteList.is_null() || unsafe { list::refs(query.rtable) }.zip(1..).any(may_be)
    }

    /// The planner changes the tree that it is given.
    ///
    /// # Safety
    /// The current memory context lasts for `'c`.
    pub(super) unsafe fn copy<'c>(self) -> Statement<'c> {
        // SAFETY: the caller's promise.
        unsafe { Statement::new(pg_sys::copyObjectImpl(self.query.cast()).cast(), self.options) }
    }
}

impl Saved {
    /// Also keeps some expressions of its plan.
    pub fn new(statement: Statement, expressions: &[Expression]) -> Self {
        let memory = Scratch::small(c"tkhist saved statement");
        // SAFETY: the copies lie in `memory`, and are lent for no longer than it lives.
        let (statement, expressions) = memory.run(|| unsafe {
            let copy = |one: &Expression| Expression::new(pg_sys::copyObjectImpl(one.bare().cast()));
            (statement.copy(), expressions.iter().map(copy).collect())
        });
        Self { statement, expressions, memory }
    }

    pub fn statement(&self) -> Statement<'_> {
        self.statement
    }

    pub fn expressions(&self) -> &[Expression<'_>] {
        &self.expressions
    }

    pub fn bytes(&self) -> usize {
        self.memory.bytes()
    }
}
