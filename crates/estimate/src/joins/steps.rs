//! Takes a set of relations apart into joins of one relation, or of the inner side of one special join, at a time.

use crate::Level;
use crate::query::{Expression, ExpressionId, JoinKind, Set, ids, reads};
use hashbrown::HashMap;
use tkhist_core::bits::ones;

pub struct Step {
    pub before: Set,
    pub added: Set,
    pub special: Option<usize>,
    /// Those that apply from this step on, other than the special join's own.
    pub conditions: Vec<Expression>,
}

/// What the host has answered.
#[derive(Default)]
pub struct Known {
    clauses: HashMap<(usize, [Set; 2]), Option<Expression>>,
    selectivities: HashMap<(Vec<ExpressionId>, [bool; 2]), f64>,
}

impl Level<'_> {
    /// The special joins that are complete within the set, but for those on the inner side of another.
    pub(crate) fn outermost_specials(&self, set: Set) -> Vec<usize> {
        let joins = &self.query.special_joins[..self.joins.specials.len()];
        let (mut inside, mut outermost) = (0, Vec::new());
        for (position, join) in joins.iter().enumerate().rev() {
            // The inner side of a semi join can be made unique, and then joined to any part of the outer side.
            let has_outer = if join.kind == JoinKind::Semi { set & !join.inner != 0 } else { join.outer & !set == 0 };
            if has_outer && join.inner & !set == 0 && join.inner & inside == 0 {
                inside |= join.inner;
                outermost.insert(0, position);
            }
        }
        // Only a set that the planner cannot form has nothing outside.
        if set & !inside == 0 { Vec::new() } else { outermost }
    }

    /// Without `with_keys`, the equalities that JTKH joins by are left out.
    pub(crate) fn steps(&mut self, set: Set, specials: &[usize], with_keys: bool) -> Vec<Step> {
        if !with_keys && self.joins.keys.join_everything {
            return Vec::new();
        }
        let query = self.query.clone();
        let mut rest = specials.iter().fold(set, |rest, &join| rest & !query.special_joins[join].inner);
        let (mut steps, mut before) = (Vec::new(), 0);
        while rest != 0 {
            // PostgreSQL rounds each join up to a row, so the order must be one that it could take.
            let neighbours = ones(before).fold(0, |all, relation| all | self.joins.keys.neighbours[relation]);
            let added = 1 << if rest & neighbours != 0 { rest & neighbours } else { rest }.trailing_zeros();
            steps.push(Step {
                before,
                added,
                special: None,
                conditions: self.conditions_between([before, added], with_keys),
            });
            (before, rest) = (before | added, rest & !added);
        }
        for &join in specials {
            let (added, is_visible) =
                (query.special_joins[join].inner, query.special_joins[join].kind != JoinKind::Semi);
            let conditions = if is_visible { self.conditions_between([before, added], with_keys) } else { Vec::new() };
            steps.push(Step { before, added, special: Some(join), conditions });
            before |= if is_visible { added } else { 0 };
        }
        steps
    }

    /// The conditions that need both sets and no more, other than those of special joins.
    pub(crate) fn conditions_between(&mut self, sides @ [left, right]: [Set; 2], with_keys: bool) -> Vec<Expression> {
        let is_absorbed = |id| !with_keys && self.joins.specials.iter().any(|special| special.absorbed.contains(&id));
        let is_here = |required: Set| required & !(left | right) == 0 && required & left != 0 && required & right != 0;
        let conditions = self.query.conditions.iter().filter(|one| one.special_join.is_none() && is_here(one.required));
        let mut conditions: Vec<_> =
            conditions.map(|one| one.expression.clone()).filter(|one| !is_absorbed(one.id)).collect();
        for equality in 0..self.query.equalities.len() {
            if with_keys || !self.joins.keys.between(sides).any(|class| class.equalities.contains(&equality)) {
                conditions.extend(self.clause(equality, sides));
            }
        }
        conditions
    }

    /// The clause between the first member of an equality in each set. With a constant it needs none.
    pub(crate) fn clause(&mut self, position: usize, sides: [Set; 2]) -> Option<Expression> {
        let equality = Some(&self.query.equalities[position]).filter(|equality| !equality.has_constant)?;
        let [left, right] = sides.map(|side| equality.members.iter().find(|member| member.reads & !side == 0));
        let sides = [left?.reads, right?.reads];
        self.joins.steps.clauses.entry((position, sides)).or_insert_with(|| self.host.clause(position, sides)).clone()
    }

    pub(crate) fn stock_selectivity(
        &mut self,
        conditions: &[Expression],
        sides: [Set; 2],
        is_semi: bool,
        is_unaided: bool,
    ) -> f64 {
        if conditions.is_empty() {
            return 1.0;
        }
        // The other relations make no difference, and without them more sets share an answer.
        let sides = sides.map(|side| Some(side & reads(conditions)).filter(|&read| read != 0).unwrap_or(side));
        let ask = |(ids, _): &(Vec<ExpressionId>, _)| self.host.join_selectivity(ids, sides, is_semi, is_unaided);
        *self.joins.steps.selectivities.entry((ids(conditions), [is_semi, is_unaided])).or_insert_with_key(ask)
    }
}
