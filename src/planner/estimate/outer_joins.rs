//! Sizes LEFT, FULL, semi and anti joins. One key of the condition is given to the estimator; the
//! rest of it only thins out the matches.

use super::joins::Pair;
use super::null_rows::Sides;
use crate::pg::optimizer::expression::{Clause, ColumnRef, Expression};
use crate::pg::optimizer::query::{Rel, SpecialJoin};
use crate::planner::{Planning, Set, covered};
use pgrx::pg_sys::JoinType;
use tkhist_core::bits::ones;
use tkhist_core::estimate::{JoinKey, Optional};
use tkhist_core::synopsis::Domain;

/// The key that a join is on, and the clauses that equate its columns.
pub struct Link {
    pub outer: JoinKey,
    pub inner: JoinKey,
    pub clauses: Vec<Clause>,
}

/// A join that the estimator knows.
pub struct Attached {
    join: SpecialJoin,
    /// The filters on its result that the estimator applies too.
    absorbed: Vec<Clause>,
    pub inner: Set,
    /// The share of its rows that have NULLs for the inner side; 0 if no filter will ask.
    pub unmatched: f64,
}

/// What the clauses beside the key let pass.
struct Beside {
    /// Of the outer rows, by the clauses on them alone.
    outer_rows: f64,
    /// Of the matches, by the same clauses.
    outer_matches: f64,
    /// Of the matches, by the other clauses.
    both: f64,
}

impl Planning {
    pub fn size_outer_join(&mut self, pair: &Pair<'_>) -> Option<f64> {
        let kind = pair.special.kind();
        let (outer, inner) =
            if pair.special.has_inner(pair.inner) { (pair.outer, pair.inner) } else { (pair.inner, pair.outer) };
        let sides = Sides { outer, inner };
        let (outer_set, inner_set) = (self.set_of(outer), self.set_of(inner));
        let clauses = (pair.clauses)().into_iter().filter(|clause| !clause.is_gate());
        let (mut filters, condition): (Vec<_>, Vec<_>) =
            clauses.partition(|clause| kind != JoinType::JOIN_SEMI && clause.is_after_join(pair.join.relids()));
        let Some(link) = self.link(&condition, outer_set, inner_set) else {
            return (kind == JoinType::JOIN_LEFT).then(|| self.size_on_constant_key(sides, &condition, &filters))?;
        };
        // The estimator joins a row's optional parts to it first, which only a LEFT join allows.
        let is_optional =
            |set: Set, join_key: JoinKey| self.estimator.optional_relations(covered(set)) & 1 << join_key.relation != 0;
        if is_optional(inner_set, link.inner) || kind != JoinType::JOIN_LEFT && is_optional(outer_set, link.outer) {
            return None;
        }
        let domain = self.in_use.domain(self.covered[link.outer.relation].state, link.outer.key).ok()?;
        let outer_residual = self.exact_rows(outer) / self.model(outer_set);
        let (inner_tree, _) = self.tree_and_rest(inner, link.inner);

        // A FULL join has one pair of sides, so it is sized only once.
        let mut unmatched_inner = 0.0;
        if !self.keys.attached.iter().any(|attached| attached.join == pair.special) {
            self.fix_attached_keys(domain, &link);
            let beside = self.beside_key(sides, domain, &link, &condition);
            if kind == JoinType::JOIN_FULL {
                unmatched_inner = self.unmatched_inner_rows(sides, domain, &link, &beside)
                    * self.share_after_join(sides, &filters, outer_set);
            }
            self.attach(pair.special, sides, domain, &link, &beside, &filters);
        }
        // Formed another way before, the join may hang from a relation that is not here.
        let set = outer_set | inner_tree;
        (self.estimator.connected(covered(set), link.inner.relation) & covered(outer_set) != 0).then_some(())?;
        filters.retain(|filter| !self.keys.attached.iter().any(|attached| attached.absorbed.contains(filter)));
        Some(self.model(set) * outer_residual * self.share_after_join(sides, &filters, 0) + unmatched_inner)
    }

