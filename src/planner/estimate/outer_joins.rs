//! Sizes LEFT, FULL, semi and anti joins. One key of the condition is given to the estimator; the
//! rest of it only thins out the matches.

use super::keys;
use super::links::Link;
use super::model::Model;
use super::null_rows::Joined;
use crate::pg::optimizer::clause::Clause;
use crate::pg::optimizer::expression::{Expression, Form};
use crate::pg::optimizer::query::{Rel, SpecialJoin};
use crate::planner::read::{Set, covered};
use pgrx::pg_sys::JoinType;
use tkhist_core::estimate::{JoinKey, Optional};
use tkhist_core::synopsis::Domain;

#[derive(Clone, Copy)]
pub struct Side<'j> {
    pub rel: Rel<'j>,
    pub set: Set,
    pub rows: f64,
}

/// The joins that the estimator has been told of.
#[derive(Default)]
pub struct OuterJoins<'p> {
    attached: Vec<SpecialJoin<'p>>,
    /// The filters on their results that the estimator applies too.
    absorbed: Vec<Clause<'p>>,
    /// See [`Joined::unmatched`]. A share is 0 if no filter will ask.
    unmatched: Vec<(Set, f64)>,
}

/// One join on a known key.
struct OnKey<'j, 'p> {
    outer: Side<'j>,
    inner: Side<'j>,
    link: Link<'p>,
    domain: Domain<'p>,
}

/// What the clauses beside the key let pass.
struct Beside {
    /// Of the outer rows, by the clauses on them alone.
    outer_rows: f64,
    /// Of the matches, by the same clauses.
    outer_matches: f64,
    /// Of the matches, by the other clauses.
    both: f64,
    compares_rows: bool,
}

impl<'p> OuterJoins<'p> {
    pub fn size(
        &mut self,
        model: &mut Model<'p>,
        special: SpecialJoin<'p>,
        join: Rel<'_>,
        [outer, inner]: [Side; 2],
        clauses: Vec<Clause<'p>>,
    ) -> Option<f64> {
        let (kind, sides) = (special.kind(), [outer.rel, inner.rel]);
        let clauses = clauses.into_iter().filter(|clause| !clause.is_gate());
        let (mut filters, condition): (Vec<_>, Vec<_>) =
            clauses.partition(|clause| kind != JoinType::JOIN_SEMI && clause.is_after_join(join));
        let Some(link) = Link::find(model, &condition, outer.set, inner.set) else {
            return (kind == JoinType::JOIN_LEFT)
                .then(|| self.size_on_constant_key(model, sides, &condition, &filters))?;
        };
        // The estimator joins a row's optional parts to it first, which only a LEFT join allows.
        let is_optional = |set: Set, join_key: JoinKey| {
            model.estimator.optional_relations(covered(set)) & 1 << join_key.relation != 0
        };
        if is_optional(inner.set, link.inner) || kind != JoinType::JOIN_LEFT && is_optional(outer.set, link.outer) {
            return None;
        }
        let on_key = OnKey { outer, inner, domain: model.domain(link.outer)?, link };
        let outer_residual = outer.rows / model.rows(outer.set);
        let (inner_tree, _) = tree_and_rest(model, inner, on_key.link.inner);

        // A FULL join has one pair of sides, so it is sized only once.
        let mut unmatched_inner = 0.0;
        if !self.attached.contains(&special) {
            on_key.fix_keys(model);
            let beside = on_key.beside(model, &condition);
            if kind == JoinType::JOIN_FULL {
                unmatched_inner =
                    on_key.unmatched_inner_rows(model, &beside) * self.joined(model, sides).share(&filters, outer.set);
            }
            self.attach(model, special, &on_key, &beside, &filters);
        }
        // Formed another way before, the join may hang from a relation that is not here.
        let set = outer.set | inner_tree;
        (model.estimator.connected(covered(set), on_key.link.inner.relation) & covered(outer.set) != 0).then_some(())?;
        filters.retain(|filter| !self.absorbed.iter().any(|absorbed| absorbed.is_version_of(*filter)));
        let rows = model.rows(set) * outer_residual * self.joined(model, sides).share(&filters, 0) + unmatched_inner;
        // Any key that is newer than the build may have no match.
        let new_keys = outer.rows * on_key.share_of_new_keys(model, 1.0);
        let is_anti = kind == JoinType::JOIN_ANTI;
        Some(if is_anti && (2.0 * rows..2.0 * new_keys).contains(&join.rows()) { join.rows() } else { rows })
    }

