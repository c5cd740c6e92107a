//! How much of a table a scan reads in vain before LIMIT, `min` or EXISTS has its rows.

use super::links::Link;
use super::measured::Measured;
use super::model::Model;
use crate::pg::optimizer::expression::Expression;
use crate::planner::evidence::probes::Sample;
use crate::planner::read::ScanOrder;
use crate::planner::read::covered;
use pgrx::pg_sys::JoinType;
use std::rc::Rc;
use tkhist_core::estimate::Optional;
use tkhist_core::estimate::position::{self, Contributions, Order};

/// The rows of a table that take part in the result.
enum Matches<'p> {
    Sampled(Contributions),
    Probed(Rc<Sample<'p>>),
    Unknown,
}

pub struct Startup<'p> {
    relation: usize,
    /// The share of the result that is asked for.
    wanted: f64,
    matches: Matches<'p>,
    /// The delay that keeps a scan as dear as PostgreSQL's own, lower, estimate would have.
    blind_delay: f64,
}

impl<'p> Startup<'p> {
    /// `None` unless the level may stop early, and some rows of the table are of no use to it.
    pub fn new(model: &mut Model<'p>, measured: &Measured<'p>, relation: usize) -> Option<Self> {
        let (fraction, everything) = (model.root.tuple_fraction(), model.query.everything());
        let all = if everything & 1 << relation == 0 { 1 << relation } else { covered(everything) };
        (fraction >= 1.0 && !model.query.has_too_many_tables).then_some(())?;
        let is_filtered = |relation: usize| !model.tables[relation].conditions.is_empty();
        tkhist_core::bits::ones(all).any(is_filtered).then_some(())?;

        let links = Link::of_special_joins(model).into_iter().filter(|(kind, _)| *kind == JoinType::JOIN_SEMI);
        let attach = |(_, link): (_, Link)| Some((model.domain(link.outer)?, [link.outer, link.inner], Optional::SEMI));
        let semi_joins: Vec<_> = links.filter_map(attach).collect();
        let (set, rows, sampled) = model.estimator.while_attached(&semi_joins, |estimator| {
            let set = estimator.connected(all, relation);
            (set, estimator.rows(set), estimator.contributions(set, relation))
        });
        let correction = measured.corrections.of(set.into());
        let wanted = fraction / (rows * correction).max(1.0);
        (wanted < 1.0).then_some(())?;

        let table = &model.tables[relation];
        let has_table = |sample: &&Rc<Sample>| sample.len() > 0 && sample.places(table.rel.index()).next().is_some();
        let joined = measured.measurements.iter().filter_map(|known| known.sample.as_ref()).filter(has_table);
        let is_partitioned = model.root.entry(table.rel).has_children;
        let matches = match (
            joined.min_by(|a, b| a.range.best.total_cmp(&b.range.best)).or(table.found.as_ref().filter(has_table)),
            sampled,
        ) {
            (Some(sample), _) if !is_partitioned => Matches::Probed(sample.clone()),
            (_, Some(sampled)) if !sampled.is_empty() && !is_partitioned && table.found.is_none() => {
                Matches::Sampled(sampled)
            }
            _ => Matches::Unknown,
        };
        let raising = if semi_joins.is_empty() { correction / model.lowering(set.into()) } else { correction };
        Some(Self { relation, wanted, matches, blind_delay: (wanted * (raising - 1.0)).clamp(0.0, 1.0) })
    }

    /// For a scan in some order, or else a sequential one, that finds its rows by `searched`.
    pub fn delay(&self, model: &Model<'p>, order: Option<ScanOrder<'p>>, searched: &[Expression<'p>]) -> f64 {
        let table = &model.tables[self.relation];
        let delay = || match &self.matches {
            Matches::Sampled(matches) => {
                let order = match order {
                    None => Order::Physical,
                    Some(ScanOrder { expression, is_descending, has_nulls_first }) => Order::Column {
                        column: table.binding.column(expression.column()?.number)?,
                        is_descending,
                        has_nulls_first,
                    },
                };
                let scanned = if searched.is_empty() {
                    None
                } else {
                    table.select(&model.sources, searched, false)?.passing_rows()
                };
                let mut positions = position::positions(table.state.table(), order, scanned.as_ref(), matches);
                Some(position::delay(&mut positions, self.wanted, false))
            }
            Matches::Probed(sample) if searched.is_empty() => {
                let mut positions: Vec<_> = match order {
                    None => sample.places(table.rel.index()).collect(),
                    Some(order) => model.sources.prober.positions(sample, order)?,
                };
                Some(position::delay(&mut positions, self.wanted, sample.is_complete))
            }
            _ => None,
        };
        delay().unwrap_or(self.blind_delay)
    }
}
