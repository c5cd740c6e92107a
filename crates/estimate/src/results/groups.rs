//! The distinct combinations of some expressions among the rows of a level's join.
//!
//! Expressions that follow from others are left out, and each relation answers for the rest of its own.
//! Different relations are taken to be independent, unless one refers to the other.

use super::STOCK_FACTOR;
use crate::query::{Column, Expression, Form, Kind, Set, ids};
use crate::{Belief, Level};
use tkhist_core::bits::ones;
use tkhist_core::estimate::groups::{self, Labelled};

/// With less at stake, counting groups would cost a notable part of the query.
const LEAST_STAKE: f64 = 10_000.0;
/// Only more groups than this on both sides can be far fewer together.
const FEW_GROUPS: f64 = 4.0;
/// Groups that seem to have fewer rows than this may be due to independence alone.
const SMALL_GROUP: f64 = 4.0;
/// Fewer groups are not worth a probe.
const MANY_GROUPS: f64 = 100.0;

/// A table and its expressions, or else `None` and all other expressions.
type Part = (Option<usize>, Vec<Expression>);

impl Level<'_> {
    /// The distinct values of one side of a semi join, which the planner may make unique.
    pub fn distinct_in(&mut self, set: Set, expression: &Expression) -> Option<f64> {
        let rows = self.rows(set);
        let table = self.table(expression.relation()?).filter(|table| !table.is_blind)?;
        table.plain().key_on(expression.column()?.number)?;
        // Each row that changed may have a key of its own.
        Some(self.distribution(set, expression)?.count() + table.parts.changed_share() * rows)
    }

    /// `None` for what PostgreSQL could only guess at.
    pub(crate) fn distinct_or_stock(&mut self, expressions: &[Expression], rows: f64) -> Option<f64> {
        let is_plain = |one: &Expression| {
            !matches!(one.form, Form::Computed | Form::Rank { .. } | Form::Neighbour { .. } | Form::Extreme(_))
        };
        if expressions.iter().all(|one| matches!(one.form, Form::Constant)) {
            return Some(1.0);
        } else if !expressions.iter().all(is_plain) {
            return None;
        } else if let [only] = expressions
            && let Some(column) = only.column().filter(|column| {
                matches!(self.query.relations[column.relation].kind, Kind::Subquery(_) | Kind::Union(_))
            })
        {
            return Some(self.distinct_in_level(column)?.min(rows));
        }
        let stock = |level: &Self| level.host.groups(&ids(expressions), rows);
        let counted = self.distinct(expressions, rows).map(|groups| groups.toward(stock(self)).best);
        counted.or_else(|| expressions.iter().all(|one| self.host.distinct(one.id).is_some()).then(|| stock(self)))
    }

    /// For a column of a subquery or a union.
    fn distinct_in_level(&self, column: Column) -> Option<f64> {
        let of_level = |level| {
            self.ask(level, |level| {
                Some((level.has_constant_output(column.number)?, level.result_distinct(column.number)?))
            })
        };
        let levels = self.query.relations[column.relation].kind.levels();
        let all: Vec<(bool, f64)> = levels.iter().copied().map(of_level).collect::<Option<_>>()?;
        // Constants tell the branches apart. Other values are mostly the same in all.
        Some(
            all.iter()
                .map(|&(_, distinct)| distinct)
                .fold(all.iter().filter(|(is_constant, _)| *is_constant).count() as f64, f64::max),
        )
    }

    /// `None` if no table knows more than PostgreSQL.
    pub(crate) fn distinct(&mut self, expressions: &[Expression], rows: f64) -> Option<Belief> {
        self.prepare_joins();
        if expressions.iter().all(|expression| self.has_one_value(expression)) {
            return Some(Belief::ONE);
        } else if self.is_empty() || rows < LEAST_STAKE && self.host.stake() < LEAST_STAKE {
            return None;
        }
        let mut parts: Vec<Part> = Vec::new();
        for expression in self.essential(expressions) {
            let table = expression.relation().filter(|&relation| self.table(relation).is_some());
            match parts.iter_mut().find(|(known, _)| *known == table) {
                Some((_, all)) => all.push(expression),
                None => parts.push((table, vec![expression])),
            }
        }
        let groups = self.of_parts(&parts, rows)?;
        let may_repeat = groups.best * SMALL_GROUP > rows
            && groups.best > MANY_GROUPS
            && parts.iter().flat_map(|(_, all)| all).count() > 1;
        Some(may_repeat.then(|| self.of_repeats(&parts, rows)).flatten().map_or(groups, |most| groups.at_most(most)))
    }

    fn of_parts(&mut self, parts: &[Part], rows: f64) -> Option<Belief> {
        let counted: Vec<_> = parts.iter().map(|(table, all)| self.distinct_of_table((*table)?, all, rows)).collect();
        counted.iter().flatten().next()?;
        let or_stock = |(counted, (_, all)): (Option<Belief>, &Part)| {
            counted.unwrap_or_else(|| Belief::within(self.host.groups(&ids(all), rows), STOCK_FACTOR))
        };
        let mut groups: Vec<Belief> = counted.into_iter().zip(parts).map(or_stock).collect();
        for (referring, referenced) in (0..parts.len()).flat_map(|a| (0..parts.len()).map(move |b| (a, b))) {
            let [a, b] = [referring, referenced].map(|part| groups[part].best);
            if referring != referenced
                && a.min(b) > FEW_GROUPS
                && let Some(each) = self.per_referenced_group([&parts[referring], &parts[referenced]])
            {
                groups[referring] = Belief::exactly(each.clamp((a / b).min(a), a));
            }
        }
        let all: Belief = groups.into_iter().product();
        Some(if parts.len() > 1 { all.map(|all| groups::occupied(all, rows)) } else { all.at_most(rows) })
    }

    fn per_referenced_group(&mut self, parts: [&Part; 2]) -> Option<f64> {
        let relations = [parts[0].0?, parts[1].0?];
        let class = self.joins.keys.between(relations.map(|relation| 1 << relation)).next()?;
        let (domain, keys) = (
            class.domain,
            [self.jtkh.key_in(class.number, relations[0])?, self.jtkh.key_in(class.number, relations[1])?],
        );
        if keys.map(|key| self.jtkh.top_k(key).is_unique) != [false, true] {
            return None;
        }
        let mut side = |i: usize| {
            let (table, (labels, others)) =
                (self.table(relations[i])?.synopsis, self.labels(relations[i], &parts[i].1));
            if !others.is_empty() || keys[i].key >= table.keys.len() {
                return None;
            }
            let keyed = self.size(self.query.everything()).keyed;
            Some(Labelled {
                table,
                key: keys[i].key,
                labels,
                contributions: self.jtkh.contributions(keyed, relations[i])?,
            })
        };
        let (referenced, referring) = (side(1)?, side(0)?);
        groups::per_referenced_group(referring, &referenced, domain.distinct())
    }

    /// Rows that are stored together often agree in many columns, which then form far fewer groups than
    /// chance would. This looks at the table that all grouped relations follow from. Its joined columns
    /// count too, so that the joins keep or drop rows that agree as one.
    fn of_repeats(&mut self, parts: &[Part], rows: f64) -> Option<f64> {
        let grouped = parts.iter().try_fold(0, |all, (table, _)| Some(all | 1 << (*table)?))?;
        let relation =
            ones(self.query.everything()).find(|&relation| grouped & !self.following(1 << relation, 0) == 0)?;
        let table = self.table(relation).filter(|table| !table.is_blind)?;
        let joined =
            self.query.equalities.iter().filter(|_| self.scans.len() > 1).flat_map(|equality| &equality.members);
        let expressions = parts.iter().flat_map(|(_, all)| all).chain(joined).filter(|one| one.reads == 1 << relation);
        let expressions: Vec<Expression> = expressions.cloned().collect();
        let is_unique =
            |one: &Expression| Some(table.synopsis.keys[table.plain().key_on(one.column()?.number)?].is_unique);
        if expressions.iter().any(|one| is_unique(one) == Some(true)) {
            return None;
        }
        let most = rows.min(self.scan(relation).rows) * self.host.probe_repeats(relation, &ids(&expressions))?;
        // The rows that the joins keep may repeat less than the others, which the sample would show.
        Some(most.max(self.of_labels(relation, &self.coarse_labels(relation, &expressions), rows)?.low()))
    }
}
