//! Translates a level into the estimator's plain `Query`.

mod computed;
mod expressions;
mod results;
pub mod tables;

use super::host::Server;
use super::levels::{self, Scope};
use crate::pg::optimizer::clause::Clause;
use crate::pg::optimizer::query::Rel;
use crate::pg::optimizer::subquery::Input;
use crate::settings;
use pgrx::pg_sys::JoinType;
use tkhist_estimate::Reason;
use tkhist_estimate::query::{Condition, Equality, JoinKind, Kind, Query, Relation, SpecialJoin};

impl<'p> Server<'p> {
    pub fn translate(&self) -> Query {
        let mut query = Query {
            relations: self
                .rels
                .iter()
                .enumerate()
                .map(|(number, &rel)| self.translate_relation(number, rel))
                .collect(),
            equalities: Vec::new(),
            conditions: Vec::new(),
            special_joins: Vec::new(),
            djpcd: settings::DJPCD.get(),
        };
        if self.rels.is_empty() {
            let operands = self.root.set_operands().into_iter().map(|operand| levels::id(Scope::of(operand)));
            let rows = self.root.final_rows().unwrap_or(1.0);
            query.relations.push(Relation {
                kind: Kind::Union(operands.collect()),
                filters: Vec::new(),
                tuples: rows,
                stock_rows: rows,
            });
        } else if self.rels.len() > 1 {
            let members =
                |all: &[_]| all.iter().map(|&member| self.operand(member)).filter(|member| member.reads != 0).collect();
            let equalities = self.equalities.iter();
            query.equalities = equalities
                .map(|one| Equality { members: members(&one.members), has_constant: one.has_constant })
                .collect();
            query.special_joins = self.special_joins();
            query.conditions = self.conditions(&query.special_joins);
        }
        query
    }

    fn translate_relation(&self, number: usize, rel: Rel<'p>) -> Relation {
        let (mut filters, root) = (Vec::new(), self.root);
        let kind = match (&self.tables[number], root.input(rel)) {
            _ if rel.is_empty() => Kind::Other(Reason::NothingToAdd),
            (Ok(table), _) => {
                let resolved = self.sources.prober.resolve(rel, &rel.filters());
                filters = resolved.iter().map(|&filter| self.condition(filter)).collect();
                Kind::Table(table.translate(root, resolved != rel.filters()))
            }
            (_, Input::Branches) => Kind::Union(
                root.children(rel).into_iter().map(|branch| levels::id(Scope { root, only: Some(branch) })).collect(),
            ),
            (Err(reason), input) => {
                filters = rel.filters().into_iter().map(|filter| self.condition(filter)).collect();
                if let Input::Level(level) = input {
                    Kind::Subquery(levels::id(Scope::of(level)))
                } else {
                    Kind::Other(*reason)
                }
            }
        };
        Relation { kind, filters, tuples: rel.tuples(), stock_rows: rel.rows() }
    }

    fn special_joins(&self) -> Vec<SpecialJoin> {
        let joins = self.root.special_joins().map(|join| {
            let kind = match join.kind() {
                JoinType::JOIN_FULL => JoinKind::Full,
                JoinType::JOIN_SEMI => JoinKind::Semi,
                JoinType::JOIN_ANTI => JoinKind::Anti,
                _ => JoinKind::Left,
            };
            let [outer, inner] = join.needed_indexes().map(|indexes| self.set_of_indexes(indexes));
            SpecialJoin { kind, outer, inner }
        });
        joins.filter(|join| join.outer != 0 && join.inner != 0 && join.outer & join.inner == 0).collect()
    }

    fn conditions(&self, joins: &[SpecialJoin]) -> Vec<Condition> {
        let mut clauses: Vec<Clause> = Vec::new();
        for clause in self.rels.iter().flat_map(|rel| rel.other_join_clauses()).filter(|clause| !clause.is_gate()) {
            if !clauses.iter().any(|known| known.is_version_of(clause)) {
                clauses.push(clause);
            }
        }
        let translate = |clause: Clause<'p>| {
            // The versions of an outer join's own clause also name joins that they do not wait for.
            let awaited = self
                .root
                .special_joins()
                .filter(|join| clause.is_filter() && clause.required().any(|index| index == join.index()));
            let required =
                self.set_of_indexes(awaited.flat_map(|join| join.needed_indexes()).flatten().chain(clause.required()));
            let is_its = |join: &SpecialJoin| match join.kind {
                JoinKind::Semi => required & join.inner != 0 && required & join.outer != 0,
                _ => !clause.is_filter() && (join.outer | join.inner) & !required == 0,
            };
            Condition {
                expression: self.condition(clause.expression()),
                required,
                special_join: joins.iter().rposition(is_its),
            }
        };
        clauses.into_iter().map(translate).collect()
    }
}
