//! The joins of a level that were measured, and what that changes in the joins that contain them.

use super::measuring::{LEAST_TYPICAL_ROWS, measure, trusted};
use super::model::Model;
use super::pairs::{self, Judged};
use super::{cycles, shared_values};
use crate::pg::optimizer::query::Rel;
use crate::planner::evidence::probes::{Sample, Usage};
use crate::planner::read::steps::{Kind, Step};
use crate::planner::read::{Set, covered};
use std::rc::Rc;
use tkhist_core::estimate::{Corrections, Range, Source};

/// A probe is carried on to joins of up to this many relations.
const MOST_RELATIONS: u32 = 4;
/// A join that is this many times off likely has unusual rows, whose next join is off too.
const SURPRISE: f64 = 3.0;

pub struct Measurement<'p> {
    pub sets: [Set; 2],
    pub kind: Kind,
    pub source: Source,
    pub usage: Usage,
    pub range: Range,
    /// Its join clauses, and PostgreSQL's selectivity for those that are on no known key.
    pub clauses: usize,
    pub host_selectivity: f64,
    pub sample: Option<Rc<Sample<'p>>>,
}

#[derive(Default)]
pub struct Measured<'p> {
    pub corrections: Corrections,
    pub measurements: Vec<Measurement<'p>>,
}

