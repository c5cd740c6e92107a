//! What all three kinds of evidence together say of one table's rows.

use super::Sources;
use super::filters::{Notes, Target};
use super::partitions::Partitions;
use super::probes::Sample;
use crate::cache::binding::Binding;
use crate::cache::{TableState, lookup};
use crate::pg::optimizer::expression::Expression;
use crate::pg::optimizer::query::Rel;
use crate::reason::Reason;
use crate::store::Address;
use std::rc::Rc;
use std::sync::Arc;
use tkhist_core::estimate::{Filter, Range, Selection, Source};

/// A difference of fewer rows than this changes no plan.
pub const LEAST_DOUBT: f64 = 10.0;
const FEW_ROWS: f64 = 100.0;
/// The share of a small table's rows that stands for none: estimates are divided by one another.
const NEXT_TO_NONE: f64 = 1e-6;
/// The share of a result that may be new rows before they are worth a look.
pub const TOLERATED_NEW_SHARE: f64 = 0.3;

/// A relation that the estimator knows.
pub struct Table<'p> {
    pub rel: Rel<'p>,
    pub state: &'p TableState,
    pub binding: Arc<Binding>,
    pub partitions: Partitions<'p>,
    /// PostgreSQL's own estimate.
    pub host_rows: f64,
    /// With the value of each sub-select that was looked up.
    pub conditions: Vec<Expression<'p>>,
    pub notes: Notes<'p>,
    pub source: Source,
    /// Whether the synopsis knew too little of which rows pass to tell their keys.
    pub is_doubtful: bool,
    /// Rows that pass, if a probe found some that the synopsis lacks.
    pub found: Option<Rc<Sample<'p>>>,
    /// Keeps the rows of the scan.
    filter: Filter,
}

impl<'p> Table<'p> {
    pub fn gather(sources: &Sources<'p>, rel: Rel<'p>, address: Address) -> Result<(Self, Selection<'p>), Reason> {
        let (root, entry) = (sources.root, sources.root.entry(rel));
        if entry.is_sampled {
            return Err(Reason::TableSample);
        } else if rel.has_false_gate() {
            return Err(Reason::NothingToAdd);
        }
        let state = sources.in_use.table(address)?;
        let binding = lookup::binding(entry.table, state).ok_or(Reason::NoState)?;
        let partitions = Partitions::new(root, rel, state, &binding)?;
        sources.stake.allow_changes(rel, partitions.freshness.changed_rows());
        let written = if partitions.are_all_new() { Vec::new() } else { rel.filters() };
        let conditions = sources.prober.resolve(rel, &written);
        let mut table = Self {
            rel,
            state,
            binding,
            partitions,
            host_rows: rel.rows(),
            source: if conditions == written { Source::Synopsis } else { Source::Probe },
            conditions,
            notes: Notes::default(),
            is_doubtful: false,
            found: None,
            filter: Filter::EVERYTHING,
        };
        let (mut selection, doubt) = table.weigh_statistics(sources);
        if let Some(doubt) = doubt {
            table.weigh_probe(sources, &mut selection, doubt);
        }
        Ok((table, selection))
    }

    /// The synopsis against PostgreSQL's statistics, and the range that a probe could narrow.
    fn weigh_statistics(&mut self, sources: &Sources<'p>) -> (Selection<'p>, Option<Range>) {
        let (root, rel, freshness) = (sources.root, self.rel, self.partitions.freshness);
        let (judged, notes) = self.target(sources).translate(&self.conditions);
        self.filter = Filter::All(vec![judged.filter, self.partitions.filter.clone()]);
        let is_resolved = self.source == Source::Probe;
        let simplest = |&condition: &Expression<'p>| {
            notes.simplified.iter().find(|(own, _)| *own == condition).map_or(condition, |&(_, plain)| plain)
        };
        let host = match is_resolved || !notes.simplified.is_empty() {
            true => freshness.now * root.filter_selectivity(&self.conditions.iter().map(simplest).collect::<Vec<_>>()),
            false => rel.rows(),
        };
        let mut selection = Selection::new(self.state.table(), &self.filter, self.partitions.growth, host);
        let (seen, changed) = (selection.range(), freshness.changed_rows());
        let with_guesses = Range { low: seen.low * judged.room[0], high: seen.high * judged.room[1], ..seen };
        let is_parent = root.entry(rel).has_children;
        let is_unique = self.partitions.is_unique_lookup(root);

        let (rows, is_hosts) = if self.conditions.is_empty() {
            (freshness.now, false)
        } else if is_unique || !is_resolved && (is_parent && notes.has_asked || self.partitions.is_thinly_sampled) {
            // A parent may have no statistics, but its children have.
            (self.partitions.host_rows(), true)
        } else if is_parent && !is_resolved {
            (self.partitions.host_rows().clamp(seen.best - changed, seen.best + changed), false)
        } else {
            // Only CREATE STATISTICS lets PostgreSQL know more of guesses together than apart.
            let range = if rel.has_extended_statistics() { with_guesses } else { seen };
            range.or_more(if notes.is_outdated || selection.is_empty() { changed } else { 0.0 }).weigh(host)
        };
        selection.set_rows(rows.max(1.0));
        if (is_hosts || judged.is_hosts) && !is_resolved {
            self.source = Source::Statistics;
        }
        self.notes = notes;

