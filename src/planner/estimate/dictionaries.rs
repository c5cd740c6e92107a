//! A join on two columns that are no keys, from their dictionaries.
//!
//! PostgreSQL compares the values of the whole tables. The samples also show which of them the filters leave.

use super::model::Model;
use super::pairs::Judged;
use crate::pg::optimizer::expression::ColumnRef;
use crate::planner::evidence::tables::TOLERATED_NEW_SHARE;
use crate::planner::read::steps::Kind;
use tkhist_core::estimate::Range;

pub fn join<'p>(model: &Model<'p>, pair: &Judged<'p>) -> Option<Range> {
    let (&[clause], [_], Kind::Inner) = (&pair.step.clauses[..], &pair.unknown[..], pair.step.kind) else {
        return None;
    };
    let side = |column: ColumnRef| {
        let relation = model.query.number_of(column.relation)?;
        let table = &model.tables[relation];
        let is_telling = !table.is_blind() && table.partitions.freshness.changed_share() < TOLERATED_NEW_SHARE / 10.0;
        is_telling.then_some((table, model.estimator.selection(relation), table.binding.column(column.number)?))
    };
    let [left, right] = clause.equated()?.map(|operand| side(operand.column()?));
    let sides = [left?, right?];
    sides.iter().any(|(_, selection, _)| selection.is_filtered()).then_some(())?;
    let [left, right] = sides.map(|(table, ..)| table.target(&model.sources));
    let equal = left.equal_codes(&right, clause.expression())?;
    sides[0].1.join_by_codes(sides[1].1, sides.map(|(.., column)| column), &equal)
}
