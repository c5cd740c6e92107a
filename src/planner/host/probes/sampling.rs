//! Draws rows of a relation in the cheapest way that it has.

use super::meter::Meter;
use super::relation::Relation;
use super::sample::Sample;
use super::search::{Plan, Search};
use super::{lists, pages};
use crate::pg::optimizer::expression::Expression;
use tkhist_core::estimate::{Belief, stake};

/// Fetching some rows that are all alive leaves room for this many dead ones among them.
const DEAD_UNSEEN: f64 = 3.0;

impl<'p> Relation<'p> {
    /// The index entries for one row of the other relations in `conditions`, if an index has them.
    pub fn matches_per_row(&self, conditions: &[Expression<'p>]) -> Option<f64> {
        Plan::new(self, conditions).map(|plan| plan.entries)
    }

    fn work_by_pages(&self, wanted: usize) -> Option<f64> {
        let tested = (wanted as f64 / (self.expected / self.untested)).min(1.0) * self.tuples();
        (self.policies == 0).then_some(tested * self.work_per_row())
    }

    fn work_by_index(&self, wanted: usize) -> Option<f64> {
        let entries = Plan::new(self, &[])?.entries.max(self.expected);
        Some(entries * (stake::ENTRY + (wanted as f64 / self.expected).min(1.0) * stake::FETCH))
    }

    pub fn work_to_sample(&self, wanted: usize) -> Option<f64> {
        if self.leaves.is_empty() {
            return Some(self.expected.min(wanted as f64));
        }
        self.work_by_index(wanted).into_iter().chain(self.work_by_pages(wanted)).reduce(f64::min)
    }

    /// At least `wanted` rows, or all. `None` if the meter would not allow for even a few.
    pub fn sample(&self, wanted: usize, meter: &Meter) -> Option<Sample<'p>> {
        const FEWEST: usize = 8;
        if self.leaves.is_empty() {
            return lists::rows(self, wanted, meter);
        }
        let affordable = |work: Option<f64>| work.filter(|&work| work < meter.left());
        let by_index = affordable(self.work_by_index(FEWEST.min(wanted))).and(self.work_by_index(wanted));
        let by_pages = affordable(self.work_by_pages(FEWEST.min(wanted))).and(self.work_by_pages(wanted));
        match (by_index, by_pages) {
            (Some(index), pages) if pages.is_none_or(|pages| index <= pages) => self.sample_by_index(wanted, meter),
            (_, Some(_)) => {
                pages::sample(self, &self.leaves.iter().map(|&leaf| (leaf, 0)).collect::<Vec<_>>(), wanted, meter)
            }
            _ => None,
        }
    }

    pub fn sample_by_index(&self, wanted: usize, meter: &Meter) -> Option<Sample<'p>> {
        let mut search = Search::open(self, Plan::new(self, &[])?, meter)?;
        let wanted = if search.has_tests() || wanted > super::TELLING_ROWS {
            wanted
        } else {
            wanted.min(super::TELLING_ROWS / 2)
        };
        let found = search.find(&[], wanted, usize::MAX, meter)?;
        let mut sample = Sample::new(1);
        let (hits, weight) = (found.rows.len() as f64, found.weight());
        let (fetched, entries) = (found.fetched as f64, found.entries as f64);
        let rows = Belief::sampled(hits, weight).at_least(hits).at_most(entries - fetched + hits);
        // With no other condition, only dead entries make the count uncertain.
        let rows = if hits == fetched && !search.has_tests() {
            Belief::between(entries * (1.0 - DEAD_UNSEEN / fetched.max(DEAD_UNSEEN)), entries, entries)
        } else {
            rows
        };
        if found.is_cut {
            // The first entries of an index are no fair sample, so only their number is of use.
            return Some(sample.finish(1.0, Some(rows.or_more(self.tuples() - rows.high()))).thinned(self.untested));
        }
        found.rows.iter().for_each(|&row| sample.push(&[], Some(row), 1.0));
        Some(sample.finish(weight, (found.fetched < found.entries).then_some(rows)).thinned(self.untested))
    }
}
