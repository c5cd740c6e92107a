//! Analyzed queries, which are never planned or run.

use super::expr::Expr;
use super::list;
use crate::pg::data::text;
use crate::pg::process::memory::Scratch;
use crate::pg::version;
use pgrx::pg_sys::{self, Oid, RTEKind};

#[derive(Clone, Copy)]
pub struct Query<'m> {
    query: &'m pg_sys::Query,
    memory: &'m Scratch,
}

/// An entry of a range table.
pub enum Entry<'m> {
    Table(Oid),
    Subquery(Option<Query<'m>>),
    /// Of the query that many levels up, and not from within itself.
    Cte {
        name: String,
        levels_up: usize,
    },
    /// What each column of a join or a grouping step stands for. Other entries have none.
    Expressions(Vec<Option<Expr<'m>>>),
}

pub struct Cte<'m> {
    pub name: String,
    pub query: Option<Query<'m>>,
    pub is_used: bool,
}

impl<'m> Query<'m> {
    /// # Safety
    /// `node` is null, or an analyzed node that lives as long as `memory`.
    pub(super) unsafe fn new<T>(node: *mut T, memory: &'m Scratch) -> Option<Self> {
        // SAFETY: the caller's promise.
        Some(Self { query: unsafe { list::cast(node) }?, memory })
    }

    pub fn entries(self) -> Vec<Entry<'m>> {
        // SAFETY: a list of range table entries, whose kinds tell which fields are set.
        unsafe {
            let entry = |entry: &pg_sys::RangeTblEntry| match entry.rtekind {
                RTEKind::RTE_RELATION => Entry::Table(entry.relid),
                RTEKind::RTE_SUBQUERY => Entry::Subquery(Self::new(entry.subquery, self.memory)),
                RTEKind::RTE_CTE if !entry.self_reference => Entry::Cte {
                    name: text::from_c(entry.ctename).unwrap_or_default(),
                    levels_up: entry.ctelevelsup as usize,
                },
                _ => {
                    let columns = list::pointers::<pg_sys::Node>(version::column_expressions(entry));
                    Entry::Expressions(columns.map(|column| Expr::new(column, self.memory)).collect())
                }
            };
            list::refs(self.query.rtable).map(entry).collect()
        }
    }

    pub fn ctes(self) -> Vec<Cte<'m>> {
        // SAFETY: a list of CTEs, each with a name.
        unsafe {
            let cte = |cte: &pg_sys::CommonTableExpr| Cte {
                name: text::from_c(cte.ctename).unwrap_or_default(),
                query: Self::new(cte.ctequery, self.memory),
                is_used: cte.cterefcount > 0,
            };
            list::refs(self.query.cteList).map(cte).collect()
        }
    }

    /// Those of ON, inner joins before the joins that hold them, and then those of WHERE and MERGE.
    pub fn conditions(self) -> Vec<Expr<'m>> {
        let (mut pending, mut found) = (vec![self.query.jointree.cast()], vec![version::merge_condition(self.query)]);
        // SAFETY: nodes of the join tree, whose tags tell their types.
        unsafe {
            while let Some(next) = pending.pop() {
                if let Some(from) = list::cast::<pg_sys::FromExpr>(next) {
                    found.push(from.quals);
                    pending.extend(list::pointers::<pg_sys::Node>(from.fromlist));
                } else if let Some(join) = list::cast::<pg_sys::JoinExpr>(next) {
                    found.push(join.quals);
                    pending.extend([join.larg, join.rarg]);
                }
            }
            found.into_iter().rev().filter_map(|condition| Expr::new(condition, self.memory)).collect()
        }
    }

    /// The select list or the SET list, as one node.
    pub fn targets(self) -> Option<Expr<'m>> {
        // SAFETY: a part of the query.
        unsafe { Expr::new(self.query.targetList, self.memory) }
    }

    pub fn having(self) -> Option<Expr<'m>> {
        // SAFETY: a part of the query.
        unsafe { Expr::new(self.query.havingQual, self.memory) }
    }

    /// The select list, or what a statement that writes returns.
    pub fn outputs(self) -> Vec<Option<Expr<'m>>> {
        let is_select = self.query.commandType == pg_sys::CmdType::CMD_SELECT;
        let targets = if is_select { self.query.targetList } else { self.query.returningList };
        // SAFETY: both are lists of target entries.
        unsafe { list::refs(targets).map(|target: &pg_sys::TargetEntry| Expr::new(target.expr, self.memory)).collect() }
    }

    /// Its entries are then the branches.
    pub fn is_set_operation(self) -> bool {
        !self.query.setOperations.is_null()
    }
}
