//! Sizes LEFT, FULL, semi and anti joins. One key of the condition is given to the estimator; the
//! rest of it keeps PostgreSQL's selectivity.

use super::joins::Pair;
use super::{Planning, Set, covered};
use crate::pg::expression::{Clause, ColumnRef, Form};
use crate::pg::query::Rel;
use pgrx::pg_sys::JoinType;
use tkhist_core::bits::{Bits, ones};
use tkhist_core::estimate::{Optional, Port};
use tkhist_core::synopsis::NULL_CODE;

/// The key that a join is on, and the clauses that equate its columns.
pub struct Link {
    pub outer: Port,
    pub inner: Port,
    pub clauses: Vec<Clause>,
}

impl Planning {
    pub(super) fn size_outer_join(&mut self, pair: &Pair<'_>) -> Option<f64> {
        let kind = pair.special.kind();
        let (outer, inner) =
            if pair.special.has_inner(pair.inner) { (pair.outer, pair.inner) } else { (pair.inner, pair.outer) };
        let (outer_set, inner_set) = (self.set_of(outer), self.set_of(inner));
        let clauses = (pair.clauses)().into_iter().filter(|clause| !clause.is_gate());
        let (filters, condition): (Vec<_>, Vec<_>) =
            clauses.partition(|clause| kind != JoinType::JOIN_SEMI && clause.is_after_join(pair.join.relids()));
        let link = self.link(&condition, outer_set, inner_set)?;
        // The estimator joins a row's optional parts to it first, which only a LEFT join allows.
        let is_optional =
            |set: Set, port: Port| self.estimator.optional_relations(covered(set)) & 1 << port.relation != 0;
        if is_optional(inner_set, link.inner) || kind != JoinType::JOIN_LEFT && is_optional(outer_set, link.outer) {
            return None;
        }
        let domain = self.shelf.domain(self.covered[link.outer.relation].state, link.outer.key).ok()?;

        let others = condition.iter().filter(|clause| !link.clauses.contains(clause));
        let (on_outer, on_both): (Vec<Clause>, Vec<Clause>) =
            others.partition(|clause| clause.is_within(outer.relids()));
        let (null_tests, filters): (Vec<_>, Vec<_>) = filters
            .into_iter()
            .partition(|&clause| kind == JoinType::JOIN_LEFT && self.null_share(clause, inner_set).is_some());
        let [on_outer, on_both, filters] = [on_outer, on_both, filters].map(|clauses| {
            self.root.join_selectivity(&clauses.into_iter().map(Clause::expression).collect::<Vec<_>>(), outer, inner)
        });
        let base = match kind {
            JoinType::JOIN_SEMI => Optional::SEMI,
            JoinType::JOIN_ANTI => Optional::ANTI,
            _ => Optional::LEFT,
        };
        let null_share: f64 = null_tests.iter().filter_map(|&clause| self.null_share(clause, inner_set)).product();
        let (inner_tree, thinning) = self.tree_and_rest(inner, link.inner);
        // An outer row that fails its own part of the condition has no match, whatever its key.
        let optional = Optional {
            per_match: base.per_match * on_outer * null_share,
            if_any: base.if_any * on_outer + base.if_none * (1.0 - on_outer),
            if_none: base.if_none,
            thinning: thinning * on_both,
        };

        let mut unmatched_inner = 0.0;
        if kind == JoinType::JOIN_FULL {
            let (outer_tree, rest) = self.tree_and_rest(outer, link.outer);
            let reversed = Optional { thinning: rest * on_both * on_outer, ..Optional::ANTI };
            unmatched_inner = thinning
                * self.estimator.rows_if_attached(
                    covered(inner_tree | outer_tree),
                    domain,
                    link.inner,
                    link.outer,
                    reversed,
                );
        }
        let outer_residual = self.exact_rows(outer) / self.model(outer_set);
        if !self.keys.attached.contains(&pair.special) {
            self.keys.attached.push(pair.special);
            self.estimator.attach(domain, link.outer, link.inner, optional);
            self.modelled.retain(|set, _| set & 1 << link.inner.relation == 0 || set & !covered(inner_set) == 0);
        }
        // Formed another way before, the join may hang from a relation that is not here.
        let set = outer_set | inner_tree;
        (self.estimator.connected(covered(set), link.inner.relation) & covered(outer_set) != 0).then_some(())?;
        Some((self.model(set) * outer_residual + unmatched_inner) * filters)
    }

    /// The relations of `rel` that known keys connect to the port, and what all else in `rel`
    /// multiplies their rows by.
    fn tree_and_rest(&mut self, rel: Rel, port: Port) -> (Set, f64) {
        let tree = self.estimator.connected(covered(self.set_of(rel)), port.relation).into();
        (tree, self.exact_rows(rel) / self.model(tree))
    }

    /// The key with the most columns that these clauses equate between the two sets.
    pub(super) fn link(&self, clauses: &[Clause], outer: Set, inner: Set) -> Option<Link> {
        let equated: Vec<_> = clauses.iter().filter_map(|&clause| Some((clause, clause.equated_columns()?))).collect();
        let ports = |set: Set| {
            ones(covered(set)).flat_map(|relation| {
                let keys = self.covered[relation].binding.keys.iter().enumerate();
                keys.filter_map(move |(key, columns)| Some((Port { relation, key }, columns.as_deref()?)))
            })
        };
        let domain = |port: Port| self.covered[port.relation].state.domain_address(port.key);
        let column = |port: Port, number: i16| ColumnRef { relation: self.covered[port.relation].rel.index(), number };
        let is_same = |a: ColumnRef, b: ColumnRef| {
            a == b || self.keys.equality_of(a).is_some_and(|equality| equality.columns.contains(&b))
        };
        let is_fixed = |column: ColumnRef| self.keys.equality_of(column).is_some_and(|equality| equality.has_constant);
        let link = |(outer, outer_columns): (Port, &[i16]), (inner, inner_columns): (Port, &[i16])| {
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
        let pairs =
            ports(outer).flat_map(|a| ports(inner).map(move |b| (a, b))).filter(|(a, b)| domain(a.0) == domain(b.0));
        pairs.filter_map(|(a, b)| link(a, b)).min_by_key(|link| std::cmp::Reverse(link.clauses.len()))
    }

    /// For `column IS NULL` on the inner side, the share of its own rows that pass.
    fn null_share(&self, clause: Clause, inner: Set) -> Option<f64> {
        let Form::NullTest { operand, is_null: true } = clause.expression().form() else { return None };
        let column = operand.column()?;
        let own = &self.covered[self.number_of(column.relation).filter(|number| inner & 1 << number != 0)?];
        let table = own.state.table();
        let column = &table.columns[own.binding.column(column.number)?];
        Some(column.share(table.arrays, &Bits::from_range(column.codes(), NULL_CODE..NULL_CODE + 1)))
    }
}