    /// With a constant for the key, both sides are filtered to it and all their rows match.
    /// PostgreSQL 15 would still apply the selectivity of a foreign key.
    fn size_on_constant_key(&self, sides: Sides, condition: &[Clause], filters: &[Clause]) -> Option<f64> {
        let is_redundant = |clause: &Clause| {
            clause.equated_columns().is_some_and(|columns| columns.into_iter().all(|column| self.keys.is_fixed(column)))
        };
        condition.iter().any(is_redundant).then(|| {
            let others = expressions(condition.iter().copied().filter(|clause| !is_redundant(clause)));
            let matches = sides.inner.rows() * self.root.join_selectivity(&others, sides.outer, sides.inner);
            sides.outer.rows() * matches.max(1.0) * self.share_after_join(sides, filters, 0)
        })
    }

    fn attach(
        &mut self,
        join: SpecialJoin,
        sides: Sides,
        domain: Domain<'static>,
        link: &Link,
        beside: &Beside,
        filters: &[Clause],
    ) {
        let (kind, inner) = (join.kind(), self.set_of(sides.inner));
        let base = match kind {
            JoinType::JOIN_SEMI => Optional::SEMI,
            JoinType::JOIN_ANTI => Optional::ANTI,
            _ => Optional::LEFT,
        };
        // The estimator can then tell which keys such filters leave, as for an anti join.
        let is_absorbed =
            |filter: &Clause| kind == JoinType::JOIN_LEFT && self.read_by(filter.expression()) & !inner == 0;
        let absorbed: Vec<Clause> = filters.iter().copied().filter(is_absorbed).collect();
        let [if_matched, if_unmatched] = [0, inner].map(|nulled| self.share_after_join(sides, &absorbed, nulled));
        let (inner_tree, rest) = self.tree_and_rest(sides.inner, link.inner);
        let if_none = base.if_none * if_unmatched;
        // An outer row that fails its own part of the condition has no match, whatever its key.
        let optional = Optional {
            per_match: base.per_match * beside.outer_matches * if_matched,
            if_any: base.if_any * beside.outer_rows + if_none * (1.0 - beside.outer_rows),
            if_none,
            thinning: rest * beside.both,
        };

        let on_inner = sides.inner.other_join_clauses();
        let is_filtered_later = on_inner.iter().any(|clause| clause.is_filter() && !absorbed.contains(clause));
        let set = self.set_of(sides.outer) | inner_tree;
        let unmatched_rows = (base.per_match > 0.0 && is_filtered_later).then(|| {
            let unmatched = Optional { per_match: 0.0, ..optional };
            self.estimator.rows_if_attached(covered(set), domain, link.outer, link.inner, unmatched)
        });
        self.estimator.attach(domain, link.outer, link.inner, optional);
        self.modelled.retain(|set, _| set & 1 << link.inner.relation == 0 || set & !covered(inner) == 0);
        let unmatched = unmatched_rows.map_or(0.0, |rows| (rows / self.model(set)).min(1.0));
        self.keys.attached.push(Attached { join, absorbed, inner, unmatched });
    }

    /// Only the keys that agree with a constant part can match. An inner join on the same key has
    /// declared that already, and the estimator then passes this class over.
    fn fix_attached_keys(&mut self, domain: Domain<'static>, link: &Link) {
        if let Some(filter) = self.fixed_part(link.outer) {
            let class = self.estimator.add_class(domain, &[link.outer], 0);
            self.estimator.fix_keys(class, link.outer, &filter);
        }
    }

    fn beside_key(&mut self, sides: Sides, domain: Domain<'static>, link: &Link, condition: &[Clause]) -> Beside {
        let others = condition.iter().copied().filter(|clause| !link.clauses.contains(clause));
        let (on_outer, on_both): (Vec<_>, Vec<_>) = others.partition(|clause| clause.is_within(sides.outer.relids()));
        let (on_key_table, elsewhere): (Vec<_>, Vec<_>) =
            expressions(on_outer).into_iter().partition(|&clause| self.read_by(clause) == 1 << link.outer.relation);
        let root = self.root;
        let host = |clauses: &[Expression]| root.join_selectivity(clauses, sides.outer, sides.inner);
        let [rows, matches] =
            self.passing_shares(domain, link, &on_key_table).unwrap_or_else(|| [host(&on_key_table); 2]);
        let elsewhere = host(&elsewhere);
        Beside { outer_rows: rows * elsewhere, outer_matches: matches * elsewhere, both: host(&expressions(on_both)) }
    }

