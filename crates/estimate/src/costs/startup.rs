//! How much of a table a scan reads in vain before LIMIT, `min` or EXISTS has its rows.

use crate::Level;
use crate::host::ScanOrder;
use crate::query::Expression;
use tkhist_core::estimate::position::{self, Contributions, Order};

pub struct Startup {
    relation: usize,
    /// The share of the result that is asked for.
    wanted: f64,
    /// The sampled rows that take part in the result, unless a probe has found better ones.
    sampled: Option<Contributions>,
    /// The delay that keeps a scan as dear as PostgreSQL's own, lower, estimate would have.
    blind_delay: f64,
}

impl Level<'_> {
    /// For a level that stops after so many rows. `None` unless some rows of the table are of no use to it.
    pub fn startup(&mut self, relation: usize, rows_wanted: f64) -> Option<Startup> {
        let (table, all) = (self.table(relation)?, self.query.everything());
        if self
            .query
            .relations
            .iter()
            .enumerate()
            .all(|(other, one)| one.filters.is_empty() && self.table(other).is_some())
        {
            return None;
        }
        let wanted = Some(rows_wanted / self.rows(all)).filter(|&wanted| wanted < 1.0)?;
        let is_probed = self.joins.probed.iter().any(|set| set & 1 << relation != 0)
            || self.scan(relation).source == Some(crate::Source::Probe) && table.is_blind;
        let keyed = self.size(all).keyed;
        let can_sample = !is_probed && !table.plain().has_children && keyed & 1 << relation != 0;
        let sampled =
            can_sample.then(|| self.jtkh.contributions(keyed, relation)).flatten().filter(|rows| !rows.is_empty());
        Some(Startup {
            relation,
            wanted,
            sampled,
            blind_delay: (wanted * (1.0 / self.lowering(all) - 1.0)).clamp(0.0, 1.0),
        })
    }

    /// For a scan in some order, or else a sequential one, that finds its rows by `searched`.
    pub fn delay(&self, startup: &Startup, order: Option<ScanOrder>, searched: &[Expression]) -> f64 {
        let delay = || {
            let table = self.table(startup.relation).filter(|table| !table.plain().has_children)?;
            let Some(matches) = &startup.sampled else {
                let mut probed = searched.is_empty().then(|| self.host.probed_positions(startup.relation, order))??;
                return Some(position::delay(&mut probed.rows, startup.wanted, probed.is_complete));
            };
            let order = match order {
                None => Order::Physical,
                Some(ScanOrder { column, is_descending, has_nulls_first, .. }) => {
                    Order::Column { column: table.plain().column(column?)?, is_descending, has_nulls_first }
                }
            };
            let scanned = if searched.is_empty() { None } else { table.sampled(searched)?.passing_rows() };
            let mut positions = position::positions(table.synopsis, order, scanned.as_ref(), matches);
            Some(position::delay(&mut positions, startup.wanted, false))
        };
        delay().unwrap_or(startup.blind_delay)
    }
}
