//! Gives rows to what comes after a level's joins.

use super::Applying;
use crate::pg::optimizer::expression::{ColumnRef, Expression};
use crate::pg::optimizer::query::{Rel, Root};
use crate::pg::optimizer::statistics::Description;
use crate::pg::optimizer::subquery::Input;
use crate::pg::optimizer::{rows, subplans};
use crate::pg::plan::notes::Note;
use crate::pg::version;
use crate::planner::levels::{self, Scope};
use crate::planner::trace;

/// The figure for PostgreSQL alone may be this many times too high.
const ROUGHNESS: f64 = 1.1;

impl<'p> Applying<'p> {
    /// PostgreSQL costs groups from the distinct values of their columns, and no hook comes between that and its
    /// choice of paths. So while it makes those, each column is said to have its share of the groups.
    pub fn group_column(&mut self, column: ColumnRef) -> Option<f64> {
        if self.group_columns.is_none() {
            self.group_columns = Some(self.share_groups().unwrap_or_default());
        }
        self.group_columns.iter().flatten().find(|(known, _)| *known == column).map(|&(_, distinct)| distinct)
    }

    fn share_groups(&self) -> Option<Vec<(ColumnRef, f64)>> {
        let (root, estimator) = (self.root, self.estimator.as_ref().filter(|_| !self.has_groups)?);
        let groups = estimator.level.try_borrow_mut().ok()?.groups()?.formed?;
        let mut columns: Vec<ColumnRef> = Vec::new();
        for column in root.grouped_by().into_iter().filter_map(Expression::inputs).flatten() {
            columns.extend((!columns.contains(&column)).then_some(column));
        }
        // The largest table takes them all, since PostgreSQL allows a table no more groups than rows.
        let tuples = |column: &ColumnRef| root.rel(column.relation).map_or(0.0, Rel::tuples);
        columns.sort_by(|a, b| tuples(b).total_cmp(&tuples(a)));
        let mut left = groups;
        let share = |column: ColumnRef| {
            let distinct = left.min(tuples(&column)).max(1.0);
            left /= distinct;
            (column, distinct)
        };
        Some(columns.into_iter().map(share).collect())
    }

    /// Called once the paths for GROUP BY or DISTINCT exist.
    pub fn on_groups(&mut self, result: Rel<'p>) -> Option<()> {
        self.group_columns = Some(Vec::new());
        if std::mem::replace(&mut self.has_groups, true) {
            return None;
        }
        let passing = self.estimator.as_ref()?.level.borrow_mut().groups()?.passing;
        passing.source.map(|_| rows::resize_result(result, |_| passing.rows))
    }

    pub fn on_result(&mut self, result: Rel<'p>) -> Option<()> {
        let estimator = self.estimator.as_ref()?;
        let level = &mut *estimator.level.borrow_mut();
        if let Some(most) = self.root.shape().has_windows.then(|| level.most_ranked_rows()).flatten() {
            rows::resize_result(result, |rows| rows.min(most));
        }
        // A sub-select that looks too large to hash is read again for each row. That is so much worse than
        // a large hash table that one which PostgreSQL alone would hash must go on looking small enough.
        if self.root.is_sublink() {
            let (most, all) = (subplans::most_hashed_rows(result), level.query().everything());
            if rows::result_rows(result)
                .is_some_and(|rows| rows > most && rows * level.lowering(all) <= most * ROUGHNESS)
            {
                rows::resize_result(result, |rows| rows.min(most));
            }
        }
        trace::finish(estimator, level);
        Some(())
    }

    /// PostgreSQL takes any recursion to have ten steps, each from ten times its first rows. This level is the step.
    pub fn on_recursion(&self, keeps_duplicates: bool, result: Rel<'p>) -> Option<()> {
        let (stock, walked) = (rows::result_rows(result)?, levels::sources(self.root)?.prober.recursion()?);
        let walked =
            if keeps_duplicates { walked } else { tkhist_estimate::Belief::between(0.0, walked.best, walked.high()) };
        let rows = walked.toward(stock).best;
        if tkhist_estimate::has_moved(rows, stock) {
            self.root.add_note(Note::RestsOnProbe);
        }
        rows::resize_result(result, |_| rows);
        Some(())
    }
}

/// What to tell PostgreSQL of a column of a subquery, a CTE or a UNION ALL.
pub fn describe<'p>(root: Root<'p>, rel: Rel<'p>, column: i16) -> Option<Description<'p>> {
    if levels::sources(root).is_some_and(|sources| sources.limits.is_unaided.get()) {
        return None;
    }
    let scope = match root.input(rel) {
        Input::Level(level) => {
            let output = level.output(column).filter(|_| level.is_projection());
            if output.and_then(|output| level.table(level.rel(output.column()?.relation)?)).is_some() {
                return (root.is_cte(rel) && !version::SEES_THROUGH_CTES)
                    .then_some(Description::Passed(level, output?));
            }
            Scope::of(level)
        }
        // Asked as the one relation of a level, which returns all its columns.
        Input::Branches if root.parent_of(rel).is_none() => Scope { root, only: Some(rel) },
        _ => return None,
    };
    let estimator = levels::estimator(root, levels::id(scope))?;
    let distinct = estimator.level.try_borrow_mut().ok()?.result_distinct(column)?;
    Some(Description::Distinct(
        scope.root.final_rows().filter(|_| scope.only.is_none()).map_or(distinct, |rows| rows.min(distinct)),
    ))
}
