//! The pairs of base relations whose join the model knows too little of.

use super::keys::KeyClass;
use super::links::Link;
use super::model::Model;
use crate::pg::optimizer::clause::Clause;
use crate::pg::optimizer::expression::{ColumnRef, Expression};
use crate::pg::optimizer::query::Rel;
use crate::planner::evidence::tables::{LEAST_DOUBT, TOLERATED_NEW_SHARE, Table};
use crate::planner::read::steps::{Kind, Step};
use crate::planner::read::{Set, covered};

/// An equivalence class of more relations than this has too many pairs to look at.
const MOST_MEMBERS: usize = 8;
/// A relation without state counts as a list if it has at most this many rows.
pub const MOST_VALUES: usize = 512;

/// A step, and what the model makes of it.
pub struct Judged<'p> {
    pub step: Step<'p>,
    pub sets: [Set; 2],
    /// The conditions that no known key stands for, and PostgreSQL's selectivity for them.
    pub unknown: Vec<Expression<'p>>,
    pub host_selectivity: f64,
    /// Whether all that is in doubt is which keys a few rows have, so that only all of them would tell.
    pub needs_every_key: bool,
}

impl<'p> Judged<'p> {
    pub fn new(model: &Model<'p>, step: Step<'p>) -> Self {
        let outer = step.outer.iter().fold(0, |set, &rel| set | model.query.set_of(rel));
        let inner = model.query.set_of(step.inner);
        let link = (step.kind != Kind::Inner).then(|| Link::find(model, &step.clauses, outer, inner)).flatten();
        let is_known = |clause: Clause<'p>| {
            model.has_clause(outer, inner, clause)
                || link.as_ref().is_some_and(|link| {
                    link.clauses.contains(&clause) || model.query.read_by(clause.expression()) & inner == 0
                })
        };
        let unknown: Vec<_> =
            step.clauses.iter().filter(|&&clause| !is_known(clause)).map(|clause| clause.expression()).collect();
        let host_selectivity = model.root.join_selectivity_from(&unknown, &step.outer, step.inner);
        Self { step, sets: [outer, inner], unknown, host_selectivity, needs_every_key: false }
    }

    pub fn set(&self) -> Set {
        self.sets[0] | self.sets[1]
    }

    /// The result rows for each outer row, as an inner join.
    pub fn fan_out(&self, model: &mut Model<'p>) -> f64 {
        model.base_rows(self.step.inner) * model.selectivity(self.sets[0], self.sets[1]) * self.host_selectivity
    }
}

pub fn doubtful<'p>(model: &Model<'p>) -> Vec<Judged<'p>> {
    let (query, mut pairs) = (&model.query, Vec::<([Rel; 2], bool)>::new());
    let base = |index: usize| {
        model.root.rel(index).filter(|&rel| query.set_of_indexes([index].into_iter()) != 0 && !rel.is_empty())
    };
    let mut add = |a: Rel<'p>, b: Rel<'p>, is_on_keys: bool| match pairs
        .iter_mut()
        .find(|(own, _)| [[a, b], [b, a]].contains(own))
    {
        Some((_, is_all_on_keys)) => *is_all_on_keys &= is_on_keys,
        None => pairs.extend((a != b).then_some(([a, b], is_on_keys))),
    };
    for equality in
        query.equalities.iter().filter(|equality| !equality.has_constant && equality.relations.len() <= MOST_MEMBERS)
    {
        let members = || equality.relations.iter().copied().filter_map(base);
        for (a, b) in members().enumerate().flat_map(|(i, a)| members().take(i).map(move |b| (b, a))) {
            let mut classes = model.keys.between(query.set_of(a), query.set_of(b));
            add(a, b, classes.any(|class| class.equalities.contains(&equality.id)));
        }
    }
    for clause in model.root.base_rels().flat_map(Rel::other_join_clauses) {
        if let [a, b] = clause.expression().relations(model.root).filter_map(base).collect::<Vec<_>>()[..] {
            add(a, b, false);
        }
    }
    let judge = |([a, b], is_on_keys): ([Rel<'p>; 2], bool)| {
        // Most pairs end here, before the work of finding their clauses.
        let on_keys = if is_on_keys { Some(doubt(model, [a, b])?) } else { None };
        let step = Step::new(model.root, &[a], b).or_else(|| Step::new(model.root, &[b], a))?;
        let pair = Judged::new(model, as_inner_if_listed(model, step));
        let doubt = if pair.unknown.is_empty() { on_keys.or_else(|| doubt(model, [a, b]))? } else { Doubt::Matches };
        Some(Judged { needs_every_key: doubt == Doubt::FewKeys, ..pair })
    };
    pairs.into_iter().filter_map(judge).collect()
}

