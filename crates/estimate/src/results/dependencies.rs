//! Which of a level's relations have just one row for given values, by their unique keys.

use crate::Level;
use crate::query::{Column, Expression, Form, Set, reads};
use tkhist_core::bits::ones;

/// A bit for each of the first equalities of the level.
type Equalities = u128;

fn bit(equality: usize) -> Equalities {
    1u128.checked_shl(equality as u32).unwrap_or(0)
}

impl Level<'_> {
    /// Whether a unique key of the relation joins it to the set.
    pub(crate) fn is_referenced(&self, set: Set, relation: usize) -> bool {
        let mut keys =
            self.joins.keys.between([set, 1 << relation]).filter_map(|class| self.jtkh.key_in(class.number, relation));
        keys.any(|key| self.jtkh.top_k(key).is_unique)
    }

    /// The relations whose row follows from the rows of some relations and the values of some equalities.
    pub(crate) fn following(&self, rows: Set, values: Equalities) -> Set {
        let equalities = self.query.equalities.iter().enumerate();
        let values =
            equalities.filter(|(_, one)| reads(&one.members) & rows != 0).fold(values, |all, (one, _)| all | bit(one));
        let fixed =
            self.joins.keys.classes.iter().filter(|class| class.equalities.iter().all(|&one| values & bit(one) != 0));
        let unique =
            fixed.flat_map(|class| self.jtkh.join_keys(class.number)).filter(|&key| self.jtkh.top_k(key).is_unique);
        let more = unique.fold(rows, |all, key| all | 1 << key.relation);
        if more == rows { rows } else { self.following(more, values) }
    }

    pub(crate) fn has_one_value(&self, expression: &Expression) -> bool {
        let by_filter = |column: Column| Some(self.table(column.relation)?.single_valued.contains(&column.number));
        let is_nullable = ones(expression.reads).any(|relation| self.query.scope(relation).is_some());
        self.query.is_fixed(expression) || !is_nullable && expression.column().and_then(by_filter) == Some(true)
    }

    /// The expressions without those that follow from the others, and so add no groups.
    pub(crate) fn essential(&self, expressions: &[Expression]) -> Vec<Expression> {
        let mut kept: Vec<_> =
            expressions.iter().map(|expression| (expression.clone(), self.told_by(expression))).collect();
        for position in (0..kept.len()).rev() {
            let others = kept.iter().enumerate().filter(|&(other, _)| other != position);
            let (rows, values) = others.fold((0, 0), |all, (_, (_, told))| (all.0 | told.0, all.1 | told.1));
            let (expression, (_, value)) = &kept[position];
            let is_read = expression.reads != 0 && expression.reads & !self.following(rows, values) == 0;
            if value & values != 0
                || self.has_one_value(expression)
                || is_read && !matches!(expression.form, Form::Computed)
            {
                kept.remove(position);
            }
        }
        kept.into_iter().map(|(expression, _)| expression).collect()
    }

    /// The relation whose row the expression identifies, and the equality whose value it is.
    fn told_by(&self, expression: &Expression) -> (Set, Equalities) {
        let is_unique = expression.column().and_then(|column| {
            let table = self.table(column.relation)?;
            Some(match table.plain().key_on(column.number) {
                Some(key) => table.is_identified_by(key),
                None => self.host.distinct(expression.id)? >= self.query.relations[column.relation].tuples,
            })
        });
        let equality = self.query.equality_of(|member| member.is(expression));
        (if is_unique == Some(true) { expression.reads } else { 0 }, equality.map_or(0, |(one, _)| bit(one)))
    }
}
