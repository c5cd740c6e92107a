//! The relations of a level. Every kind answers the same two questions: how many rows it has, and how
//! they fall over the values of an expression.

mod filters;
pub mod partitions;
pub mod table;

use crate::query::{Expression, Form, Kind, LevelId, ids};
use crate::{Belief, Estimate, Level, Source};
use std::rc::Rc;
use table::Table;
use tkhist_core::estimate::{Distribution, Selection};
use tkhist_core::synopsis::{Codes, NULL_SLOT};

/// A relation without state has its values read if it has at most this many rows.
const MOST_VALUES: f64 = 512.0;
/// How far off PostgreSQL's figure for a relation is taken to be, where nothing else tells.
const STOCK_FACTOR: f64 = 3.0;
/// PostgreSQL's selectivity for an inequality that it knows nothing of.
const DEFAULT_INEQUALITY: f64 = 1.0 / 3.0;

pub(crate) struct Scan<'a> {
    pub estimate: Estimate,
    pub table: Option<Rc<Table<'a>>>,
    /// The share of its rows, or of those that they are made from, that changed since the build.
    pub changed_share: f64,
    /// The rows of each of a table's parts.
    parts: Vec<f64>,
}

/// The values of an expression in one relation. Those of a table are before its filters, which its sample applies.
pub(crate) struct Values<'a> {
    pub distribution: Distribution<'a>,
    /// The table's stored key, if that is what the expression is.
    pub stored_key: Option<usize>,
    /// For a table with a sample: each row's code, and each code's slot.
    pub coding: Option<(Codes, Vec<usize>)>,
}

impl<'a> Level<'a> {
    pub fn scan(&self, relation: usize) -> Estimate {
        self.scans[relation].estimate
    }

    /// The rows of each of a table's parts.
    pub fn parts(&self, relation: usize) -> &[f64] {
        &self.scans[relation].parts
    }

    /// The rows of a table that pass other conditions than its filters, such as those of one index.
    pub fn rows_passing(&self, relation: usize, conditions: &[Expression]) -> Option<f64> {
        let table = self.scans[relation].table.as_ref()?;
        let stock = table.parts.now * self.host.selectivity(&ids(conditions));
        Some(table.select(conditions, stock, false).belief.best.max(1.0))
    }