/// A semi join to a short list is off by as much as the inner join is, which can be measured from the list.
fn as_inner_if_listed<'p>(model: &Model<'p>, step: Step<'p>) -> Step<'p> {
    let is_listed = covered(model.query.set_of(step.inner)) == 0 && step.inner.rows() <= MOST_VALUES as f64;
    if step.kind == Kind::Semi && is_listed { Step { kind: Kind::Inner, ..step } } else { step }
}

/// What the synopsis cannot tell of a join on a known key.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Doubt {
    FewKeys,
    Matches,
}

fn doubt<'p>(model: &Model<'p>, rels: [Rel<'p>; 2]) -> Option<Doubt> {
    let tables = [model.table_of(rels[0])?, model.table_of(rels[1])?];
    let has_keys = || !is_mere_reference(model, rels.map(|rel| model.query.set_of(rel)));
    // A probe knows no more than the synopsis of a parameter or a sub-select.
    let has_value = |condition: &Expression| !condition.has_sub_select() && model.root.has_values(*condition);
    let is_unsampled = |table: &&Table| table.is_doubtful && table.conditions.iter().all(has_value);
    if has_equality_beside_unique_key(model, rels)
        || fix_a_name(model, tables)
        || tables.iter().any(|table| table.found.is_some()) && has_keys()
    {
        Some(Doubt::Matches)
    } else {
        (tables.iter().any(is_unsampled) && has_keys() || may_meet_new_rows(model, rels)).then_some(Doubt::FewKeys)
    }
}

/// Whether one side is a whole table that the other refers to, so that any key has its one match.
pub fn is_mere_reference(model: &Model, [a, b]: [Set; 2]) -> bool {
    model.referenced(a, b).any(|key| model.tables[key.relation].conditions.is_empty())
}

/// Whether one side has few rows, to whose keys the other's changes may have added much.
fn may_meet_new_rows<'p>(model: &Model<'p>, rels: [Rel<'p>; 2]) -> bool {
    const FEW_ROWS: f64 = 32.0;
    let is_so = |[few, other]: [Rel<'p>; 2]| {
        let table = model.table_of(other)?;
        let changed = table.partitions.freshness.changed_rows();
        (few.rows() <= FEW_ROWS && changed > LEAST_DOUBT && !few.filters().is_empty()).then_some(())?;
        let class = model.keys.between(model.query.set_of(few), model.query.set_of(other)).next()?.number;
        let key = |rel: Rel| model.estimator.key_in(class, model.query.number_of(rel.index())?);
        let keys = [key(few)?, key(other)?];
        (!model.is_unique(keys[1])).then_some(())?;
        let matches = few.rows()
            * table.partitions.freshness.now
            * model.estimator.pair_selectivity(model.domain(keys[0])?, keys);
        Some(changed > TOLERATED_NEW_SHARE * matches)
    };
    [rels, [rels[1], rels[0]]].into_iter().any(|rels| is_so(rels) == Some(true))
}

/// What is compared between a row and the one it refers to mostly follows from the reference.
fn has_equality_beside_unique_key<'p>(model: &Model<'p>, rels: [Rel<'p>; 2]) -> bool {
    let [a, b] = rels.map(|rel| model.query.set_of(rel));
    let is_unique = |class: &&KeyClass| {
        let mut keys = model.estimator.join_keys(class.number).filter(|key| (a | b) & 1 << key.relation != 0);
        keys.any(|key| model.is_unique(key))
    };
    let has_more = |unique: &KeyClass| {
        model.keys.between(a, b).flat_map(|class| &class.equalities).any(|id| !unique.equalities.contains(id))
    };
    model.keys.between(a, b).nth(1).is_some() && model.keys.between(a, b).filter(is_unique).any(has_more)
}

/// Whether both tables fix a column of one name, as for a tenant, and so likely leave the same keys.
fn fix_a_name<'p>(model: &Model<'p>, [a, b]: [&Table<'p>; 2]) -> bool {
    let names = |table: &Table<'p>| {
        table
            .notes
            .equated
            .iter()
            .filter(|&&number| !is_in_joined_key(model, table, number))
            .filter_map(|&number| model.root.column_name(table.rel, number))
            .collect::<Vec<_>>()
    };
    let share_a_name = || {
        let (ours, theirs) = (names(a), names(b));
        ours.iter().any(|name| theirs.contains(name))
    };
    !a.notes.equated.is_empty() && !b.notes.equated.is_empty() && share_a_name()
}

/// Whether the column is a part of a composite key that is joined, where the estimator allows for a constant.
pub fn is_in_joined_key<'p>(model: &Model<'p>, table: &Table<'p>, number: i16) -> bool {
    let is_joined = |&number: &i16| model.query.class_of(ColumnRef { relation: table.rel.index(), number }).is_some();
    table.binding.keys.iter().flatten().any(|key| key.len() > 1 && key.contains(&number) && key.iter().all(is_joined))
}
