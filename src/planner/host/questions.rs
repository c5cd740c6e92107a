//! The server's answer to each of the estimator's questions.

use super::Server;
use super::filters::{self, Target};
use super::probes::steps::{Kind, Step};
use crate::pg::data::cells::{KeyFamily, KeyType};
use crate::pg::plan::notes::Note;
use tkhist_core::bits::ones;
use tkhist_core::key;
use tkhist_estimate::host::{Labels, Positions, Probed, ProbedKeys, Questions, Reading, ScanOrder, Test};
use tkhist_estimate::query::{Expression, ExpressionId, Finish, JoinKind, Query, Set};
use tkhist_estimate::{Belief, Reason};

impl<'p> Server<'p> {
    fn target(&self, relation: usize) -> Target<'_, 'p> {
        let table = self.opened(relation);
        Target { server: self, sources: &self.sources, rel: table.rel, state: table.state, binding: &table.binding }
    }
}

impl Questions for Server<'_> {
    fn query(&self) -> Query {
        self.credit(1, self.translate())
    }

    fn finish(&self) -> Finish {
        self.translate_finish()
    }

    fn output(&self, column: i16) -> Option<Expression> {
        self.translate_output(column)
    }

    fn clause(&self, equality: usize, [left, right]: [Set; 2]) -> Option<Expression> {
        let (last, mut rels) = (ones(right).last()?, self.rels_of(left | right));
        rels.retain(|&rel| rel != self.rels[last]);
        let clauses = self.root.implied_clauses_from(&rels, self.rels[last]);
        Some(self.condition(
            clauses.into_iter().find(|clause| clause.equality() == Some(self.equalities[equality].id))?.expression(),
        ))
    }

    fn key_family(&self, expression: ExpressionId) -> Option<u64> {
        let expression = self.expression(expression);
        Some(match KeyType::of_built_in(expression.type_id(), expression.collation())?.family {
            KeyFamily::Hashed(family, collation) => key::combine(family.to_u32().into(), collation.to_u32().into()),
            KeyFamily::Number => 0,
            KeyFamily::Time => 1,
            KeyFamily::Instant => 2,
            KeyFamily::Text => 3,
        })
    }

    fn selectivity(&self, conditions: &[ExpressionId]) -> f64 {
        self.root.filter_selectivity(&self.expressions(conditions))
    }

    fn join_selectivity(&self, conditions: &[ExpressionId], sides: [Set; 2], is_semi: bool, is_unaided: bool) -> f64 {
        let [outer, inner] = sides.map(|side| self.rels_of(side));
        let before = self.sources.limits.is_unaided.replace(is_unaided);
        let selectivity = self.root.join_selectivity(&self.expressions(conditions), [&outer, &inner], is_semi);
        self.sources.limits.is_unaided.set(before);
        selectivity
    }

    fn groups(&self, expressions: &[ExpressionId], rows: f64) -> f64 {
        self.root.groups(&self.expressions(expressions), rows)
    }

    fn distinct(&self, expression: ExpressionId) -> Option<f64> {
        self.root.statistics(self.expression(expression)).distinct
    }

    fn fresher_shares(&self, relation: usize, number: i16) -> Option<[f64; 2]> {
        let (table, root) = (self.opened(relation), self.root);
        let (origin, entry) = (table.state.origin(), root.entry(table.rel));
        // Autovacuum does not analyze a parent.
        if entry.has_children || number < 0 {
            return None;
        }
        let (statistics, built) =
            (root.statistics(root.column(table.rel, number)), origin.parts[origin.part_index(entry.table)?].horizon);
        (origin.tracked_share > 0.0 || statistics.writer.is_some_and(built.newer()))
            .then_some([statistics.largest_share, statistics.unlisted_share])
    }

    fn test(&self, relation: usize, condition: ExpressionId) -> Result<Test, Reason> {
        self.target(relation).test(self.expression(condition))
    }

    fn labels(&self, relation: usize, expression: ExpressionId) -> Option<Labels> {
        self.target(relation).labels(self.expression(expression))
    }

    fn passes_nulls(&self, condition: ExpressionId, nulled: Set) -> Option<bool> {
        let condition = self.expression(condition);
        let is_all_null = self.set_of_indexes(condition.relations(self.root)) & !nulled == 0;
        if self.set_of_indexes(condition.strict_relations()) & nulled != 0 {
            return Some(false);
        }
        is_all_null.then(|| filters::passes_nulls(&self.sources, condition))?
    }

    fn stake(&self) -> f64 {
        self.sources.stake.work()
    }

    fn probe_count(
        &self,
        relation: usize,
        conditions: &[ExpressionId],
        reading: Reading,
        rows: Belief,
    ) -> Option<Probed> {
        let (table, prober, conditions) = (self.opened(relation), &self.sources.prober, self.expressions(conditions));
        self.sources.stake.allow(table.rel, rows.high());
        let sample = match reading {
            Reading::NewPages => prober.count_new_pages(table.rel, &conditions, &table.new_pages()?),
            _ if !table.describes_all() => None,
            Reading::Index => prober.count_by_index(table.rel, &conditions, rows),
            Reading::Pages => prober.count_by_pages(table.rel, &conditions, rows),
        };
        self.credit(1 << relation, sample).map(|sample| Probed { rows: sample.rows, has_rows: sample.has_rows() })
    }

    fn probe_keys(&self, relation: usize, expressions: &[ExpressionId]) -> Option<ProbedKeys> {
        self.credit(1 << relation, self.sources.prober.keys(*self.rels.get(relation)?, &self.expressions(expressions)))
    }

    fn probe_join(&self, relations: &[usize], kind: JoinKind, expected: f64, needs_every_key: bool) -> Option<Belief> {
        let (prober, rels): (_, Vec<_>) =
            (&self.sources.prober, relations.iter().map(|&number| self.rels[number]).collect());
        prober.is_possible().then(|| {
            let mut first = Step::new(self.root, &rels[..1], rels[1])?;
            match kind {
                JoinKind::Inner if first.kind == Kind::Semi => first.kind = Kind::Inner,
                JoinKind::Inner if first.kind != Kind::Inner => return None,
                _ => {}
            }
            let extend = |sample, next: usize| {
                prober.extend(
                    &sample,
                    &Step::new(self.root, &rels[..next], rels[next]).filter(|step| step.kind == Kind::Inner)?,
                )
            };
            let sample = prober
                .join(&first, expected, needs_every_key)
                .and_then(|sample| (2..rels.len()).try_fold(sample, extend));
            Some(prober.keep_join(self.credit(relations.iter().fold(0, |set, number| set | 1 << number), sample)?))
        })?
    }

    fn probe_repeats(&self, relation: usize, expressions: &[ExpressionId]) -> Option<f64> {
        self.sources.prober.groups_per_row(self.rels[relation], &self.expressions(expressions))
    }

    fn probed_positions(&self, relation: usize, order: Option<ScanOrder>) -> Option<Positions> {
        self.sources
            .prober
            .positions(self.rels[relation], order.map(|order| (self.expression(order.expression), order)))
    }

    fn rely_on_probe(&self) {
        self.root.add_note(Note::RestsOnProbe);
    }
}
