//! Sizes the base relations, with their partitions and the branches of a UNION ALL.

use super::verdict::Verdict;
use crate::cache::lookup;
use crate::pg::optimizer::query::{Rel, Root};
use crate::pg::optimizer::subquery::Input;
use crate::planner::evidence::Sources;
use crate::planner::evidence::tables::Table;
use crate::reason::Reason;
use crate::settings;
use crate::store::Address;
use tkhist_core::estimate::{Estimator, Source};

#[derive(Clone, Copy)]
pub struct Scan {
    pub rows: Option<f64>,
    pub host_rows: f64,
    /// The estimator's number for the table that it is, or is a partition of.
    pub table: Option<usize>,
    pub verdict: Verdict,
}

/// By range table index.
pub struct Scans(Vec<Scan>);

impl Scan {
    fn declined(reason: Reason) -> Self {
        Self { rows: None, host_rows: 1.0, table: None, verdict: Verdict::declined(reason) }
    }

    /// Whether its rows are far enough from PostgreSQL's to favour another path.
    pub fn has_moved(&self) -> bool {
        self.rows.is_some_and(|rows| !(0.8..=1.25).contains(&(rows / self.host_rows)))
    }
}

impl Scans {
    /// All at once, before most have their paths: the cost of an index probe depends on the rows of
    /// the relation that drives it. `resize` gives each its rows as soon as they are known.
    pub fn new<'p>(sources: &Sources<'p>, resize: impl Fn(Rel<'p>, f64)) -> (Self, Vec<Table<'p>>, Estimator<'p>) {
        let root = sources.root;
        let mut scans = Self(vec![Scan::declined(Reason::NoState); root.range_table_size()]);
        let (mut tables, mut estimator) = (Vec::new(), Estimator::new(settings::DJPCD.get()));
        let (mut rels, mut unions) = (root.base_rels().filter(|rel| !rel.is_empty()).collect::<Vec<_>>(), Vec::new());
        let mut next = 0;
        while let Some(&rel) = rels.get(next) {
            if root.table(rel).is_none() && matches!(root.input(rel), Input::Branches) {
                unions.push(rel);
                rels.extend(root.children(rel));
            }
            next += 1;
        }

        let (rels, ids): (Vec<_>, Vec<_>) = rels.into_iter().filter_map(|rel| Some((rel, root.table(rel)?))).unzip();
        for (rel, address) in rels.into_iter().zip(lookup::addresses(&ids)) {
            match address.and_then(|address| scans.size_table(sources, &mut estimator, rel, address, &resize)) {
                Ok(table) => tables.push(table),
                Err(reason) => scans.0[rel.index()] = Scan::declined(reason),
            }
        }
        unions.into_iter().rev().for_each(|union| scans.size_union(root, union, &resize));
        (scans, tables, estimator)
    }

    pub fn get(&self, rel: Rel) -> Scan {
        self.0.get(rel.index()).copied().unwrap_or(Scan::declined(Reason::NoState))
    }

    pub fn any_has_moved(&self) -> bool {
        self.0.iter().any(Scan::has_moved)
    }

    fn size_table<'p>(
        &mut self,
        sources: &Sources<'p>,
        estimator: &mut Estimator<'p>,
        rel: Rel<'p>,
        address: Address,
        resize: &impl Fn(Rel<'p>, f64),
    ) -> Result<Table<'p>, Reason> {
        let (table, mut selection) = Table::gather(sources, rel, address)?;
        let sizes = table.partitions.share_out(sources.root, &selection, !table.conditions.is_empty());
        if let Some(&(_, rows)) = sizes.last().filter(|_| selection.rows() >= 1.0) {
            selection.set_rows(rows.max(1.0));
        }
        let number = estimator.add_relation(selection).ok_or(Reason::TooManyTables)?;
        let verdict = Verdict { reason: table.notes.reason, ..Verdict::served(table.source) };
        for (member, rows) in sizes {
            self.0[member.index()] = Scan { rows: Some(rows), host_rows: member.rows(), table: Some(number), verdict };
            resize(member, rows);
        }
        self.0[rel.index()].verdict.usage = sources.prober.take_usage();
        Ok(table)
    }

    fn size_union<'p>(&mut self, root: Root<'p>, union: Rel<'p>, resize: &impl Fn(Rel<'p>, f64)) {
        let branches = root.children(union);
        if branches.iter().any(|&branch| self.get(branch).rows.is_some()) {
            let rows = branches.iter().map(|branch| branch.rows()).sum();
            let verdict = Verdict::served(Source::Synopsis);
            self.0[union.index()] = Scan { rows: Some(rows), host_rows: union.rows(), table: None, verdict };
            resize(union, rows);
        }
    }
}