impl<'p> Measured<'p> {
    pub fn new(model: &mut Model<'p>, pairs: &mut [Judged<'p>]) -> Self {
        let mut measured = Self::default();
        // The budget goes first to the joins that few rows drive, which cost least and vary most.
        let fewest = |pair: &Judged| pair.step.outer[0].rows().min(pair.step.inner.rows());
        pairs.sort_by_key(|pair| (pair.step.kind != Kind::Inner, fewest(pair) as u64));
        let mut surprises = Vec::new();
        for pair in pairs.iter() {
            let expected = model.base_rows(pair.step.outer[0]) * pair.fan_out(model);
            let Some((range, source, sample)) = measure(model, pair, expected) else { continue };
            let factor = measured.add(model, pair, expected, (range, source), sample.clone());
            let is_unusual = |sample: &Rc<Sample>| pair.step.kind == Kind::Inner && is_unusual(sample, factor);
            surprises.extend(sample.filter(is_unusual).map(|sample| (pair.step.members(), expected, sample)));
        }
        for (members, expected, sample) in surprises {
            measured.carry_on(model, &members, expected, &sample);
        }
        measured.close_cycle(model);
        for pair in pairs.iter().filter(|pair| pair.step.kind == Kind::Inner) {
            for (set, factor) in shared_values::corrections(model, pair) {
                measured.corrections.add(set, set, factor * measured.corrections.of(set));
            }
        }
        measured
    }

    /// What the set's rows are multiplied by. The estimator's floor is not raised with them.
    fn factor(&self, model: &mut Model<'p>, set: Set) -> f64 {
        let factor = self.corrections.of(set);
        if factor > 1.0 { (factor / model.flooring(set)).max(1.0) } else { factor }
    }

    /// What joining two sets adds to their own factors.
    pub fn factor_between(&self, model: &mut Model<'p>, left: Set, right: Set) -> f64 {
        if self.corrections.is_empty() {
            return 1.0;
        }
        self.factor(model, left | right) / (self.factor(model, left) * self.factor(model, right))
    }

    pub fn of_set(&self, set: Set) -> Option<&Measurement<'p>> {
        self.measurements.iter().find(|known| known.sets[0] | known.sets[1] == set)
    }

    /// The measurement of the most relations that needs both sets, and no others.
    pub fn between(&self, left: Set, right: Set) -> Option<&Measurement<'p>> {
        let spans = |known: &&Measurement| {
            let [a, b] = known.sets;
            a & !left == 0 && b & !right == 0 || a & !right == 0 && b & !left == 0
        };
        self.measurements.iter().filter(spans).max_by_key(|known| known.sets[0].count_ones())
    }

    /// Weighs the measurement of an outer, semi or anti join, whose other evidence is known only
    /// once the planner forms it.
    pub fn weigh_formed(&mut self, model: &Model<'p>, set: Set, standing: f64) {
        if let Some(known) = self.of_set(set).filter(|known| known.kind != Kind::Inner) {
            let rows = known.range.overrule(standing);
            model.sources.prober.rely_on(rows, standing);
            self.corrections.add(set, set, rows / standing);
        }
    }

    /// `unmeasured` are the rows without any correction. Returns how far this one moved the estimate.
    fn add(
        &mut self,
        model: &mut Model<'p>,
        pair: &Judged<'p>,
        unmeasured: f64,
        (range, source): (Range, Source),
        sample: Option<Rc<Sample<'p>>>,
    ) -> f64 {
        let (set, kind) = (pair.set(), pair.step.kind);
        let standing = unmeasured * self.factor(model, set);
        let rows = if kind == Kind::Inner { range.overrule(standing) } else { standing };
        if rows != standing {
            if source == Source::Probe {
                model.sources.prober.rely_on(rows, standing);
            }
            let flooring = if rows > unmeasured { model.flooring(set) } else { 1.0 };
            self.corrections.add(set, reach(model, pair), rows / unmeasured * flooring);
        }
        let (usage, clauses) = (model.sources.prober.take_usage(), pair.step.clauses.len());
        let Judged { sets, host_selectivity, .. } = *pair;
        self.measurements.push(Measurement { sets, kind, source, usage, range, clauses, host_selectivity, sample });
        rows / standing
    }

    /// Follows a sample around a cycle, whose last clause may keep anything from chance to all rows.
    fn close_cycle(&mut self, model: &mut Model<'p>) -> Option<()> {
        let mut steps = cycles::shortest(model, MOST_RELATIONS)?.into_iter().map(|step| Judged::new(model, step));
        let (first, rest) = (steps.next()?, steps.collect::<Vec<_>>());
        let mut unmeasured = model.base_rows(first.step.outer[0]) * first.fan_out(model);
        let last = rest.last().unwrap_or(&first);
        self.of_set(last.set()).is_none().then_some(())?;
        let mut sample = model.sources.prober.join(&first.step, unmeasured, false)?;
        for next in &rest {
            unmeasured *= next.fan_out(model);
            sample = model.sources.prober.extend(&sample, &next.step)?;
        }
        self.add(model, last, unmeasured, (trusted(last, &sample), Source::Probe), None);
        Some(())
    }

    /// Joins the sample of some relations to each neighbour in turn.
    fn carry_on(&mut self, model: &mut Model<'p>, members: &[Rel<'p>], unmeasured: f64, sample: &Sample<'p>) {
        let set = members.iter().fold(0, |set, &rel| set | model.query.set_of(rel));
        if sample.len() == 0 || set.count_ones() >= MOST_RELATIONS {
            return;
        }
        let root = model.root;
        for rel in root.base_rels().filter(|rel| !members.contains(rel) && !rel.is_empty()) {
            if !model.sources.prober.is_possible() || self.of_set(set | model.query.set_of(rel)).is_some() {
                continue;
            }
            let Some(step) = Step::new(root, members, rel).filter(|step| step.kind == Kind::Inner) else { continue };
            let pair = Judged::new(model, step);
            if pair.unknown.is_empty() && pairs::is_mere_reference(model, pair.sets) {
                continue;
            }
            let unmeasured = unmeasured * pair.fan_out(model);
            let Some(next) = model.sources.prober.extend(sample, &pair.step).map(Rc::new) else { continue };
            let factor = self.add(model, &pair, unmeasured, (trusted(&pair, &next), Source::Probe), Some(next.clone()));
            if is_unusual(&next, factor) {
                self.carry_on(model, &pair.step.members(), unmeasured, &next);
            }
        }
    }
}

/// Whether the next join of these rows may be far from an average one: they moved the estimate by
/// `factor`, or are too few to be average.
fn is_unusual(sample: &Sample, factor: f64) -> bool {
    !(1.0 / SURPRISE..SURPRISE).contains(&factor) || sample.is_complete && sample.range.best < 4.0 * LEAST_TYPICAL_ROWS
}

/// The relations that a correction speaks for. One clause joins a relation to all members of a
/// known class, so it must not be corrected once for each of them.
fn reach<'p>(model: &Model<'p>, pair: &Judged<'p>) -> Set {
    let unknown = pair.step.clauses.iter().filter(|clause| pair.unknown.contains(&clause.expression()));
    let equalities: Vec<_> = unknown.filter_map(|clause| clause.equality()).collect();
    let classes = model.keys.classes.iter().filter(|class| {
        class.members & covered(pair.set()) != 0 && class.equalities.iter().any(|id| equalities.contains(id))
    });
    classes.fold(pair.set(), |set, class| set | Set::from(class.members))
}
