//! A table with state: what its synopsis, PostgreSQL's statistics and probes together say of its rows.

use super::Values;
use super::filters::{Fixed, Notes, Translation};
use super::partitions::Parts;
use crate::host::{Host, Probed, Reading};
use crate::level::has_moved;
use crate::query::{self, Expression, Query, ids};
use crate::{Belief, Estimate, Level, Reason, Source};
use bumpalo::Bump;
use std::rc::Rc;
use tkhist_core::bits::Bits;
use tkhist_core::estimate::groups::Label;
use tkhist_core::estimate::{Distribution, Filter, Judged, Selection};
use tkhist_core::synopsis::{self, Codes, NULL_CODE, NULL_SLOT};

/// A difference of fewer rows than this changes no plan.
pub const LEAST_DOUBT: f64 = 10.0;
/// In a table of fewer rows, one row more or less is a large share of all that refers to it.
const FEW_ROWS: f64 = 100.0;
/// The share of a result that may be new rows before they are worth a look.
const TOLERATED_NEW_SHARE: f64 = 0.3;
/// The rows that changed may pass a filter this many times as often as the others.
const CHANGES_DIFFER: f64 = 2.0;
/// The rows that were added are counted from their pages, to within this share.
const PAGES_DIFFER: f64 = 0.2;
/// The rows that pass one condition may pass another this many times more or less often than all rows.
const CONDITIONS_DEPEND: f64 = 1.5;

pub struct Table<'a> {
    pub(super) host: Rc<dyn Host<'a> + 'a>,
    arena: &'a Bump,
    query: Rc<Query>,
    pub relation: usize,
    pub synopsis: synopsis::Table<'a>,
    pub parts: Parts,
    /// PostgreSQL's estimate of the scan, with all values that tkhist has.
    pub stock: f64,
    /// Keeps the rows of the scan.
    filter: Filter,
    pub fixed: Vec<Fixed>,
    /// The numbers of the columns in which all rows of the scan agree.
    pub single_valued: Vec<i16>,
    /// Columns of the synopsis, each with the only codes that pass the filters.
    allowed: Vec<(usize, Bits)>,
    /// Whether the sampled rows that pass are too few, or not those that the query will meet.
    pub is_blind: bool,
}

/// The rows that pass some conditions.
pub struct Selected<'a> {
    pub selection: Selection<'a>,
    pub belief: Belief,
    filter: Filter,
    notes: Notes,
    stock: f64,
    source: Source,
    is_blind: bool,
}

impl<'a> Table<'a> {
    pub fn new(level: &Level<'a>, relation: usize) -> Result<(Self, Selection<'a>, Estimate), Reason> {
        let (host, arena, query) = (level.host.clone(), level.arena, level.query.clone());
        let synopsis = host.table(relation);
        let parts = Parts::new(query.table(relation).ok_or(Reason::NoState)?, synopsis)?;
        let (stock, filter) = (parts.stock_rows, Filter::EVERYTHING);
        let (fixed, single_valued, allowed, is_blind) = Default::default();
        let table = Self {
            host,
            arena,
            query,
            relation,
            synopsis,
            parts,
            stock,
            filter,
            fixed,
            single_valued,
            allowed,
            is_blind,
        };

        let filters = if table.parts.now > 0.0 { &level.query.relations[relation].filters[..] } else { &[] };
        let Selected { mut selection, belief, filter, notes, stock, source, is_blind } =
            table.select(filters, stock, true);
        let other_rows = table.parts.other_rows;
        let rows = if table.parts.now > 0.0 { belief.best.max(1.0) } else { 0.0 } + other_rows;
        let belief = if other_rows > 0.0 { belief + Belief::within(other_rows, super::STOCK_FACTOR) } else { belief };
        selection.set_rows(belief.best);
        table.keep_nulls(&mut selection, &notes);
        let estimate = Estimate { rows, belief, source: Some(source), reason: notes.reason };
        let Notes { fixed, single_valued, allowed, .. } = notes;
        let table = Self { stock: stock + other_rows, filter, fixed, single_valued, allowed, is_blind, ..table };
        Ok((table, selection, estimate))
    }

    /// A key that must be NULL joins nothing, however few sampled rows show that.
    fn keep_nulls(&self, selection: &mut Selection<'a>, notes: &Notes) {
        let are_null = notes.allowed.iter().filter(|(_, codes)| codes.iter().eq([NULL_CODE]));
        for key in are_null.filter_map(|&(column, _)| self.plain().key_on(self.plain().columns[column]?)) {
            selection.keep_nulls(self.arena, key);
        }
    }

    pub fn plain(&self) -> &query::Table {
        self.query.table(self.relation).expect("it was made from a table")
    }

    /// Whether each row has a value of its own. A unique key lets any number of rows have NULL.
    pub fn is_identified_by(&self, key: usize) -> bool {
        self.synopsis.keys[key].is_unique && self.synopsis.counts(key)[NULL_SLOT] == 0.0
    }

    pub fn is_filtered(&self) -> bool {
        !self.query.relations[self.relation].filters.is_empty()
    }

