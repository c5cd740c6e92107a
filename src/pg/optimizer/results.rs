//! What a query level makes of the rows of its join.

use super::expression::Expression;
use super::query::Root;
use super::subquery::Input;
use crate::pg::nodes::list;
use crate::pg::version;
use pgrx::pg_sys;

impl Root {
    /// The expressions of its result's columns.
    pub fn outputs(self) -> Vec<Expression> {
        self.target_entries().filter(|(entry, _)| !entry.resjunk).map(|(_, expression)| expression).collect()
    }

    fn target_entries<'a>(self) -> impl Iterator<Item = (&'a pg_sys::TargetEntry, Expression)> {
        // SAFETY: a list of target entries.
        unsafe {
            list::refs::<pg_sys::TargetEntry>(self.query().targetList).map(|entry| (entry, Expression::new(entry.expr)))
        }
    }

    /// The expressions of a GROUP BY, DISTINCT or PARTITION BY clause of this level.
    fn expressions_of(self, clauses: *mut pg_sys::List) -> Vec<Expression> {
        let find = |clause: &pg_sys::SortGroupClause| {
            self.target_entries()
                .find(|(entry, _)| entry.ressortgroupref == clause.tleSortGroupRef)
                .map(|(_, found)| found)
        };
        // SAFETY: each caller passes a list of such clauses.
        unsafe { list::refs(clauses) }.filter_map(find).collect()
    }

    /// Empty with grouping sets.
    pub fn group_by(self) -> Vec<Expression> {
        if self.query().groupingSets.is_null() { self.expressions_of(self.query().groupClause) } else { Vec::new() }
    }

    pub fn distinct_on(self) -> Vec<Expression> {
        self.expressions_of(self.query().distinctClause)
    }

    /// For `row_number()` or a rank, the expressions that its window is partitioned by.
    pub fn ranked_within(self, expression: Expression) -> Option<Vec<Expression>> {
        // SAFETY: a valid node, and a list of window clauses.
        unsafe {
            let call = list::cast::<pg_sys::WindowFunc>(expression.bare())?;
            [pg_sys::F_ROW_NUMBER, pg_sys::F_RANK_, pg_sys::F_DENSE_RANK_]
                .contains(&call.winfnoid.to_u32())
                .then_some(())?;
            let mut windows = list::refs::<pg_sys::WindowClause>(self.query().windowClause);
            Some(self.expressions_of(windows.find(|window| window.winref == call.winref)?.partitionClause))
        }
    }

    /// If its one window stops at a row number or a rank: the last that passes, and the expressions
    /// that the window is partitioned by.
    pub fn last_rank(self) -> Option<(f64, Vec<Expression>)> {
        // SAFETY: a list of window clauses.
        let [window] = unsafe { list::refs::<pg_sys::WindowClause>(self.query().windowClause) }.collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let of_output = |output: Expression| {
            // SAFETY: a valid node.
            let call = unsafe { list::cast::<pg_sys::WindowFunc>(output.bare()) }?;
            // Any number of rows may share a dense rank.
            (call.winfnoid.to_u32() != pg_sys::F_DENSE_RANK_).then_some(())?;
            let &(operator, bound) = version::run_conditions(call, window).first()?;
            // SAFETY: a catalog lookup, and an expression of this query.
            let (estimator, bound) = unsafe { (pg_sys::get_oprrest(operator).to_u32(), Expression::new(bound)) };
            let last = bound.constant()?.integer()? as f64 - f64::from(estimator == pg_sys::F_SCALARLTSEL);
            Some((last, self.ranked_within(output)?))
        };
        self.outputs().into_iter().find_map(of_output)
    }

    /// Whether it merges rows of its join into fewer.
    pub fn is_grouped(self) -> bool {
        let query = self.query();
        query.hasAggs || !query.groupClause.is_null() || !query.groupingSets.is_null() || self.info().hasHavingQual
    }

    /// Whether its result has one row for each row of its join, but for a LIMIT.
    pub fn is_projection(self) -> bool {
        let query = self.query();
        query.commandType == pg_sys::CmdType::CMD_SELECT
            && !(self.is_grouped() || query.hasWindowFuncs || query.hasTargetSRFs)
            && query.setOperations.is_null()
            && query.distinctClause.is_null()
            && query.limitOffset.is_null()
            && !self.info().simple_rel_array.is_null()
    }

    /// The levels that a set operation at this level combines.
    pub fn set_operands(self) -> Vec<Self> {
        let rels =
            (1..self.range_table_size()).filter(|_| !self.query().setOperations.is_null()).filter_map(|i| self.rel(i));
        rels.filter_map(|rel| if let Input::Level(level) = self.input(rel) { Some(level) } else { None }).collect()
    }

    /// Whether its last step is a UNION that removes duplicates, with no recursion and no LIMIT.
    pub fn is_distinct_union(self) -> bool {
        // SAFETY: a node, or null.
        let last = unsafe { list::cast::<pg_sys::SetOperationStmt>(self.query().setOperations) };
        last.is_some_and(|last| last.op == pg_sys::SetOperation::SETOP_UNION && !last.all)
            && !self.info().hasRecursion
            && self.query().limitCount.is_null()
    }

    /// The rows of the join of all its relations, once it is planned.
    pub fn joined_rows(self) -> Option<f64> {
        (!self.info().simple_rel_array.is_null()).then_some(())?;
        // SAFETY: a list of joins, of which the last formed is the largest.
        let last = unsafe { list::refs::<pg_sys::RelOptInfo>(self.info().join_rel_list) }.last();
        last.map(|join| join.rows).or_else(|| Some(self.base_rels().next()?.rows()))
    }

    /// The rows of the smallest join that was formed of all that the expressions read.
    pub fn least_rows_with(self, expressions: &[Expression]) -> Option<f64> {
        // SAFETY: expressions of this query, and a list of joins.
        unsafe {
            let read = expressions.iter().fold(std::ptr::null_mut(), |all, own| {
                pg_sys::bms_join(all, pg_sys::pull_varnos(self.pointer(), own.bare()))
            });
            let wanted = list::words(read);
            let has_all = |join: &&pg_sys::RelOptInfo| {
                let own = list::words(join.relids);
                own.len() >= wanted.len() && wanted.iter().zip(own).all(|(wanted, own)| wanted & !own == 0)
            };
            list::refs(self.info().join_rel_list).filter(has_all).map(|join| join.rows).reduce(f64::min)
        }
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

impl Expression {
    /// The argument of `min` or `max`, whose values are among those of its argument.
    pub fn extreme_of(self) -> Option<Self> {
        // SAFETY: a valid node, whose arguments are target entries; the tuple is read before its release.
        unsafe {
            let call = list::cast::<pg_sys::Aggref>(self.bare())?;
            let tuple = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::AGGFNOID as i32, call.aggfnoid.into());
            (!tuple.is_null()).then_some(())?;
            let mut is_null = false;
            const SORT_OPERATOR: i16 = 16;
            let operator = pg_sys::SysCacheGetAttr(
                pg_sys::SysCacheIdentifier::AGGFNOID as i32,
                tuple,
                SORT_OPERATOR,
                &mut is_null,
            );
            pg_sys::ReleaseSysCache(tuple);
            let argument =
                list::refs::<pg_sys::TargetEntry>(call.args).next().filter(|_| operator.value() as u32 != 0)?;
            Some(Self::new(argument.expr))
        }
    }
}
