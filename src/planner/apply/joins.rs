//! Lets the cost model see the estimates of joins.
//!
//! It does not read a join's rows. Hash and merge joins cost their output from the selectivity and
//! bucket sizes that each clause remembers, and nested loops from the rows of the inner path, which
//! are those of an average key.

use super::key_clauses::{KeyClause, clauses_for};
use super::look_ups::Reads;
use super::loops::{self, PerLoop};
use crate::pg::optimizer::clause::{Clause, EqualityId};
use crate::pg::optimizer::costs;
use crate::pg::optimizer::hooks::LoopCosts;
use crate::pg::optimizer::paths::Paths;
use crate::pg::optimizer::query::{Rel, Root};
use crate::pg::optimizer::rows;
use crate::planner::estimate::links::Link;
use crate::planner::estimate::measured::Measured;
use crate::planner::estimate::model::Model;
use crate::planner::read::steps::Kind;
use crate::planner::read::{Set, covered};
use pgrx::pg_sys::JoinType;
use tkhist_core::bits::ones;

pub struct Costs<'p> {
    /// For each class, the clauses of each pair of members, by the pair's higher and then lower number.
    clauses: Vec<Vec<KeyClause<'p>>>,
    /// The keys of outer, semi and anti joins, each with its selectivity as an inner join.
    links: Vec<(Link<'p>, f64)>,
}

impl<'p> Costs<'p> {
    /// Gives every clause between two known keys its two-table selectivity, which is all that a
    /// search other than our own gets.
    pub fn new(model: &mut Model<'p>, measured: &Measured<'p>) -> Self {
        let mut costs = Self { clauses: vec![Vec::new(); model.keys.classes.len()], links: Vec::new() };
        for (a, b) in (0..model.tables.len()).flat_map(|a| (0..a).map(move |b| (a, b))) {
            if model.keys.between(1 << a, 1 << b).next().is_some() {
                let (first, second) = (model.tables[a].rel, model.tables[b].rel);
                // PostgreSQL 15 keeps a clause for each direction.
                for clause in
                    [model.root.implied_clauses(first, second), model.root.implied_clauses(second, first)].concat()
                {
                    costs.collect(model, clause);
                }
                costs.set_selectivity(model, measured, [first, second]);
            }
        }
        for (_, link) in Link::of_special_joins(model) {
            let Some(domain) = model.domain(link.outer) else { continue };
            let selectivity = model.estimator.pair_selectivity(domain, [link.outer, link.inner]);
            let [outer, inner] = [link.outer, link.inner].map(|join_key| model.tables[join_key.relation].rel);
            let versions = inner
                .join_clause_versions()
                .into_iter()
                .filter(|version| link.clauses.iter().any(|own| own.is_version_of(*version)));
            let reversed = model.root.implied_clauses(inner, outer).into_iter().filter(|other| {
                link.clauses.iter().any(|own| own.equality().is_some() && own.equality() == other.equality())
            });
            let each = selectivity.powf(1.0 / link.clauses.len() as f64);
            versions
                .chain(reversed)
                .chain(link.clauses.iter().copied())
                .for_each(|clause| clause.set_inner_selectivity(each));
            costs.links.push((link, selectivity));
        }
        costs
    }

