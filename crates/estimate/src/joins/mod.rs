//! The rows of any set of a level's relations.
//!
//! They are JTKH's product over the `keys` that equalities join, times the shares of all other
//! `conditions`, times what each of the `special` joins makes of an outer row, times the `corrections`
//! for what was `measured`. `steps` takes a set apart in one fixed order.

mod conditions;
mod corrections;
pub mod dominant;
pub mod keys;
mod measured;
mod pairs;
mod special;
mod steps;

use crate::level::decide;
use crate::query::{ExpressionId, JoinKind, Set};
use crate::scans::table::LEAST_DOUBT;
use crate::{Belief, Estimate, Level, Reason, Source};
use corrections::Corrections;
use hashbrown::HashMap;
use keys::Keys;
use special::Special;
use tkhist_core::bits::ones;

/// A pass over this many sampled rows is a small part of the planner's own work on a join.
const WORK_PER_JOIN: usize = 1000;
/// One row makes a nested loop look free however dear its inner side, so a join that may have more gets this many.
const LEAST_DOUBTFUL_ROWS: f64 = 2.0;

#[derive(Clone, Copy)]
pub(crate) struct Size {
    pub belief: Belief,
    /// The same without the doubt about new rows. It is what a correction multiplies.
    as_built: Belief,
    /// The relations that JTKH multiplied, and its product.
    pub keyed: Set,
    pub keyed_rows: f64,
    /// Whether anything but PostgreSQL's selectivities joins them.
    is_known: bool,
    /// The rows that were handed out.
    decided: Option<f64>,
}

#[derive(Default)]
pub(crate) struct Joins<'a> {
    is_prepared: bool,
    pub keys: Keys<'a>,
    pub specials: Vec<Special<'a>>,
    pub corrections: Corrections,
    /// Those for the matches on keys alone.
    pub key_corrections: Corrections,
    /// The sets that a probe measured.
    pub probed: Vec<Set>,
    /// The sets that were found to have rows where JTKH sees none. All keys count as alike in any that contains one.
    pub unforeseen: Vec<Set>,
    sizes: HashMap<Set, Size>,
    stocks: HashMap<Set, f64>,
    steps: steps::Known,
    /// By conditions, and the relations that may be NULL in them.
    shares: HashMap<(Vec<ExpressionId>, Set), (Belief, bool)>,
}

impl<'a> Level<'a> {
    /// The estimate of a set. Its source and reason are about the join of `inner` to the rest.
    pub fn join(&mut self, set: Set, inner: Set) -> Estimate {
        let (rows, size) = (self.rows(set), self.size(set));
        let spans = |relations: Set| relations & inner != 0 && relations & set & !inner != 0;
        let is_on_keys = self.joins.keys.classes.iter().any(|class| spans(class.members))
            || self.joins.specials.iter().flat_map(|special| &special.link).any(|link| spans(link.relations()));
        let has_state = |side: Set| ones(side).any(|relation| self.scans[relation].table.is_some());
        let (source, reason) = match () {
            _ if self.joins.probed.iter().any(|&probed| probed & !set == 0 && spans(probed)) => {
                (Some(Source::Probe), None)
            }
            _ if is_on_keys => (Some(Source::Synopsis), None),
            _ if has_state(inner) && has_state(set & !inner) => (None, Some(Reason::UnknownJoin)),
            _ => (None, Some(Reason::NoState)),
        };
        Estimate { rows, belief: size.belief, source, reason }
    }

    /// The rows to give a join, unless PostgreSQL's own figure is as good.
    pub fn rows_to_give(&mut self, set: Set) -> Option<f64> {
        Some(self.rows(set)).filter(|&rows| self.size(set).is_known || rows == LEAST_DOUBTFUL_ROWS)
    }

    pub(crate) fn rows(&mut self, set: Set) -> f64 {
        if set.is_power_of_two() {
            return self.scan(set.trailing_zeros() as usize).rows.max(1.0);
        }
        let size = self.size(set);
        size.decided.unwrap_or_else(|| {
            let is_joined_on = set != self.query.everything();
            let least = if is_joined_on && size.belief.high() > LEAST_DOUBT { LEAST_DOUBTFUL_ROWS } else { 1.0 };
            let rows = decide(size.belief, || self.stock(set)).max(least);
            self.joins.sizes.insert(set, Size { decided: Some(rows), ..size });
            rows
        })
    }

    pub(crate) fn prepare_joins(&mut self) {
        if std::mem::replace(&mut self.joins.is_prepared, true) || self.scans.len() == 1 {
            return;
        }
        self.find_classes();
        let links: Vec<_> = (0..self.query.special_joins.len()).map(|join| self.find_link(join)).collect();
        if self.is_empty() {
            self.jtkh.forgo_passes();
        } else {
            self.probe_keys(&links);
            self.measure_inner_joins();
        }
        links.into_iter().for_each(|link| self.add_special(link));
    }

