//! Sizes the base relations, and their partitions.

use crate::cache::binding::Binding;
use crate::cache::{TableState, lookup};
use crate::pg::optimizer::expression::Expression;
use crate::pg::optimizer::paths;
use crate::pg::optimizer::query::Rel;
use crate::planner::Planning;
use crate::planner::evidence::filters::{Target, Translation};
use crate::planner::evidence::partitions::Partitions;
use crate::reason::Reason;
use crate::store::Address;
use std::sync::Arc;
use tkhist_core::estimate::{Filter, Selection};

/// A base relation that the estimator knows.
pub struct Covered {
    pub rel: Rel,
    pub state: &'static TableState,
    pub binding: Arc<Binding>,
    /// The filters that fix one column to a constant.
    pub fixed: Vec<(i16, Filter)>,
    /// Keeps the rows of the scan.
    filter: Filter,
    growth: f64,
    changed: f64,
}

#[derive(Clone, Copy)]
pub struct Scan {
    pub rows: Option<f64>,
    pub reason: Option<Reason>,
}

impl Default for Scan {
    fn default() -> Self {
        Self { rows: None, reason: Some(Reason::NoState) }
    }
}

impl Planning {
    /// All at once, before most have their paths: the cost of an index probe depends on the rows
    /// of the relation that drives it.
    pub fn size_scans(&mut self) {
        let root = self.root;
        let rels = root.base_rels().filter(|rel| !rel.is_empty());
        let (rels, tables): (Vec<_>, Vec<_>) = rels.filter_map(|rel| Some((rel, root.table(rel)?))).unzip();
        for (rel, address) in rels.into_iter().zip(lookup::addresses(&tables)) {
            if let Err(reason) = address.and_then(|address| self.cover(rel, address)) {
                self.scans[rel.index()].reason = Some(reason);
            }
        }
    }

    fn cover(&mut self, rel: Rel, address: Address) -> Result<(), Reason> {
        let (root, entry) = (self.root, self.root.entry(rel));
        if !entry.tablesample.is_null() {
            return Err(Reason::TableSample);
        }
        let state = self.in_use.table(address)?;
        let binding = lookup::binding(entry.relid, state).ok_or(Reason::NoState)?;
        let partitions = Partitions::new(root, rel, state, &binding)?;
        let (table, conditions, host_rows) = (state.table(), rel.filters(), rel.rows());
        let changed = partitions.freshness.changed_share();

        let target = self.target(rel, state, &binding, changed);
        let Translation { filter, fixed, reason, needs_host_rows } = target.translate(&conditions);
        let (filter, growth) = (Filter::All(vec![filter, partitions.filter.clone()]), partitions.growth);
        let mut selection = Selection::new(table, &filter, growth, host_rows);
        if conditions.is_empty() {
            selection.set_rows(partitions.freshness.now.max(1.0));
        } else if needs_host_rows || partitions.is_thinly_sampled || partitions.is_unique_lookup(root) {
            selection.set_rows(partitions.host_rows().max(1.0));
        } else if entry.inh {
            // A parent has no statistics to correct each filter by, but its children have.
            let slack = partitions.freshness.changed_rows();
            selection
                .set_rows(partitions.host_rows().clamp(selection.rows() - slack, selection.rows() + slack).max(1.0));
        }

        let sizes = partitions.share_out(root, &selection, !conditions.is_empty());
        let rows = sizes.last().map_or(host_rows, |&(_, rows)| rows);
        selection.set_rows(if entry.inh { rows } else { selection.rows() });
        self.estimator.add_relation(selection).ok_or(Reason::TooManyTables)?;
        for (member, rows) in sizes {
            self.scans[member.index()] = Scan { rows: Some(rows), reason };
            let resize = if root.entry(member).inh { paths::resize_parent } else { paths::resize };
            resize(root, member, rows);
        }
        self.covered.push(Covered { rel, state, binding, fixed, filter, growth, changed });
        Ok(())
    }

    /// The rows of a covered relation that pass further conditions, if those are all understood.
    pub fn narrowed(&self, relation: usize, conditions: &[Expression]) -> Option<Selection<'static>> {
        let own = &self.covered[relation];
        let further = self.target(own.rel, own.state, &own.binding, own.changed).translate(conditions);
        further.reason.is_none().then(|| {
            let host_rows = own.rel.rows() * self.root.filter_selectivity(conditions);
            Selection::new(
                own.state.table(),
                &Filter::All(vec![own.filter.clone(), further.filter]),
                own.growth,
                host_rows,
            )
        })
    }

    fn target<'t>(&'t self, rel: Rel, state: &'static TableState, binding: &'t Binding, changed: f64) -> Target<'t> {
        let Self { root, in_use, clock, .. } = self;
        Target { root: *root, rel, state, binding, in_use, clock, changed, is_parent: root.entry(rel).inh }
    }
}