    /// The shares of the outer table's rows, and of their matches, that pass conditions on it.
    fn passing_shares(&mut self, domain: Domain<'static>, link: &Link, conditions: &[Expression]) -> Option<[f64; 2]> {
        conditions.first()?;
        let passing = self.narrowed(link.outer.relation, conditions)?;
        let rows = passing.rows() / self.estimator.selection(link.outer.relation).rows();
        // This relation is in no set: it serves only to be compared with the whole.
        let narrowed = JoinKey { relation: self.estimator.add_relation(passing)?, ..link.outer };
        let [own, whole] =
            [narrowed, link.outer].map(|join_key| self.estimator.pair_selectivity(domain, [join_key, link.inner]));
        (whole > 0.0).then(|| [rows.min(1.0), (rows * own / whole).min(1.0)])
    }

    fn unmatched_inner_rows(&mut self, sides: Sides, domain: Domain<'static>, link: &Link, beside: &Beside) -> f64 {
        let (inner_tree, inner_rest) = self.tree_and_rest(sides.inner, link.inner);
        let (outer_tree, outer_rest) = self.tree_and_rest(sides.outer, link.outer);
        let reversed = Optional { thinning: outer_rest * beside.both * beside.outer_matches, ..Optional::ANTI };
        let set = covered(inner_tree | outer_tree);
        inner_rest * self.estimator.rows_if_attached(set, domain, link.inner, link.outer, reversed)
    }

    /// The relations of `rel` that known keys connect to the join key, and what all else in `rel`
    /// multiplies their rows by.
    fn tree_and_rest(&mut self, rel: Rel, join_key: JoinKey) -> (Set, f64) {
        let tree = self.estimator.connected(covered(self.set_of(rel)), join_key.relation).into();
        (tree, self.exact_rows(rel) / self.model(tree))
    }

    /// The key with the most columns that these clauses equate between the two sets.
    pub fn link(&self, clauses: &[Clause], outer: Set, inner: Set) -> Option<Link> {
        let equated: Vec<_> = clauses.iter().filter_map(|&clause| Some((clause, clause.equated_columns()?))).collect();
        let join_keys = |set: Set| {
            ones(covered(set)).flat_map(|relation| {
                let keys = self.covered[relation].binding.keys.iter().enumerate();
                keys.filter_map(move |(key, columns)| Some((JoinKey { relation, key }, columns.as_deref()?)))
            })
        };
        let domain = |join_key: JoinKey| self.covered[join_key.relation].state.domain_address(join_key.key);
        let column = |join_key: JoinKey, number: i16| ColumnRef {
            relation: self.covered[join_key.relation].rel.index(),
            number,
        };
        let is_same = |a: ColumnRef, b: ColumnRef| {
            a == b || self.keys.equality_of(a).is_some_and(|equality| equality.columns.contains(&b))
        };
        let is_fixed = |column: ColumnRef| self.keys.is_fixed(column);
        let link = |(outer, outer_columns): (JoinKey, &[i16]), (inner, inner_columns): (JoinKey, &[i16])| {
            let mut clauses = Vec::new();
            for (&a, &b) in outer_columns.iter().zip(inner_columns) {
                let (a, b) = (column(outer, a), column(inner, b));
                let equates = |[left, right]: [ColumnRef; 2]| {
                    is_same(left, a) && is_same(right, b) || is_same(left, b) && is_same(right, a)
                };
                let found = equated.iter().filter(|(_, columns)| equates(*columns)).map(|&(clause, _)| clause);
                let before = clauses.len();
                clauses.extend(found);
                (clauses.len() > before || is_fixed(a) && is_fixed(b)).then_some(())?;
            }
            let is_free = outer_columns.iter().any(|&number| !is_fixed(column(outer, number)));
            (is_free && !clauses.is_empty()).then_some(Link { outer, inner, clauses })
        };
        let pairs = join_keys(outer)
            .flat_map(|a| join_keys(inner).map(move |b| (a, b)))
            .filter(|(a, b)| domain(a.0) == domain(b.0));
        pairs.filter_map(|(a, b)| link(a, b)).min_by_key(|link| std::cmp::Reverse(link.clauses.len()))
    }
}

fn expressions(clauses: impl IntoIterator<Item = Clause>) -> Vec<Expression> {
    clauses.into_iter().map(Clause::expression).collect()
}