    /// Called just before the pair's paths are made.
    pub fn before_pair(
        &self,
        model: &mut Model<'p>,
        measured: &Measured<'p>,
        paths: &Paths,
        [left, right]: [Rel<'_>; 2],
    ) -> LoopCosts {
        let on_keys = self.set_selectivity(model, measured, [left, right]);
        [[right, left], [left, right]].map(|[outer, inner]| {
            if !paths.for_loops(inner).any(|path| path.is_driven_by(outer)) {
                return Vec::new();
            }
            let per_loop = self.per_loop(model, measured, [outer, inner], on_keys);
            let reads = reads(model, measured, outer, on_keys.is_some());
            let stops_at_match = is_searched_for_one_match(model, inner);
            let recost = |path| loops::recost(path, outer, per_loop.as_ref(), &reads, stops_at_match);
            paths.for_loops(inner).map(recost).collect()
        })
    }

    fn per_loop(
        &self,
        model: &mut Model<'p>,
        measured: &Measured<'p>,
        rels: [Rel<'_>; 2],
        on_keys: Option<(f64, usize)>,
    ) -> Option<PerLoop> {
        let [outer, inner] = rels.map(|rel| model.query.set_of(rel));
        let known = measured.between(outer, inner).filter(|known| known.kind == Kind::Inner);
        let correction = known.map_or(1.0, |_| measured.factor_between(model, outer, inner));
        let (selectivity, clauses) = match (on_keys, known) {
            (_, Some(known)) => (model.selectivity(outer, inner) * correction * known.host_selectivity, known.clauses),
            (Some(on_keys), None) => on_keys,
            (None, None) => {
                let joins = |from: Set, to: Set, link: &Link| {
                    from & 1 << link.outer.relation != 0 && to & 1 << link.inner.relation != 0
                };
                let (link, selectivity) =
                    self.links.iter().find(|(link, _)| joins(outer, inner, link) || joins(inner, outer, link))?;
                // Other joins of the outer side may leave keys with more rows than its table's have.
                let may_lower = outer.is_power_of_two();
                return Some(PerLoop {
                    rows: rels[1].rows() * selectivity,
                    fetches: None,
                    clauses: link.clauses.len(),
                    may_lower,
                });
            }
        };
        let fetches = (on_keys.is_some() && inner.is_power_of_two()).then(|| {
            let relation = inner.trailing_zeros() as usize;
            let average = model.estimator.average_matches(covered(outer), relation)?;
            // Without a filter, the rows are those fetched, and what was measured is due to the keys that arrive.
            if model.tables[relation].conditions.is_empty() && known.is_none_or(|known| known.host_selectivity == 1.0) {
                return Some([rels[1].rows() * selectivity, average]);
            }
            Some([model.estimator.unfiltered_matches(covered(outer), relation)? / model.rows(outer), average])
        });
        let fetches = fetches.flatten();
        Some(PerLoop { rows: rels[1].rows() * selectivity, fetches, clauses, may_lower: true })
    }

    /// Returns the selectivity of the known keys between the two, and their number of clauses.
    fn set_selectivity(
        &self,
        model: &mut Model<'p>,
        measured: &Measured<'p>,
        rels: [Rel<'_>; 2],
    ) -> Option<(f64, usize)> {
        let [left, right] = rels.map(|rel| model.query.set_of(rel));
        let mut equalities = Vec::new();
        for &id in model.keys.between(left, right).flat_map(|class| &class.equalities) {
            equalities.extend((!equalities.contains(&id)).then_some(id));
        }
        equalities.first()?;
        let is_about_keys = measured.between(left, right).is_none_or(|known| known.host_selectivity == 1.0);
        let selectivity = model.selectivity(left, right)
            * if is_about_keys { measured.factor_between(model, left, right) } else { 1.0 };
        let each = if equalities.len() == 1 { selectivity } else { selectivity.powf(1.0 / equalities.len() as f64) };
        let [in_left, in_right] = rels.map(|rel| bucket_share(rel.rows(), selectivity));
        let matches = model.referenced(left, right).map(|key| selectivity * model.tables[key.relation].rel.rows());
        let matched = matches.reduce(f64::min).map(|share| share.powf(1.0 / equalities.len() as f64));
        let classes = model.keys.classes.iter().zip(&self.clauses).filter(|(class, _)| class.joins(left, right));
        let clauses =
            classes.flat_map(|(class, all)| clauses_for(class, all, [left, right]).iter().map(move |own| (class, own)));
        let spans = |own: &KeyClause, [first, second]: [Set; 2]| {
            first & 1 << own.sides[0] != 0 && second & 1 << own.sides[1] != 0
        };
        let clauses = clauses.filter(|(_, own)| spans(own, [left, right]) || spans(own, [right, left]));
        // A merge join may use one of several keys alone, so each keeps its own part of the product.
        let has_several =
            equalities.len() > 1 && model.keys.between(left, right).all(|class| class.equalities.len() == 1);
        let of_equality =
            |id: &EqualityId| clauses.clone().find(|(class, _)| has_several && class.equalities[0] == *id);
        let logs = equalities.iter().map(|id| of_equality(id).map(|(class, own)| own.selectivity(model, class).ln()));
        let mean = logs.sum::<Option<f64>>().map(|sum| (sum / equalities.len() as f64).exp());
        for (class, own) in clauses.clone() {
            let first = || mean.zip(of_equality(&class.equalities[0]));
            own.clause.set_selectivity(
                each * first().map_or(1.0, |(mean, (class, first))| first.selectivity(model, class) / mean),
            );
            matched.inspect(|&share| own.clause.set_matched_share(share));
            let (inputs, buckets) = if spans(own, [left, right]) {
                ([left, right], [in_left, in_right])
            } else {
                ([right, left], [in_right, in_left])
            };
            own.clause.set_hash_buckets(buckets, own.most_frequent);
            own.set_merge_range(class, inputs);
        }
        Some((selectivity, equalities.len()))
    }

    fn collect(&mut self, model: &Model<'p>, clause: Clause<'p>) -> Option<()> {
        let [left, right] = model.query.equated_columns(clause)?.map(|column| model.query.number_of(column.relation));
        let (sides, equality) = ([left?, right?], clause.equality()?);
        for (class, clauses) in model.keys.classes.iter().zip(&mut self.clauses) {
            if class.equalities.contains(&equality) && sides.iter().all(|side| class.members & 1 << side != 0) {
                clauses.push(KeyClause::new(model, class, clause, sides));
            }
        }
        Some(())
    }
}

/// Whether the relation is the inner side of a semi or an anti join.
fn is_searched_for_one_match(model: &Model, rel: Rel<'_>) -> bool {
    let query = &model.query;
    model.root.special_joins().any(|join| {
        matches!(join.kind(), JoinType::JOIN_SEMI | JoinType::JOIN_ANTI)
            && query.set_of_indexes(join.inner_indexes()) == query.set_of(rel)
    })
}

/// What index look-ups from `outer` pay for their pages.
///
/// PostgreSQL alone is spared the mistake of scanning a cached table whenever it expects too few
/// look-ups, so those that it did not expect are charged less. The cache itself is trusted only
/// where their number is well known, and not by a generic plan, which outlives what is cached.
fn reads<'p>(model: &mut Model<'p>, measured: &Measured<'p>, outer: Rel<'_>, is_on_keys: bool) -> Reads<'p> {
    const LEAST: f64 = 0.1;
    const NOTABLE: f64 = 0.5;
    let set = model.query.set_of(outer);
    let expected = model.lowering(set) / measured.corrections.of(set);
    let is_known = || Set::from(covered(set)) == set && !ones(covered(set)).any(|own| model.tables[own].is_doubtful);
    Reads {
        root: model.root,
        charged: if expected < NOTABLE { (expected / NOTABLE).max(LEAST) } else { 1.0 },
        trusts_cache: is_on_keys && is_known() && model.sources.prober.may_look(),
    }
}

/// Scales the joins of partitions so that they add up to their parent, and tells `on_child` of each.
/// PostgreSQL's own figures, from each partition's statistics, say how the rows are spread.
pub fn share_among_children(root: Root<'_>, join: Rel<'_>, rows: f64, on_child: &impl Fn(Rel<'_>)) {
    let children = join.child_joins();
    let unit = rows / children.iter().map(|child| child.rows()).sum::<f64>();
    for child in children {
        // Its paths were costed for PostgreSQL's rows.
        let (added, costs) = ((rows::clamp(child.rows() * unit) - child.rows()).max(0.0), costs::settings());
        rows::charge(child, added * (costs.cpu_tuple_cost + costs.cpu_operator_cost));
        rows::resize(root, child, child.rows() * unit);
        on_child(child);
        share_among_children(root, child, child.rows(), on_child);
    }
}

/// The share of a hash table's rows that the cost model is to charge a probe for.
///
/// It halves this figure, as if a probe stopped at its match, but a probe visits every match.
/// Past the first few, each is a cache miss, which makes a hash join's output about half again as
/// slow as that of a merge join or a memoized nested loop.
fn bucket_share(hashed_rows: f64, selectivity: f64) -> f64 {
    const CACHED_MATCHES: f64 = 8.0;
    const COMPARISONS_PER_MISS: f64 = 3.0;
    let matches = hashed_rows * selectivity;
    2.0 * (matches.max(0.5) + COMPARISONS_PER_MISS * (matches - CACHED_MATCHES).max(0.0)) / hashed_rows.max(1.0)
}
