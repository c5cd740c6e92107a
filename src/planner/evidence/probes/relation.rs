//! A relation as a probe may see it: only the rows and columns that the current role could select,
//! no excluded column, and through no code of users.

use super::meter::Meter;
use super::sample::Sample;
use super::search::{self, Plan, Search};
use super::{lists, pages};
use crate::cache::lookup;
use crate::pg::optimizer::expression::Expression;
use crate::pg::optimizer::query::{Rel, Root};
use crate::pg::optimizer::subquery::Input;
use crate::pg::schema::catalog;
use pgrx::pg_sys;
use tkhist_core::estimate::{Range, stake};

/// Each partition costs a descent of its index for every look-up.
const MOST_PARTITIONS: usize = 32;

#[derive(Clone)]
pub struct Relation {
    pub root: Root,
    pub rel: Rel,
    /// The tables that hold its rows; none for what is no table.
    pub leaves: Vec<Rel>,
    excluded: Vec<i16>,
    /// Those that can be run. The first `policies` are those of row-level security, which must be
    /// keys of an index, so that no hidden row is met or counted.
    pub conditions: Vec<Expression>,
    pub policies: usize,
    /// PostgreSQL's selectivity for the other conditions.
    pub untested: f64,
    /// The rows that the other evidence expects.
    pub expected: f64,
}

impl Relation {
    /// `None` for a table that its owner has not built, other than a temporary one.
    pub fn new(
        root: Root,
        rel: Rel,
        expected: f64,
        resolve: impl Fn(&[Expression]) -> Vec<Expression>,
    ) -> Option<Self> {
        let (leaves, excluded, conditions) = Default::default();
        let mut relation = Self { root, rel, leaves, excluded, conditions, policies: 0, untested: 1.0, expected };
        match root.input(rel) {
            Input::Table => {
                let table = root.table(rel).filter(|_| root.entry(rel).tablesample.is_null())?;
                let is_temporary = catalog::class(table)?.relpersistence as u8 == pg_sys::RELPERSISTENCE_TEMP;
                (is_temporary || lookup::has_state(table)).then_some(())?;
                (1..=rel.info().max_attr).any(|number| root.may_select(rel, number)).then_some(())?;
                relation.leaves = root.leaves(rel);
                (relation.leaves.len() <= MOST_PARTITIONS).then_some(())?;
                relation.excluded = lookup::excluded_columns(table)?.to_vec();
                for &leaf in relation.leaves.iter().filter(|&&leaf| leaf != rel) {
                    let in_leaf = lookup::excluded_columns(root.entry(leaf).relid)?;
                    let is_excluded =
                        |&number: &i16| root.number_in_partition(leaf, number).is_some_and(|n| in_leaf.contains(&n));
                    relation
                        .excluded
                        .extend((1..=rel.info().max_attr).filter(|_| !in_leaf.is_empty()).filter(is_excluded));
                }
                relation.conditions = resolve(&root.policies(rel)?);
                relation.policies = relation.conditions.len();
                relation.conditions.iter().all(|&policy| relation.may_run(policy)).then_some(())?;
            }
            Input::Level(level) if level.is_projection() || level.as_function().is_some() => {}
            Input::Values(_) | Input::Unnest(_) | Input::Series(_) | Input::WorkTable => {}
            _ => return None,
        }
        let (runnable, others): (Vec<_>, Vec<_>) =
            resolve(&rel.filters()).into_iter().partition(|&c| relation.may_run(c));
        relation.conditions.extend(runnable);
        relation.untested = root.filter_selectivity(&others);
        Some(relation)
    }

    pub fn may_run(&self, expression: Expression) -> bool {
        let may_read = |&number: &i16| {
            number > 0
                && (self.leaves.is_empty()
                    || !self.excluded.contains(&number) && self.root.may_select(self.rel, number))
        };
        !expression.has_sub_select()
            && !expression.is_volatile()
            && expression.is_native()
            && self.root.has_values(expression)
            && expression.columns_of(self.rel.index()).iter().all(may_read)
    }

    /// Whether it may call a function that is not known to be quick.
    pub fn has_functions(&self) -> bool {
        self.leaves.is_empty() || self.conditions.iter().any(|condition| !condition.is_leakproof())
    }

    /// With bound parameters and stable functions replaced by their values. Runs functions.
    pub fn folded(&self) -> Self {
        let fold = |&condition: &Expression| if condition.can_fold() { self.root.fold(condition) } else { condition };
        Self { conditions: self.conditions.iter().map(fold).collect(), ..self.clone() }
    }

    pub fn tuples(&self) -> f64 {
        self.leaves.iter().map(|leaf| leaf.info().tuples).sum::<f64>().max(self.expected)
    }

    /// The index entries for one row of the other relations in `conditions`, if an index has them.
    pub fn matches_per_row(&self, conditions: &[Expression]) -> Option<f64> {
        Plan::new(self, conditions).map(|plan| plan.entries)
    }

    /// The work of copying a row from its page, and of finding its columns.
    pub fn work_per_row(&self) -> f64 {
        1.0 + f64::from(self.rel.info().max_attr) / 5.0
    }

    fn work_by_pages(&self, wanted: usize) -> Option<f64> {
        let tested = (wanted as f64 / (self.expected / self.untested)).min(1.0) * self.tuples();
        (self.policies == 0).then_some(tested * self.work_per_row())
    }

    fn work_by_index(&self, wanted: usize) -> Option<f64> {
        let entries = Plan::new(self, &[])?.entries.max(self.expected);
        Some(entries * (search::ENTRY + (wanted as f64 / self.expected).min(1.0) * stake::FETCH))
    }

    pub fn work_to_sample(&self, wanted: usize) -> Option<f64> {
        if self.leaves.is_empty() {
            return Some(self.expected.min(wanted as f64));
        }
        self.work_by_index(wanted).into_iter().chain(self.work_by_pages(wanted)).reduce(f64::min)
    }

    /// At least `wanted` rows, or all. `None` if the meter would not allow for even a few.
    pub fn sample(&self, wanted: usize, meter: &Meter) -> Option<Sample> {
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

    pub fn sample_by_index(&self, wanted: usize, meter: &Meter) -> Option<Sample> {
        let mut search = Search::open(self, Plan::new(self, &[])?)?;
        let wanted = if search.has_tests() || wanted > super::TELLING_ROWS {
            wanted
        } else {
            wanted.min(super::TELLING_ROWS / 2)
        };
        let found = search.find(&[], wanted, usize::MAX, meter)?;
        let mut sample = Sample::new(1);
        let (hits, weight) = (found.rows.len() as f64, found.weight());
        let (fetched, entries) = (found.fetched as f64, found.entries as f64);
        let range = Range::sampled(hits, weight);
        let range = Range { low: range.low.max(hits), high: range.high.min(entries - fetched + hits), ..range };
        if found.is_cut {
            // The first entries of an index are no fair sample, so only their number is of use.
            return Some(
                sample.finish(1.0, Some(Range { high: self.tuples().max(range.high), ..range })).thinned(self.untested),
            );
        }
        found.rows.iter().for_each(|&row| sample.push(&[], Some(row), 1.0));
        Some(sample.finish(weight, (found.fetched < found.entries).then_some(range)).thinned(self.untested))
    }
}