    pub(super) fn share_out(&self, selection: &Selection<'a>, rows: f64) -> Vec<f64> {
        self.parts.share_out(self.plain(), self.synopsis, self.is_filtered().then_some(selection), rows)
    }

    /// `stock` is PostgreSQL's estimate. `is_scan` says that the conditions are the table's filters.
    pub fn select(&self, conditions: &[Expression], stock: f64, is_scan: bool) -> Selected<'a> {
        let (plain, parts) = (self.plain(), &self.parts);
        let (judged, notes) = self.translate(conditions, parts.changed_share());
        let (mut selection, filter) = self.apply(judged.filter, &parts.filter, parts.growth);
        let simplest = |id| notes.simplified.iter().find(|[written, _]| *written == id).map_or(id, |&[_, plain]| plain);
        let has_better_form = is_scan && plain.has_probed_filter || !notes.simplified.is_empty();
        let stock = if has_better_form {
            parts.now * self.host.selectivity(&ids(conditions).into_iter().map(simplest).collect::<Vec<_>>())
        } else {
            stock
        };

        // There may always be a row, even if it was added a moment ago.
        let unseen = if selection.is_empty() { parts.changed + 1.0 } else { 1.0 - selection.belief().high() };
        let drift = Belief::within(1.0, 1.0 + CHANGES_DIFFER * (parts.changed_share() + plain.tracked_share));
        let seen = (selection.belief() * drift).or_more(unseen);
        let guesses = judged.share.doubt();
        let is_unique = is_scan && plain.is_unique_lookup;
        // PostgreSQL may know more of all conditions than of each: by CREATE STATISTICS, or by a parent's children.
        let knows_more_of_all = plain.has_extended_statistics || plain.has_children;
        let belief = match () {
            _ if conditions.is_empty() => Belief::within(parts.now, 1.0 + PAGES_DIFFER * parts.changed_share()),
            _ if notes.is_contradiction => Belief::exactly(0.0),
            _ if is_unique => (seen.toward(stock) * guesses).at_most(plain.parts.len() as f64),
            _ if !has_better_form && (knows_more_of_all && notes.has_guessed || parts.is_thinly_sampled) => {
                guesses * stock
            }
            _ => seen.toward(stock) * guesses,
        };
        let belief = if is_unique { belief } else { belief.at_most(parts.now) };
        let source = match () {
            _ if is_scan && plain.has_probed_filter => Source::Probe,
            _ if is_unique || judged.is_stock || !conditions.is_empty() && belief.has_followed(stock, seen) => {
                Source::Statistics
            }
            _ => Source::Synopsis,
        };
        let is_blind = selection.is_empty()
            || belief.is_wide()
            || is_unique && belief.low() < belief.best
            || notes.reason.is_some();
        selection.new_share = (1.0 - 1.0 / judged.growth).max(0.0);
        let mut selected = Selected { selection, belief, filter, notes, stock, source, is_blind };