    pub(crate) fn table(&self, relation: usize) -> Option<Rc<Table<'a>>> {
        self.scans[relation].table.clone()
    }

    /// Asks another level, unless that is in use: its host may have come back to this one.
    pub(crate) fn ask<T>(&self, level: LevelId, question: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        question(&mut *self.host.level(level)?.try_borrow_mut().ok()?)
    }

    pub(crate) fn size_scan(&mut self, number: usize) -> (Scan<'a>, Selection<'a>) {
        let query = self.query.clone();
        let relation = &query.relations[number];
        let stock = |rows: f64| Estimate {
            rows,
            belief: if rows <= 1.0 && relation.filters.is_empty() {
                Belief::exactly(rows)
            } else {
                Belief::within(rows, STOCK_FACTOR).borrowed()
            },
            source: None,
            reason: None,
        };
        let estimate = match &relation.kind {
            Kind::Table(_) => match Table::new(self, number) {
                Ok((table, selection, estimate)) => {
                    let parts = table.share_out(&selection, estimate.rows);
                    let changed_share = table.parts.changed_share();
                    return (Scan { estimate, table: Some(Rc::new(table)), changed_share, parts }, selection);
                }
                Err(reason) => Estimate { reason: Some(reason), ..stock(relation.stock_rows) },
            },
            &Kind::Subquery(level) => {
                let all = self.ask(level, Self::result).unwrap_or(stock(relation.tuples));
                let known = relation.filters.iter().any(|filter| self.share_by_values(filter).is_some());
                let share =
                    if known { self.share_of_filters(&relation.filters) } else { self.guess(&relation.filters) };
                let source = known.then_some(Source::Synopsis);
                Estimate { rows: all.rows * share.best, belief: all.belief * share, source, reason: None }
            }
            Kind::Union(branches) => {
                let all: Option<Vec<Estimate>> =
                    branches.iter().map(|&branch| self.ask(branch, Self::result)).collect();
                all.map_or(stock(relation.stock_rows), |all| Estimate {
                    rows: all.iter().map(|branch| branch.rows).sum(),
                    belief: all.iter().map(|branch| branch.belief).sum(),
                    source: all.iter().any(|branch| branch.source.is_some()).then_some(Source::Synopsis),
                    reason: None,
                })
            }
            &Kind::Other(reason) => Estimate { reason: Some(reason), ..stock(relation.stock_rows) },
        };
        let mut selection = Selection::of_rows(estimate.belief.best);
        selection.new_share = self.most_beneath(number, Self::new_share);
        let changed_share = self.most_beneath(number, Self::changed_share);
        (Scan { estimate, table: None, changed_share, parts: Vec::new() }, selection)
    }

    /// The largest answer of the levels that a relation reads.
    fn most_beneath(&self, relation: usize, question: fn(&Self) -> f64) -> f64 {
        let levels = self.query.relations[relation].kind.levels().iter();
        levels.filter_map(|&level| self.ask(level, |level| Some(question(level)))).fold(0.0, f64::max)
    }

    /// The largest share of any relation's rows that changed since the build.
    pub(crate) fn changed_share(&self) -> f64 {
        self.scans.iter().map(|scan| scan.changed_share).fold(0.0, f64::max)
    }

    /// Likewise for the rows that pass its filters, and whose keys may be any.
    fn new_share(&self) -> f64 {
        (0..self.scans.len()).map(|relation| self.jtkh.selection(relation).new_share).fold(0.0, f64::max)
    }

    /// What PostgreSQL would have estimated without tkhist, also in the levels beneath.
    pub(crate) fn stock_of_scan(&self, number: usize) -> f64 {
        let relation = &self.query.relations[number];
        let rows = match &relation.kind {
            &Kind::Subquery(level) => {
                self.ask(level, Self::stock_of_result).map(|all| all * relation.stock_rows / relation.tuples.max(1.0))
            }
            Kind::Union(branches) => branches.iter().map(|&branch| self.ask(branch, Self::stock_of_result)).sum(),
            Kind::Table(table) if table.has_probed_filter => self.table(number).map(|table| table.stock),
            _ => None,
        };
        rows.unwrap_or(relation.stock_rows).max(1.0)
    }

    /// `None` if nothing tells, or the expression reads several relations.
    pub(crate) fn values(&self, expression: &Expression) -> Option<Values<'a>> {
        let number = expression.relation()?;
        if let Some(table) = self.table(number) {
            return table.values(expression);
        }
        let filters = self.query.relations[number].filters.iter();
        let filtered = self.values_before_filters(expression).map(|all| {
            filters.fold(all, |all, filter| match chances(filter, &all).filter(|(operand, _)| operand.is(expression)) {
                Some((_, chances)) => all.filtered(|slot| chances[slot]),
                None => all,
            })
        });
        let distribution = filtered.or_else(|| {
            let probed = (self.scan(number).rows <= MOST_VALUES
                && !matches!(self.query.relations[number].kind, Kind::Union(_)))
            .then(|| self.host.probe_keys(number, &[expression.id]))??;
            if !probed.are_constant {
                self.host.rely_on_probe();
            }
            Some(Distribution::of_values(self.arena, &probed.keys, [0.0; 2]))
        })?;
        Some(Values { distribution, stored_key: None, coding: None })
    }

    /// For a column of a subquery or a union.
    fn values_before_filters(&self, expression: &Expression) -> Option<Distribution<'a>> {
        let column = expression.column()?;
        let of_level = |level: LevelId| self.ask(level, |level| level.result_values(column.number));
        match &self.query.relations[column.relation].kind {
            &Kind::Subquery(level) => of_level(level),
            Kind::Union(branches) => {
                let all: Vec<Distribution> = branches.iter().copied().map(of_level).collect::<Option<_>>()?;
                let domain = Distribution::common_domain(self.arena, &all.iter().collect::<Vec<_>>());
                all.iter().map(|branch| branch.onto(domain)).reduce(|sum, branch| sum.united(&branch))
            }
            _ => None,
        }
    }

    /// The share of the rows of a subquery or a union that passes a test of one column.
    pub(crate) fn share_by_values(&self, condition: &Expression) -> Option<Belief> {
        let (Form::Comparison { operand, .. } | Form::NullTest { operand, .. }) = &condition.form else { return None };
        let all = self.values_before_filters(operand)?;
        let (_, chances) = chances(condition, &all)?;
        let changed = self.most_beneath(operand.relation()?, Self::changed_share);
        let share = all.share(|slot| chances[slot]).or_more(changed + 1.0 / all.rows.max(1.0)).at_most(1.0);
        Some(if share.spans(STOCK_FACTOR) { share.toward(self.host.selectivity(&[condition.id])) } else { share })
    }

    fn share_of_filters(&self, filters: &[Expression]) -> Belief {
        let of_filter = |filter: &Expression| {
            self.share_by_values(filter).unwrap_or_else(|| match self.guess(std::slice::from_ref(filter)) {
                // Half, as PostgreSQL itself takes it once it has any statistics.
                guess if guess.best == DEFAULT_INEQUALITY => Belief::guess(0.5),
                guess => guess,
            })
        };
        filters.iter().map(of_filter).product()
    }

    fn guess(&self, filters: &[Expression]) -> Belief {
        if filters.is_empty() { Belief::ONE } else { Belief::guess(self.host.selectivity(&ids(filters))) }
    }
}

/// What a condition tests, and the chance that a value in each slot passes.
fn chances<'e>(condition: &'e Expression, values: &Distribution) -> Option<(&'e Expression, Vec<f64>)> {
    let (domain, slots) = (values.domain, 0..values.domain.slots());
    match &condition.form {
        Form::NullTest { operand, is_null } => {
            Some((operand, slots.map(|slot| f64::from((slot == NULL_SLOT) == *is_null)).collect()))
        }
        Form::Comparison { operand, passes: passes @ [less, equal, greater], keys } => {
            // The background's keys are not known, and so neither is their order.
            let background = domain.background_keys();
            if less != greater && background > 0.0 {
                return None;
            }
            let rare = keys.iter().filter(|&&key| domain.slot_of_dominant(key).is_none()).count() as f64;
            let is_listed = (rare / background.max(1.0)).min(1.0);
            let chance = |slot: usize| match domain.key_of(slot) {
                Some(value) => f64::from(keys.iter().any(|key| passes[(value.cmp(key) as i8 + 1) as usize])),
                None if slot == NULL_SLOT => 0.0,
                None => f64::from(*equal) * is_listed + f64::from(*less) * (1.0 - is_listed),
            };
            Some((operand, slots.map(chance).collect()))
        }
        _ => None,
    }
}
