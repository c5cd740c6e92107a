//! What a query level makes of the rows of its join.

use super::expression::Expression;
use super::query::Root;
use super::subquery::Input;
use crate::pg::nodes::list;
use crate::pg::version;
use pgrx::pg_sys::{self, Oid};

/// The clauses that a query level has.
pub struct Shape {
    pub is_select: bool,
    pub has_aggregates: bool,
    pub has_group_by: bool,
    pub has_grouping_sets: bool,
    pub has_having: bool,
    pub has_distinct: bool,
    pub has_windows: bool,
    /// Set-returning functions in its select list.
    pub has_set_functions: bool,
    pub has_sub_selects: bool,
    pub has_set_operation: bool,
    pub has_recursion: bool,
    pub has_limit: bool,
    pub has_offset: bool,
    pub locks_rows: bool,
    /// Conditions that read no row.
    pub has_gates: bool,
}

/// A call of a window function.
pub struct WindowCall<'p> {
    pub function: Oid,
    pub partition_by: Vec<Expression<'p>>,
    /// The operator and the right operand of each comparison that stops it early.
    pub run_conditions: Vec<(Oid, Expression<'p>)>,
}

impl<'p> Root<'p> {
    #[inline]
    pub fn shape(self) -> Shape {
        let (info, query) = (self.info(), self.query());
        // SAFETY: an expression of this query, once it is known not to be null.
        let offset = || unsafe { Expression::new(query.limitOffset) }.constant()?.integer();
        Shape {
            is_select: query.commandType == pg_sys::CmdType::CMD_SELECT,
            has_aggregates: query.hasAggs,
            has_group_by: !query.groupClause.is_null(),
            has_grouping_sets: !query.groupingSets.is_null(),
            has_having: info.hasHavingQual,
            has_distinct: !query.distinctClause.is_null(),
            has_windows: query.hasWindowFuncs,
            has_set_functions: query.hasTargetSRFs,
            has_sub_selects: query.hasSubLinks,
            has_set_operation: !query.setOperations.is_null(),
            has_recursion: info.hasRecursion,
            has_limit: !query.limitCount.is_null(),
            has_offset: !query.limitOffset.is_null() && offset() != Some(0),
            locks_rows: !query.rowMarks.is_null(),
            has_gates: info.hasPseudoConstantQuals,
        }
    }

    /// The rows that are wanted of it if that is 1 or more, or else their share; 0 for all.
    pub fn tuple_fraction(self) -> f64 {
        self.info().tuple_fraction
    }

    /// The rows of its join after which a LIMIT ends it.
    pub fn limited_rows(self) -> Option<f64> {
        Some(self.info().limit_tuples).filter(|&rows| rows >= 0.0)
    }