        let possible = belief.or_more(parts.changed).at_most(parts.now);
        let is_in_doubt = is_blind || parts.changed > TOLERATED_NEW_SHARE * belief.best;
        let may_be_empty = selected.selection.is_empty() && parts.now < FEW_ROWS && self.query.relations.len() > 1;
        let may_pass = !conditions.is_empty() && !selected.notes.is_contradiction;
        if may_pass && (may_be_empty || is_in_doubt && !is_unique && possible.high() > LEAST_DOUBT) {
            self.probe(conditions, &mut selected, possible);
        }
        selected.selection.set_rows(selected.belief.best);
        selected
    }

    /// Tries each way to count the rows, until they are known well enough.
    fn probe(&self, conditions: &[Expression], selected: &mut Selected<'a>, mut possible: Belief) {
        let before = selected.belief;
        // Only where the synopsis knows the old rows does a look at the new ones complete it.
        let knows_old_rows = selected.notes.reason.is_none() && self.plain().tracked_share == 0.0;
        for reading in [Reading::Index, if knows_old_rows { Reading::NewPages } else { Reading::Pages }] {
            // Some pages would miss the rows of a narrow filter, so they are asked only what the synopsis cannot tell.
            let unknown = selected
                .notes
                .unknown
                .as_ref()
                .filter(|(some, _)| reading == Reading::Pages && some.len() < conditions.len());
            let probed = match unknown {
                Some((some, guess)) => {
                    self.host.probe_count(self.relation, some, reading, *guess * self.parts.now).map(|probed| {
                        let known = (before / *guess).no_surer_than(Belief::within(1.0, CONDITIONS_DEPEND));
                        Probed { rows: known * probed.rows * (1.0 / self.parts.now), ..probed }
                    })
                }
                None => self.host.probe_count(self.relation, &ids(conditions), reading, possible),
            };
            let Some(probed) = probed else { continue };
            possible = probed.rows;
            if reading == Reading::NewPages {
                let (judged, _) = self.translate(conditions, 0.0);
                let old = self.apply(judged.filter, &self.parts.filter, 1.0).0.belief() * judged.share.doubt();
                // New versions of rows may also lie in the old pages.
                possible = (old + probed.rows).or_more(self.parts.rewritten);
            }
            selected.belief = possible.combine(selected.belief);
            if !probed.has_rows {
                selected.belief = selected.belief.toward(selected.stock);
            } else if selected.belief.best > before.best && selected.notes.reason.is_none() && self.parts.changed > 0.0
            {
                let old_share = (1.0 - selected.selection.new_share) * before.best / selected.belief.best;
                selected.selection.new_share = 1.0 - old_share;
            }
            if !possible.is_wide() {
                break;
            }
        }
        let is_empty = selected.belief.high() == 0.0;
        if selected.belief.has_followed(possible.best, before) || is_empty {
            selected.source = Source::Probe;
        }
        if has_moved(selected.belief.best, before.best) || is_empty && self.query.relations.len() > 1 {
            selected.is_blind = true;
            self.host.rely_on_probe();
        }
    }

    fn translate(&self, conditions: &[Expression], changed: f64) -> (Judged, Notes) {
        let mut translation = Translation { table: self, changed, notes: Notes::default() };
        (translation.all(conditions), translation.notes)
    }

    fn apply(&self, filter: Filter, within: &Filter, growth: f64) -> (Selection<'a>, Filter) {
        let filter = Filter::All(vec![filter, within.clone()]);
        (Selection::new(self.synopsis, &filter, growth), filter)
    }

    /// The rows of the scan that pass more conditions, and their share of it. It makes no probe.
    pub fn narrowed(&self, conditions: &[Expression]) -> (Selection<'a>, Belief) {
        let (judged, notes) = self.translate(conditions, self.parts.changed_share());
        let doubt = judged.share.doubt();
        let within = if self.is_blind { &self.parts.filter } else { &self.filter };
        let [all, mut passing] = [Filter::EVERYTHING, judged.filter].map(|filter| self.apply(filter, within, 1.0).0);
        self.keep_nulls(&mut passing, &notes);
        let share = passing.belief().or_more(self.parts.changed_share() * all.rows() * f64::from(passing.is_empty()))
            * doubt
            * (1.0 / all.rows());
        (passing, share.at_most(1.0))
    }

    /// The rows of the table that pass other conditions, by the synopsis alone.
    pub fn sampled(&self, conditions: &[Expression]) -> Option<Selection<'a>> {
        let (judged, notes) = self.translate(conditions, self.parts.changed_share());
        notes.reason.is_none().then(|| self.apply(judged.filter, &self.parts.filter, self.parts.growth).0)
    }

    /// A stored key has a top-k histogram. For anything else a dictionary is one: its exact entries are the
    /// dominant keys, and its runs the background.
    pub fn values(&self, expression: &Expression) -> Option<Values<'a>> {
        let (synopsis, sample) = (self.synopsis, self.synopsis.sample());
        if let Some(key) = expression.column().and_then(|column| self.plain().key_on(column.number)) {
            let domain = self.host.domain(self.relation, key)?;
            let distribution =
                Distribution::of_all_keys(domain, synopsis.counts(key), synopsis.distinct(key), synopsis.rows);
            let coding = sample.map(|sample| (Codes::Wide(sample.keys[key].slots), (0..domain.slots()).collect()));
            return Some(Values { distribution, stored_key: Some(key), coding });
        }
        let (sample, labels) = (sample?, self.host.labels(self.relation, expression.id)?);
        let column = &synopsis.columns[labels.column];
        // Where an expression makes the same of many entries, it does so of the values between them too.
        let are_all_known = expression.column().is_none() && Label::merges_entries(&labels.keys);
        let runs = column.runs(synopsis.arrays);
        let is_run = |code: usize| !are_all_known && runs.contains(code) && labels.keys[code].is_some();
        let allowed: Vec<_> =
            self.allowed.iter().filter(|(column, codes)| *column == labels.column && codes.count() > 0).collect();
        let rows = |code: usize| {
            let is_allowed = allowed.iter().all(|(_, codes)| codes.contains(code));
            f64::from(is_allowed) * synopsis.rows * column.share_of_range(synopsis.arrays, code..code + 1)
        };
        let (in_runs, exact): (Vec<usize>, Vec<usize>) = (0..column.codes()).partition(|&code| is_run(code));
        let background: f64 = in_runs.iter().copied().map(rows).sum();
        let keys = labels
            .distinct
            .map_or(background, |all| (all - exact.len() as f64).max(in_runs.len() as f64).min(background));
        let values: Vec<_> = exact.into_iter().map(|code| (labels.keys[code], rows(code))).collect();
        let distribution = Distribution::of_values(self.arena, &values, [background, keys]);
        let slot = |code: usize| match labels.keys[code] {
            _ if is_run(code) => distribution.domain.first_background_slot(),
            key => key.map_or(NULL_SLOT, |key| distribution.domain.slot_for(key)),
        };
        let coding = Some((sample.codes[labels.column], (0..column.codes()).map(slot).collect()));
        Some(Values { distribution, stored_key: None, coding })
    }
}