    /// Whether a relation that every row needs was found to have none.
    pub(crate) fn is_empty(&self) -> bool {
        let can_be_empty = self.query.special_joins.iter().all(|join| join.kind == JoinKind::Semi);
        can_be_empty && self.scans.iter().any(|scan| scan.estimate.belief.high() == 0.0)
    }

    pub(crate) fn size(&mut self, set: Set) -> Size {
        self.prepare_joins();
        if let Some(&size) = self.joins.sizes.get(&set) {
            return size;
        }
        let specials = self.outermost_specials(set);
        let joined = specials.iter().fold(set, |rest, &join| rest & !self.query.special_joins[join].inner);
        let corrections = self.joins.corrections.of(joined);
        let scans: Belief = ones(joined).map(|relation| self.scan(relation).belief.doubt()).product();
        let is_foreseen = self.joins.unforeseen.iter().all(|part| part & !joined != 0);
        let (mut keyed, mut belief) =
            (joined, scans * (self.jtkh.doubt(joined) * corrections).no_surer_than(Belief::ONE));
        // PostgreSQL would count a relation that most likely has no row as having one.
        let mut is_known = corrections != Belief::ONE
            || ones(joined).any(|relation| self.scan(relation).belief.best < 0.5)
            || self.joins.keys.classes.iter().any(|class| (class.members & joined).count_ones() > 1);
        for &join in &specials {
            let special = &self.joins.specials[join];
            let link = special.link.as_ref().filter(|link| is_foreseen && link.outer_relations & keyed != 0);
            keyed |= link.map_or(0, |_| special.tree);
            belief = belief * if link.is_some() { special.beside_key } else { special.per_row };
            is_known |= special.is_known;
        }
        for step in self.steps(set, &specials, false) {
            let (share, is_ours) = self.share(&step.conditions, [step.before, step.added]);
            (belief, is_known) = (belief * share, is_known || is_ours);
        }
        self.jtkh.allow_work(WORK_PER_JOIN);
        let keyed_rows = if is_foreseen { self.jtkh.rows(keyed) } else { self.if_keys_were_alike(joined) };
        let as_built = belief * keyed_rows;
        let belief = self.with_new_rows(as_built, joined, keyed_rows);
        *self.joins.sizes.entry(set).or_insert(Size { belief, as_built, keyed, keyed_rows, is_known, decided: None })
    }

    fn if_keys_were_alike(&self, set: Set) -> f64 {
        ones(set).fold(self.jtkh.uniform_selectivity(set), |rows, relation| rows * self.jtkh.selection(relation).rows())
    }

    /// Rows that changed may join where the synopsis sees no match, about as often as if all keys were alike.
    fn with_new_rows(&self, belief: Belief, set: Set, keyed_rows: f64) -> Belief {
        let changed = ones(set).map(|relation| self.scans[relation].changed_share).fold(0.0, f64::max);
        if changed == 0.0 || set.is_power_of_two() || self.joins.probed.contains(&set) {
            return belief;
        }
        let more = belief.best * (self.if_keys_were_alike(set) / keyed_rows - 1.0);
        // Most are like the old rows. PostgreSQL is heard only for those that a filter singles out, or that meet each other.
        let singled_out =
            ones(set).map(|relation| self.jtkh.selection(relation).new_share).fold(changed * changed, f64::max);
        // All of a table's new rows may also refer to one row that is here.
        let referring = ones(set).filter(|&relation| !self.is_referenced(set & !(1 << relation), relation));
        let all_new = referring
            .map(|relation| self.scans[relation].changed_share * self.scan(relation).rows)
            .fold(changed * more, f64::max);
        belief.or_more(singled_out * more).or_more_unknown(all_new)
    }

    /// What PostgreSQL alone would have estimated.
    pub(crate) fn stock(&mut self, set: Set) -> f64 {
        if set.is_power_of_two() {
            return self.stock_of_scan(set.trailing_zeros() as usize);
        } else if let Some(&rows) = self.joins.stocks.get(&set) {
            return rows;
        }
        let (specials, mut rows) = (self.outermost_specials(set), 1.0);
        for step in self.steps(set, &specials, true) {
            let (added, sides) = (self.stock(step.added), [step.before, step.added]);
            let joined = match step.special {
                None => rows * added,
                Some(join) => {
                    let (kind, on) =
                        (self.query.special_joins[join].kind, self.joins.specials[join].conditions.clone());
                    let share =
                        self.stock_selectivity(&on, sides, matches!(kind, JoinKind::Semi | JoinKind::Anti), true);
                    match kind {
                        JoinKind::Semi => rows * share,
                        JoinKind::Anti => rows * (1.0 - share),
                        JoinKind::Full => (rows * added * share).max(rows).max(added),
                        _ => (rows * added * share).max(rows),
                    }
                }
            };
            rows = (joined * self.stock_selectivity(&step.conditions, sides, false, true)).max(1.0);
        }
        *self.joins.stocks.entry(set).or_insert(rows)
    }
}