    fn joined<'j>(&'j self, model: &'j Model<'p>, sides: [Rel<'j>; 2]) -> Joined<'j, 'p> {
        Joined { model, sides, unmatched: &self.unmatched }
    }

    /// With a constant for the key, both sides are filtered to it and all their rows match.
    /// PostgreSQL 15 would still apply the selectivity of a foreign key.
    fn size_on_constant_key(
        &self,
        model: &Model<'p>,
        sides: [Rel<'_>; 2],
        condition: &[Clause<'p>],
        filters: &[Clause<'p>],
    ) -> Option<f64> {
        let is_redundant = |clause: &Clause<'p>| {
            model
                .query
                .equated_columns(*clause)
                .is_some_and(|columns| columns.into_iter().all(|column| model.query.is_fixed(column)))
        };
        condition.iter().any(is_redundant).then(|| {
            let others = expressions(condition.iter().copied().filter(|clause| !is_redundant(clause)));
            let matches = sides[1].rows() * model.root.join_selectivity(&others, sides[0], sides[1]);
            sides[0].rows() * matches.max(1.0) * self.joined(model, sides).share(filters, 0)
        })
    }

    fn attach(
        &mut self,
        model: &mut Model<'p>,
        join: SpecialJoin<'p>,
        on_key: &OnKey<'_, 'p>,
        beside: &Beside,
        filters: &[Clause<'p>],
    ) {
        let (kind, &OnKey { outer, inner, ref link, domain }) = (join.kind(), on_key);
        let base = match kind {
            JoinType::JOIN_SEMI => Optional::SEMI,
            JoinType::JOIN_ANTI => Optional::ANTI,
            _ => Optional::LEFT,
        };
        // The estimator can then tell which keys such filters leave, as for an anti join.
        let is_absorbed = |filter: &Clause<'p>| {
            kind == JoinType::JOIN_LEFT && model.query.read_by(filter.expression()) & !inner.set == 0
        };
        let absorbed: Vec<Clause> = filters.iter().copied().filter(is_absorbed).collect();
        let [if_matched, if_unmatched] =
            [0, inner.set].map(|nulled| self.joined(model, [outer.rel, inner.rel]).share(&absorbed, nulled));
        let (inner_tree, rest) = tree_and_rest(model, inner, link.inner);
        let if_none = base.if_none * if_unmatched;
        // An outer row that fails its own part of the condition has no match, whatever its key.
        let optional = Optional {
            per_match: base.per_match * beside.outer_matches * if_matched,
            if_any: base.if_any * beside.outer_rows + if_none * (1.0 - beside.outer_rows),
            if_none,
            thinning: rest * beside.both,
            compares_rows: beside.compares_rows,
            unmatched_share: on_key.share_of_new_keys(model, model.tables[link.inner.relation].partitions.growth),
        };

        let is_later = |clause: &Clause| clause.is_filter() && !absorbed.iter().any(|own| own.is_version_of(*clause));
        let set = outer.set | inner_tree;
        let unmatched_rows = (base.per_match > 0.0 && inner.rel.other_join_clauses().iter().any(is_later)).then(|| {
            let unmatched = Optional { per_match: 0.0, ..optional };
            model.estimator.while_attached(&[(domain, [link.outer, link.inner], unmatched)], |estimator| {
                estimator.rows(covered(set))
            })
        });
        model.estimator.attach(domain, link.outer, link.inner, optional);
        model.forget(link.inner.relation, inner.set);
        self.attached.push(join);
        self.absorbed.extend(absorbed);
        self.unmatched.push((inner.set, unmatched_rows.map_or(0.0, |rows| (rows / model.rows(set)).min(1.0))));
    }
}

impl<'p> OnKey<'_, 'p> {
    /// Only the keys that agree with a constant part can match. An inner join on the same key has
    /// declared that already, and the estimator then passes this class over.
    fn fix_keys(&self, model: &mut Model<'p>) {
        let join_key = self.link.outer;
        if let Some(filter) = keys::fixed_part(&model.query, &model.tables[join_key.relation], join_key.key) {
            let class = model.estimator.add_class(self.domain, &[join_key], 0);
            model.estimator.fix_keys(class, join_key, &filter);
        }
    }

    /// The share of a referenced table's rows that it gained beyond some growth of its referring table.
    fn share_of_new_keys(&self, model: &Model<'p>, growth: f64) -> f64 {
        let outer = &model.tables[self.link.outer.relation];
        let is_referenced = model.is_unique(self.link.outer);
        if is_referenced { (1.0 - growth.max(1.0) / outer.partitions.growth).max(0.0) } else { 0.0 }
    }

    fn beside(&self, model: &Model<'p>, condition: &[Clause<'p>]) -> Beside {
        let others = condition.iter().copied().filter(|clause| !self.link.clauses.contains(clause));
        let (on_outer, on_both): (Vec<_>, Vec<_>) = others.partition(|clause| clause.is_within(self.outer.rel));
        let (on_key_table, elsewhere): (Vec<_>, Vec<_>) = expressions(on_outer)
            .into_iter()
            .partition(|&clause| model.query.read_by(clause) == 1 << self.link.outer.relation);
        let (root, on_both) = (model.root, expressions(on_both));
        let host = |clauses: &[Expression]| root.join_selectivity(clauses, self.outer.rel, self.inner.rel);
        let [rows, matches] = self.passing_shares(model, &on_key_table).unwrap_or_else(|| [host(&on_key_table); 2]);
        let elsewhere = host(&elsewhere);
        Beside {
            outer_rows: rows * elsewhere,
            outer_matches: matches * elsewhere,
            both: host(&on_both),
            compares_rows: on_both.iter().any(|&condition| self.compares_rows(model, condition)),
        }
    }

