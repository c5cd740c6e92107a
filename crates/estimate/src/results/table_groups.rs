//! The groups that expressions of one table form among the rows of a level's join.

use crate::query::{Expression, Set};
use crate::{Belief, Level};
use std::rc::Rc;
use tkhist_core::bits::ones;
use tkhist_core::estimate::groups::{self, Drawn, ENOUGH_ROWS, Label};
use tkhist_core::estimate::{Filter, Selection};

/// The rows that pass a filter may crowd on this many times fewer keys of a slot than chance would have it.
const CROWDING: f64 = 3.0;
/// What the sample tells apart is known to within this factor.
const SAMPLE_FACTOR: f64 = 2.0;

impl Level<'_> {
    pub(crate) fn distinct_of_table(
        &mut self,
        relation: usize,
        expressions: &[Expression],
        rows: f64,
    ) -> Option<Belief> {
        let table = self.table(relation)?;
        let [only] = expressions else { return self.of_columns(relation, expressions, rows) };
        let Some(key) = only.column().and_then(|column| table.plain().key_on(column.number)) else {
            return self.of_columns(relation, expressions, rows);
        };
        if self.scans.len() == 1 && table.is_identified_by(key) {
            return Some(Belief::exactly(rows));
        } else if table.is_blind {
            return None;
        }
        let keys = self.distribution(self.query.everything(), only)?.count().min(rows);
        let is_whole = self.scans.len() == 1 && !table.is_filtered();
        Some(Belief::between(
            if is_whole { keys } else { keys / CROWDING },
            keys,
            keys + table.parts.changed.min(rows * table.parts.changed_share()),
        ))
    }

    /// The combinations of the expressions in a whole table, if its sample tells them all apart.
    pub(crate) fn distinct_in_table(&self, relation: usize, expressions: &[Expression]) -> Option<f64> {
        let (table, (labels, others)) = (self.table(relation)?, self.labels(relation, expressions));
        let drawn =
            others.is_empty().then(|| Selection::new(table.synopsis, &Filter::EVERYTHING, 1.0).draw(ENOUGH_ROWS))??;
        Some(groups::of_sample(table.synopsis, &labels, &drawn, table.synopsis.rows)?.best + table.parts.changed)
    }

    pub(crate) fn changed_rows(&self, set: Set) -> f64 {
        ones(set).filter_map(|relation| self.table(relation)).map(|table| table.parts.changed).sum()
    }

    /// The labels of the expressions whose values the sample tells apart, and the other expressions.
    pub(crate) fn labels(&self, relation: usize, expressions: &[Expression]) -> (Vec<Label>, Vec<Expression>) {
        let label = |expression: &Expression| {
            let table = self.table(relation).filter(|table| !table.is_blind)?;
            if let Some(column) = expression.column() {
                return Label::exact(
                    table.synopsis,
                    table.plain().column(column.number),
                    table.plain().key_on(column.number),
                );
            }
            let labels = self.host.labels(relation, expression.id)?;
            let is_telling = Label::merges_entries(&labels.keys)
                || Label::exact(table.synopsis, Some(labels.column), None).is_some();
            is_telling.then(|| Label::Computed(labels.column, labels.keys.iter().map(|key| key.unwrap_or(0)).collect()))
        };
        let (mut labels, mut others) = (Vec::new(), Vec::new());
        expressions
            .iter()
            .for_each(|one| label(one).map_or_else(|| others.push(one.clone()), |label| labels.push(label)));
        (labels, others)
    }

    /// Labels that tell most values of the columns among the expressions apart.
    pub(crate) fn coarse_labels(&self, relation: usize, expressions: &[Expression]) -> Vec<Label> {
        let Some(table) = self.table(relation).filter(|table| !table.is_blind) else { return Vec::new() };
        let numbers = expressions.iter().filter_map(|expression| Some(expression.column()?.number));
        numbers.flat_map(|number| Label::coarse(table.plain().column(number), table.plain().key_on(number))).collect()
    }

    pub(crate) fn of_labels(&mut self, relation: usize, labels: &[Label], rows: f64) -> Option<Belief> {
        groups::of_sample(self.table(relation)?.synopsis, labels, &*self.drawn(relation)?, rows)
    }

    /// Some of a table's sampled rows that are in the level's join.
    fn drawn(&mut self, relation: usize) -> Option<Rc<Drawn>> {
        if let Some((_, known)) = self.results.drawn.iter().find(|(known, _)| *known == relation) {
            return known.clone();
        }
        let keyed = self.size(self.query.everything()).keyed | 1 << relation;
        let drawn = self.jtkh.draw(keyed, relation, ENOUGH_ROWS).map(Rc::new);
        self.results.drawn.push((relation, drawn.clone()));
        drawn
    }

    fn of_columns(&mut self, relation: usize, expressions: &[Expression], rows: f64) -> Option<Belief> {
        let (table, (mut labels, others)) = (self.table(relation)?, self.labels(relation, expressions));
        let (now, changed) = (table.parts.now, table.parts.changed);
        let known = if labels.is_empty() { Belief::ONE } else { self.of_labels(relation, &labels, rows)? };
        if others.is_empty() {
            return Some(known.or_more(changed.min(rows * table.parts.changed_share())));
        }

        // PostgreSQL knows how many values the whole table has, but not how few of its rows take part.
        let in_table: Vec<f64> = others.iter().map(|one| self.host.distinct(one.id)).collect::<Option<_>>()?;
        let taking_part = self.rows_taking_part(relation, rows, &[]);
        let thinned = |all: f64| groups::among_some(all.min(now), now, taking_part);
        let (least, most) = (thinned(in_table.iter().copied().fold(1.0, f64::max)), thinned(in_table.iter().product()));
        let mut high = (known.high() * most).min(taking_part);

        // Values that the sample cannot tell apart only add groups, and each group that it does tell
        // apart stands for only so many.
        let coarse = self.coarse_labels(relation, &others);
        let columns: Option<Vec<usize>> = others.iter().map(|one| table.plain().column(one.column()?.number)).collect();
        let columns = columns.filter(|_| !coarse.is_empty());
        let in_runs = columns.as_ref().map_or(taking_part, |columns| self.rows_taking_part(relation, rows, columns));
        let is_open = expressions.len() > 1 && high > SAMPLE_FACTOR * known.low().max(least);
        let is_telling = !coarse.is_empty() && (is_open || high > SAMPLE_FACTOR * in_runs);
        labels.extend(coarse);
        let (mut low, mut best) = (known.low().max(least), known.best * most);
        if let Some(seen) = is_telling.then(|| self.of_labels(relation, &labels, rows)).flatten() {
            (low, high) = (low.max(seen.best), high.min(SAMPLE_FACTOR * seen.best + in_runs));
            if let Some(columns) = columns {
                let per_code = columns
                    .iter()
                    .zip(&in_table)
                    .map(|(&column, all)| (all / table.synopsis.columns[column].codes() as f64).max(1.0));
                let most_seen = SAMPLE_FACTOR * seen.best * per_code.product::<f64>() + changed;
                high = high.min(most_seen.max(least));
                best = best.min((most_seen * low.min(high)).sqrt());
            }
        }
        Some(Belief::between(low.min(high), best.clamp(low.min(high), high), high))
    }

    /// How many of a table's rows are in the join at least once. With `columns`, only those count
    /// that have a run in one of them.
    fn rows_taking_part(&mut self, relation: usize, rows: f64, columns: &[usize]) -> f64 {
        let matched = self.jtkh.most_matched(relation) + self.changed_rows(self.query.everything());
        let most = self.scan(relation).rows.min(rows).min(matched);
        let is_all = columns.is_empty() && self.scans.len() == 1;
        let seen = self.table(relation).filter(|table| !is_all && !table.is_blind).and_then(|table| {
            let seen = groups::taking_part(table.synopsis, &*self.drawn(relation)?, rows, table.parts.growth, columns)?;
            Some(seen + table.parts.changed_share() * most)
        });
        seen.map_or(most, |seen| most.min(seen)).max(1.0)
    }
}
