//! Which of a level's relations have just one row for given values, by their unique keys.

use super::model::Model;
use crate::pg::optimizer::expression::Expression;
use crate::planner::read::{Set, covered};
use tkhist_core::synopsis::NULL_SLOT;

/// A bit for each of the first equalities of the level.
type Equalities = u128;

/// What is known of a row of the level's join.
#[derive(Clone, Copy, Default)]
struct Known {
    /// The relations whose whole row is.
    rows: Set,
    values: Equalities,
}

pub struct Dependencies {
    /// Each equality's relations, and whether it has a constant.
    equalities: Vec<(Set, bool)>,
    /// For each class of keys: its equalities, and the relations whose key in it is unique.
    classes: Vec<(Equalities, Set)>,
}

impl Dependencies {
    pub fn new(model: &Model) -> Self {
        let all = &model.query.equalities[..model.query.equalities.len().min(Equalities::BITS as usize)];
        let classes = model.keys.classes.iter().filter_map(|class| {
            let bit = |id| Some(1 << all.iter().position(|equality| equality.id == id)?);
            let unique = model.estimator.join_keys(class.number).filter(|&key| model.is_unique(key));
            Some((
                class.equalities.iter().copied().map(bit).sum::<Option<_>>()?,
                unique.map(|key| 1 << key.relation).sum(),
            ))
        });
        let set = |relations: &[usize]| model.query.set_of_indexes(relations.iter().copied());
        Self {
            equalities: all.iter().map(|equality| (set(&equality.relations), equality.has_constant)).collect(),
            classes: classes.collect(),
        }
    }

    /// The relations that have one row for each row of this one, and itself.
    pub fn following(&self, relation: usize) -> Set {
        self.closed(Known { rows: 1 << relation, values: 0 }).rows
    }

    /// The expressions without those that follow from the others, and so add no groups.
    pub fn essential<'p>(&self, model: &Model<'p>, expressions: &[Expression<'p>]) -> Vec<Expression<'p>> {
        let mut kept: Vec<(Expression, Known)> = expressions.iter().map(|&own| (own, told_by(model, own))).collect();
        for position in (0..kept.len()).rev() {
            let others = kept.iter().enumerate().filter(|&(other, _)| other != position);
            let known = self.closed(others.fold(Known::default(), |all, (_, (_, own))| Known {
                rows: all.rows | own.rows,
                values: all.values | own.values,
            }));
            let (expression, own) = kept[position];
            let read = model.query.read_by(expression);
            if own.values & known.values != 0 || read != 0 && read & !known.rows == 0 && !expression.is_volatile() {
                kept.remove(position);
            }
        }
        kept.into_iter().map(|(expression, _)| expression).collect()
    }

    fn closed(&self, mut known: Known) -> Known {
        loop {
            for (bit, &(relations, has_constant)) in self.equalities.iter().enumerate() {
                known.values |= Equalities::from(has_constant || relations & known.rows != 0) << bit;
            }
            let fixed = self.classes.iter().filter(|&&(values, _)| values & !known.values == 0);
            let rows = fixed.fold(known.rows, |rows, &(_, unique)| rows | unique);
            if std::mem::replace(&mut known.rows, rows) == rows {
                return known;
            }
        }
    }
}

fn told_by<'p>(model: &Model<'p>, expression: Expression<'p>) -> Known {
    let Some(column) = model.query.key_column(expression) else { return Known::default() };
    let set = model.query.set_of_indexes([column.relation].into_iter());
    let is_unique = || match model.key_of(column) {
        // A unique key lets any number of rows have NULL.
        Some(key) => model.is_unique(key) && model.tables[key.relation].state.table().counts(key.key)[NULL_SLOT] == 0.0,
        None => model.root.rel(column.relation).is_some_and(|rel| {
            model.root.statistics(expression).distinct.is_some_and(|distinct| distinct >= rel.tuples())
        }),
    };
    Known {
        rows: if covered(set) != 0 && is_unique() { set } else { 0 },
        values: model.query.class_of(column).and_then(|class| 1u128.checked_shl(class as u32)).unwrap_or(0),
    }
}