        let doubt =
            Range { best: rows, high: (with_guesses.high.max(rows) + changed).min(freshness.now), ..with_guesses };
        self.is_doubtful = !self.conditions.is_empty()
            && (selection.is_empty() || Range { high: with_guesses.high.max(rows), ..doubt }.is_wide());
        let is_worth_a_look = self.is_doubtful || !self.conditions.is_empty() && changed > TOLERATED_NEW_SHARE * rows;
        // In a table of a few rows, one row more or less is a large share of all that refers to it.
        let may_be_empty = selection.is_empty() && freshness.now < FEW_ROWS && root.base_rels().nth(1).is_some();
        (selection, (may_be_empty || is_worth_a_look && !is_unique && doubt.high > LEAST_DOUBT).then_some(doubt))
    }

    fn weigh_probe(&mut self, sources: &Sources<'p>, selection: &mut Selection<'p>, doubt: Range) {
        sources.stake.allow(self.rel, doubt.high);
        let standing = selection.rows();
        let counted = self.partitions.describes_all().then(|| sources.prober.count(self.rel, standing, doubt));
        let counted = counted.flatten().map(|sample| (sample.range, sample));
        let Some((range, sample)) = counted.or_else(|| self.with_new_pages(sources)) else { return };
        if sample.is_complete && sample.len() == 0 && selection.is_empty() && self.partitions.freshness.now < FEW_ROWS {
            sources.prober.rely_on_none();
            selection.set_rows(NEXT_TO_NONE * self.partitions.freshness.now);
            self.source = Source::Probe;
            return;
        }
        let rows = if sample.is_complete { range.weigh(standing).0 } else { range.overrule(standing) };
        if rows != standing {
            sources.prober.rely_on(rows, standing);
            selection.set_rows(rows.max(1.0));
            self.source = Source::Probe;
            self.found =
                (sample.range.best > rows / 2.0 && (self.is_doubtful || rows > 2.0 * standing)).then_some(sample);
        }
    }

    /// The rows that the build saw, and a sample of the pages that were added since.
    fn with_new_pages(&self, sources: &Sources<'p>) -> Option<(Range, Rc<Sample<'p>>)> {
        let freshness = self.partitions.freshness;
        let new_pages = self.partitions.new_pages().filter(|_| self.state.origin().tracked_share == 0.0)?;
        let sample = sources.prober.sample_pages(self.rel, &new_pages)?;
        let target = Target { changed: 0.0, ..self.target(sources) };
        let (judged, _) = target.translate(&self.conditions);
        let filter = Filter::All(vec![judged.filter, self.partitions.filter.clone()]);
        let old = Selection::new(self.state.table(), &filter, 1.0, self.rel.rows() / self.partitions.growth).range();
        let old = Range { low: old.low * judged.room[0], high: old.high * judged.room[1], ..old };
        // New versions of rows may also lie in the old pages.
        Some(((old + sample.range).or_more(freshness.replaced + freshness.touched), sample))
    }

    pub fn target<'t>(&'t self, sources: &'t Sources<'p>) -> Target<'t, 'p> {
        let changed = self.partitions.freshness.changed_share();
        Target { sources, rel: self.rel, state: self.state, binding: &self.binding, changed }
    }

    /// The rows that pass some conditions, beside the table's own or without them, if those are
    /// all understood.
    pub fn select(
        &self,
        sources: &Sources<'p>,
        conditions: &[Expression<'p>],
        with_own: bool,
    ) -> Option<Selection<'p>> {
        let (judged, notes) = self.target(sources).translate(conditions);
        notes.reason.is_none().then(|| {
            let (filter, rows) = if with_own {
                (&self.filter, self.rel.rows())
            } else {
                (&self.partitions.filter, self.partitions.freshness.now)
            };
            let (filter, host) =
                (Filter::All(vec![filter.clone(), judged.filter]), rows * sources.root.filter_selectivity(conditions));
            let mut selection = Selection::new(self.state.table(), &filter, self.partitions.growth, host);
            let unseen = if notes.is_outdated { self.partitions.freshness.changed_rows() } else { 0.0 };
            selection.set_rows(selection.range().or_more(unseen).weigh(host).0.max(1.0));
            selection
        })
    }

    /// The rows of the scan that pass one more filter.
    pub fn narrowed(&self, filter: Filter) -> Selection<'p> {
        let filter = Filter::All(vec![self.filter.clone(), filter]);
        Selection::new(self.state.table(), &filter, self.partitions.growth, self.rel.rows())
    }

    /// Whether the sampled rows that pass are not those that the query will meet.
    pub fn is_blind(&self) -> bool {
        self.is_doubtful || self.found.is_some() || self.notes.reason.is_some()
    }
}