    /// The expressions of its result's columns: those of RETURNING, for a statement that writes.
    pub fn outputs(self) -> Vec<Expression<'p>> {
        let entries = if self.shape().is_select { self.query().targetList } else { self.query().returningList };
        // SAFETY: a list of target entries.
        unsafe {
            list::refs::<pg_sys::TargetEntry>(entries)
                .filter(|entry| !entry.resjunk)
                .map(|entry| Expression::new(entry.expr))
                .collect()
        }
    }

    /// # Safety
    /// `clauses` is a GROUP BY, DISTINCT or PARTITION BY clause of this level.
    unsafe fn expressions_of(self, clauses: *mut pg_sys::List) -> Vec<Expression<'p>> {
        // SAFETY: the caller's promise, and a list of target entries.
        unsafe {
            let find = |clause: &pg_sys::SortGroupClause| {
                let mut entries = list::refs::<pg_sys::TargetEntry>(self.query().targetList);
                Some(Expression::new(entries.find(|entry| entry.ressortgroupref == clause.tleSortGroupRef)?.expr))
            };
            list::refs(clauses).filter_map(find).collect()
        }
    }

    /// Empty with grouping sets.
    pub fn group_by(self) -> Vec<Expression<'p>> {
        if self.shape().has_grouping_sets {
            return Vec::new();
        }
        // SAFETY: its own clause.
        unsafe { self.expressions_of(self.query().groupClause) }
    }

    pub fn distinct_on(self) -> Vec<Expression<'p>> {
        // SAFETY: its own clause.
        unsafe { self.expressions_of(self.query().distinctClause) }
    }

    /// Empty until the planner has made HAVING a list of conditions.
    pub fn having(self) -> Vec<Expression<'p>> {
        // SAFETY: a node, or null.
        unsafe {
            let conditions = list::cast::<pg_sys::List>(self.query().havingQual).into_iter();
            conditions.flat_map(|all| list::pointers::<pg_sys::Node>(all)).map(|node| Expression::new(node)).collect()
        }
    }

    pub fn limit(self) -> Option<Expression<'p>> {
        // SAFETY: an expression of this query.
        self.shape().has_limit.then(|| unsafe { Expression::new(self.query().limitCount) })
    }

    pub fn window_call(self, expression: Expression<'p>) -> Option<WindowCall<'p>> {
        // SAFETY: a valid node, and a list of window clauses.
        unsafe {
            let call = list::cast::<pg_sys::WindowFunc>(expression.bare())?;
            let mut windows = list::refs::<pg_sys::WindowClause>(self.query().windowClause);
            let window = windows.find(|window| window.winref == call.winref)?;
            let conditions = version::run_conditions(call, window).into_iter();
            Some(WindowCall {
                function: call.winfnoid,
                partition_by: self.expressions_of(window.partitionClause),
                run_conditions: conditions.map(|(operator, bound)| (operator, Expression::new(bound))).collect(),
            })
        }
    }

    /// The levels that a set operation at this level combines.
    pub fn set_operands(self) -> Vec<Self> {
        let rels = (1..self.range_table_size()).filter(|_| self.shape().has_set_operation).filter_map(|i| self.rel(i));
        rels.filter_map(|rel| if let Input::Level(level) = self.input(rel) { Some(level) } else { None }).collect()
    }

    /// The rows that the level returns, once it is planned.
    pub fn final_rows(self) -> Option<f64> {
        let finals = self.info().upper_rels[pg_sys::UpperRelationKind::UPPERREL_FINAL as usize];
        // SAFETY: a list of relations, each with a list of paths.
        unsafe {
            list::refs::<pg_sys::Path>(list::refs::<pg_sys::RelOptInfo>(finals).next()?.pathlist)
                .next()
                .map(|path| path.rows)
        }
    }
}

impl Expression<'_> {
    /// Whether it is `count(*)`, without a filter.
    pub fn counts_rows(self) -> bool {
        // SAFETY: a valid node.
        let call = unsafe { list::cast::<pg_sys::Aggref>(self.bare()) };
        call.is_some_and(|call| call.aggfnoid.to_u32() == pg_sys::F_COUNT_ && call.aggfilter.is_null())
    }

    /// The argument of `min` or `max`, whose values are among those of its argument.
    pub fn extreme_of(self) -> Option<Self> {
        const CACHE: i32 = pg_sys::SysCacheIdentifier::AGGFNOID as i32;
        const SORT_OPERATOR: i16 = 16;
        // SAFETY: a valid node, whose arguments are target entries; the tuple is read before its release.
        unsafe {
            let call = list::cast::<pg_sys::Aggref>(self.bare())?;
            let tuple = pg_sys::SearchSysCache1(CACHE, call.aggfnoid.into()).as_mut()?;
            let operator = pg_sys::SysCacheGetAttr(CACHE, tuple, SORT_OPERATOR, &mut false);
            pg_sys::ReleaseSysCache(tuple);
            let argument =
                list::refs::<pg_sys::TargetEntry>(call.args).next().filter(|_| operator.value() as u32 != 0)?;
            Some(Self::new(argument.expr))
        }
    }
}
