//! A table that is joined to itself on a column that is no key, as days are on their week.
//!
//! The filter on one side leaves the other only the rows with the same values, and those may be
//! referred to far more often than the average row, or far less.

use super::model::Model;
use super::pairs::Judged;
use crate::pg::optimizer::expression::ColumnRef;
use crate::planner::read::Set;
use tkhist_core::bits::Bits;
use tkhist_core::estimate::{Filter, JoinKey};

/// For the pair with each table that a known key joins to it, what its rows must be multiplied by.
pub fn corrections<'p>(model: &Model<'p>, pair: &Judged<'p>) -> Vec<(Set, f64)> {
    let columns = pair.step.clauses.iter().filter(|clause| pair.unknown.contains(&clause.expression()));
    let columns =
        columns.filter_map(|&clause| model.query.equated_columns(clause)).filter(|[a, b]| a.number == b.number);
    let of_direction = |[from, to]: [ColumnRef; 2]| {
        let [source, target] = [model.query.number_of(from.relation)?, model.query.number_of(to.relation)?];
        let [filtered, joined] = [source, target].map(|relation| &model.tables[relation]);
        let is_telling = !filtered.conditions.is_empty() && !filtered.is_blind();
        (is_telling && filtered.state.address == joined.state.address).then_some(())?;
        let column = joined.binding.column(to.number)?;
        let rows = model.estimator.selection(source).rows_by_code(column)?;
        let narrowed =
            joined.narrowed(Filter::Codes { column, codes: Bits::from_fn(rows.len(), |code| rows[code] > 0.0) });
        let of_class = |class: usize| {
            let key = |relation: usize| model.estimator.key_in(class, relation);
            let others = model.estimator.join_keys(class).filter(|key| pair.set() & 1 << key.relation == 0);
            Some((key(target).filter(|_| key(source).is_none())?, others.collect::<Vec<JoinKey>>()))
        };
        let mut corrections = Vec::new();
        for (own, others) in model.keys.classes.iter().filter_map(|class| of_class(class.number)) {
            let domain = model.domain(own)?;
            corrections.extend(others.into_iter().map(|other| {
                let all = model.estimator.pair_selectivity(domain, [own, other]);
                (
                    pair.set() | 1 << other.relation,
                    model.estimator.selectivity_of(domain, &narrowed, [own, other]) / all,
                )
            }));
        }
        Some(corrections)
    };
    columns.take(1).flat_map(|[a, b]| [[a, b], [b, a]]).filter_map(of_direction).flatten().collect()
}
