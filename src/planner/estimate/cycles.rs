//! Finds a cycle of joins that the synopsis can only guess at.

use super::dependencies::Dependencies;
use super::model::Model;
use crate::pg::optimizer::query::Rel;
use crate::planner::read::steps::{Kind, Step};
use crate::planner::read::{Set, covered};
use tkhist_core::bits::ones;

/// The steps around one of at most `most` relations. They start from the relation that most others
/// follow from, since look-ups by a unique key have no skew for a sample to miss.
pub fn shortest<'p>(model: &Model<'p>, most: u32) -> Option<Vec<Step<'p>>> {
    let (all, estimator) = (covered(model.query.everything()), &model.estimator);
    (model.keys.classes.len() > 1 && estimator.guesses_at_cycle(all) && model.sources.prober.is_possible())
        .then_some(())?;
    let without =
        |set: u64, relation: usize| Some(set & !(1 << relation)).filter(|&rest| estimator.guesses_at_cycle(rest));
    let cycle = ones(all).fold(all, |set, relation| without(set, relation).unwrap_or(set));
    (cycle.count_ones() <= most).then_some(())?;

    let dependencies = Dependencies::new(model);
    let mut relations: Vec<usize> = ones(cycle).collect();
    let followers = |&relation: &usize| (dependencies.following(relation) & Set::from(cycle)).count_ones();
    relations.sort_by_key(|relation| std::cmp::Reverse(followers(relation)));
    let mut rest: Vec<Rel> = relations.into_iter().map(|relation| model.tables[relation].rel).collect();
    let (mut members, mut steps) = (vec![rest.remove(0)], Vec::new());
    while !rest.is_empty() {
        let joined = members.iter().fold(0, |set, &rel| set | model.query.set_of(rel));
        let is_referenced = |rel: Rel| {
            let own = model.query.set_of(rel);
            model.referenced(joined, own).any(|key| 1 << key.relation == own)
        };
        rest.sort_by_key(|&rel| !is_referenced(rel));
        let step = rest.iter().find_map(|&rel| Step::new(model.root, &members, rel))?;
        (step.kind == Kind::Inner).then_some(())?;
        rest.retain(|&rel| rel != step.inner);
        members.push(step.inner);
        steps.push(step);
    }
    Some(steps)
}
