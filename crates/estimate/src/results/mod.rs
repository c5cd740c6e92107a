//! What a level makes of its join, and what it tells the level around it.

mod dependencies;
mod groups;
mod table_groups;

use crate::level::decide;
use crate::query::{Expression, Finish, Form, Grouping, ids};
use crate::{Belief, Estimate, Level, Source};
use std::rc::Rc;
use tkhist_core::estimate::Distribution;
use tkhist_core::estimate::groups::Drawn;
use tkhist_core::key;

/// How far off PostgreSQL's number of groups is taken to be.
const STOCK_FACTOR: f64 = 3.0;
/// Higher ranks than this are not told apart.
const MOST_RANKS: f64 = 256.0;

#[derive(Clone, Copy)]
pub struct Groups {
    /// Those that are formed. `None` if PostgreSQL's figure stands.
    pub formed: Option<f64>,
    /// Those that pass HAVING.
    pub passing: Estimate,
}

/// What was worked out once.
#[derive(Default)]
pub(crate) struct Results {
    finish: Option<Rc<Finish>>,
    groups: Option<Groups>,
    distinct: Vec<(i16, Option<f64>)>,
    drawn: Vec<(usize, Option<Rc<Drawn>>)>,
}

impl<'a> Level<'a> {
    fn finish(&mut self) -> Rc<Finish> {
        self.results.finish.get_or_insert_with(|| Rc::new(self.host.finish())).clone()
    }

    fn joined(&mut self) -> Estimate {
        let all = self.query.everything();
        if all == 1 {
            return self.scan(0);
        }
        let source = self.rows_to_give(all).map(|_| Source::Synopsis);
        Estimate { source, ..self.join(all, 1) }
    }

    /// The groups of GROUP BY, or else of DISTINCT.
    pub fn groups(&mut self) -> Option<Groups> {
        let finish = self.finish();
        let grouping = finish.grouping.as_ref().filter(|_| self.results.groups.is_none());
        if let Some(grouping) = grouping {
            self.results.groups = Some(self.count_groups(grouping));
        }
        self.results.groups
    }

    fn count_groups(&mut self, grouping: &Grouping) -> Groups {
        let joined = self.joined();
        let stock = self.host.groups(&ids(&grouping.by), joined.rows);
        let counted = self.distinct(&grouping.by, joined.rows).map(|groups| groups.toward(stock));
        let groups = counted.unwrap_or(Belief::within(stock, STOCK_FACTOR)).at_most(joined.rows);
        let mut share = self.share_of_sizes(grouping, groups.best, joined.rows).unwrap_or(Belief::ONE);
        if !grouping.other_conditions.is_empty() {
            share = share * Belief::guess(self.host.selectivity(&grouping.other_conditions));
        }
        // The smaller the groups, the more their number follows that of the rows.
        let following =
            joined.belief.map(|rows| (groups.best * (rows / joined.rows).powf(groups.best / joined.rows)).min(rows));
        let belief = following * groups.doubt() * share;
        let is_ours = counted.is_some() || grouping.sizes.is_some();
        let rows = if is_ours { decide(groups * share, || self.stock_of_groups(grouping)) } else { stock * share.best };
        Groups {
            formed: counted.map(|groups| groups.best.max(1.0)),
            passing: Estimate { rows, belief, source: is_ours.then_some(Source::Synopsis), reason: None },
        }
    }

    /// The share of the groups whose size passes HAVING.
    fn share_of_sizes(&mut self, grouping: &Grouping, groups: f64, rows: f64) -> Option<Belief> {
        /// The sizes within a slot are known about this well, if no filter has thinned them.
        const WHOLE_FACTOR: f64 = 2.0;
        let (sizes, conditions) = grouping.sizes.as_ref()?;
        // Once each group has a row, only so many are left to make large groups of.
        let most = ((rows - groups + 1.0) / (sizes.start() - 1.0).max(0.0) / groups).min(1.0);
        let stock = self.host.selectivity(conditions).min(most);
        let by_slot =
            if let [only] = &grouping.by[..] { self.distribution(self.query.everything(), only) } else { None };
        let Some(all) = by_slot.filter(|all| all.count() > 0.0) else {
            return Some(Belief::guess(stock).at_most(most));
        };
        let (count, changed) = (all.count(), self.changed_rows(grouping.by[0].reads));
        let share = (all.having(sizes).count() / count).min(most);
        let is_whole = self.scans.len() == 1 && self.query.relations[0].filters.is_empty();
        // The rows that pass a filter may come in bursts.
        let high = if is_whole { WHOLE_FACTOR * share + (changed + 1.0) / count } else { most };
        Some(
            Belief::between(
                share / if is_whole { WHOLE_FACTOR } else { WHOLE_FACTOR.powi(3) },
                share,
                high.max(share).min(1.0),
            )
            .toward(stock),
        )
    }