    /// Whether the condition orders two rows of one table, or tells them apart, by a column.
    fn compares_rows(&self, model: &Model<'p>, condition: Expression<'p>) -> bool {
        let [outer, inner] = [self.link.outer, self.link.inner].map(|join_key| &model.tables[join_key.relation]);
        let [ours, theirs] = [outer, inner].map(|table| condition.columns_of(table.rel.index()));
        let is_equality = matches!(condition.form(), Form::Operation(_)) && condition.equated().is_some();
        outer.state.address == inner.state.address && !ours.is_empty() && ours == theirs && !is_equality
    }

    /// The shares of the outer table's rows, and of their matches, that pass conditions on it.
    fn passing_shares(&self, model: &Model<'p>, conditions: &[Expression<'p>]) -> Option<[f64; 2]> {
        conditions.first()?;
        let link = &self.link;
        let passing = model.tables[link.outer.relation].select(&model.sources, conditions, true)?;
        let rows = passing.rows() / model.estimator.selection(link.outer.relation).rows();
        let own = model.estimator.selectivity_of(self.domain, &passing, [link.outer, link.inner]);
        let whole = model.estimator.pair_selectivity(self.domain, [link.outer, link.inner]);
        (whole > 0.0).then(|| [rows.min(1.0), (rows * own / whole).min(1.0)])
    }

    fn unmatched_inner_rows(&self, model: &mut Model<'p>, beside: &Beside) -> f64 {
        let (inner_tree, inner_rest) = tree_and_rest(model, self.inner, self.link.inner);
        let (outer_tree, outer_rest) = tree_and_rest(model, self.outer, self.link.outer);
        let reversed = Optional { thinning: outer_rest * beside.both * beside.outer_matches, ..Optional::ANTI };
        let join = (self.domain, [self.link.inner, self.link.outer], reversed);
        inner_rest
            * model.estimator.while_attached(&[join], |estimator| estimator.rows(covered(inner_tree | outer_tree)))
    }
}

/// The relations of a side that known keys connect to the join key, and what all else in it
/// multiplies their rows by.
fn tree_and_rest(model: &mut Model, side: Side, join_key: JoinKey) -> (Set, f64) {
    let tree = model.estimator.connected(covered(side.set), join_key.relation).into();
    (tree, side.rows / model.rows(tree))
}

fn expressions<'p>(clauses: impl IntoIterator<Item = Clause<'p>>) -> Vec<Expression<'p>> {
    clauses.into_iter().map(Clause::expression).collect()
}