    fn stock_of_groups(&mut self, grouping: &Grouping) -> f64 {
        let rows = self.stock(self.query.everything());
        let conditions =
            [&grouping.other_conditions[..], grouping.sizes.as_ref().map_or(&[], |(_, conditions)| conditions)]
                .concat();
        (self.host.groups(&ids(&grouping.by), rows)
            * if conditions.is_empty() { 1.0 } else { self.host.selectivity(&conditions) })
        .max(1.0)
    }

    /// The rows that the level returns. `None` if tkhist cannot follow what it does with its join.
    pub fn result(&mut self) -> Option<Estimate> {
        let finish = Some(self.finish()).filter(|finish| !finish.is_opaque)?;
        let all = self.before_windows();
        let most = finish.last_rank.as_ref().and_then(|rank| self.window_values(rank)).map(|ranks| ranks.rows);
        Some(most.map_or(all, |most| Estimate {
            rows: most,
            belief: all.belief * (most / all.rows),
            source: Some(Source::Synopsis),
            ..all
        }))
    }

    /// At most the rows of a level whose window stops at a rank.
    pub fn most_ranked_rows(&mut self) -> Option<f64> {
        let finish = self.finish();
        Some(self.window_values(finish.last_rank.as_ref()?)?.rows)
    }

    fn before_windows(&mut self) -> Estimate {
        self.groups().map_or_else(|| self.joined(), |groups| groups.passing)
    }

    pub(crate) fn stock_of_result(&mut self) -> Option<f64> {
        let finish = Some(self.finish()).filter(|finish| !finish.is_opaque)?;
        Some(match &finish.grouping {
            Some(grouping) => self.stock_of_groups(grouping),
            None => self.stock(self.query.everything()),
        })
    }

    /// How the values of a column fall among the rows that the level returns.
    pub(crate) fn result_values(&mut self, column: i16) -> Option<Distribution<'a>> {
        let (finish, rows, output) = (self.finish(), self.result()?.rows, self.host.output(column)?);
        if matches!(output.form, Form::Rank { .. } | Form::Neighbour { .. }) {
            return self.window_values(&output);
        } else if !matches!(output.form, Form::Column(_) | Form::Other) {
            return None;
        }
        let mut all = self.distribution(self.query.everything(), &output)?;
        if let Some(grouping) = &finish.grouping {
            let sizes = grouping.sizes.as_ref().filter(|_| grouping.by.len() == 1);
            all = sizes.into_iter().fold(all, |all, (sizes, _)| all.having(sizes));
            all = match grouping.by[..] {
                [_] => all.grouped(0.0).padded(rows),
                _ => all.grouped(self.groups()?.formed.unwrap_or(rows)),
            };
        }
        Some(all.thinned(rows))
    }

    /// A rank has each of its values once in each partition, and a neighbour is NULL once in each.
    fn window_values(&mut self, call: &Expression) -> Option<Distribution<'a>> {
        let (Form::Rank { partition_by, .. } | Form::Neighbour { partition_by }) = &call.form else { return None };
        let rows = self.before_windows().rows.max(1.0);
        let partitions = self.distinct_or_stock(partition_by, rows)?.clamp(1.0, rows);
        let Form::Rank { last, .. } = call.form else {
            return Some(Distribution::of_values(self.arena, &[(None, partitions)], [rows - partitions; 2]));
        };
        let highest = (rows / partitions).min(last.unwrap_or(f64::INFINITY).max(1.0));
        let with_rank =
            |rank: i64| (Some(key::from_ordinal(rank)), partitions * (highest + 1.0 - rank as f64).min(1.0));
        let (ranks, higher) =
            ((1..=highest.min(MOST_RANKS).ceil() as i64).map(with_rank), (highest - MOST_RANKS).max(0.0));
        Some(Distribution::of_values(self.arena, &ranks.collect::<Vec<_>>(), [higher * partitions, higher]))
    }

    /// The distinct values of a column of the level's result, before any LIMIT. PostgreSQL has none once
    /// rows were grouped or united, and takes 200.
    pub fn result_distinct(&mut self, column: i16) -> Option<f64> {
        if let Some(&(_, known)) = self.results.distinct.iter().find(|(known, _)| *known == column) {
            return known;
        }
        let (output, rows) = (self.host.output(column)?, self.joined().rows);
        let distinct = match &output.form {
            Form::Rank { .. } => self.window_values(&output).map(|ranks| ranks.count()),
            Form::Extreme(argument) => self.distinct_or_stock(std::slice::from_ref(argument), rows),
            _ => self.distinct_or_stock(std::slice::from_ref(&output), rows),
        };
        self.results.distinct.push((column, distinct));
        distinct
    }

    pub(crate) fn has_constant_output(&mut self, column: i16) -> Option<bool> {
        let output = self.host.output(column)?;
        match output.column().map(|inner| (&self.query.relations[inner.relation].kind, inner.number)) {
            Some((&crate::query::Kind::Subquery(level), number)) => {
                self.ask(level, |level| level.has_constant_output(number))
            }
            _ => Some(matches!(output.form, Form::Constant)),
        }
    }
}
