//! Corrects the joins that the model knows too little of, by the best evidence that there is: the
//! keys of a subquery or of the branches of a UNION ALL, the values of a list, or a probe.

use super::model::Model;
use super::pairs::{self, Judged, MOST_VALUES};
use super::shared_values;
use crate::pg::data::cells::KeyType;
use crate::pg::optimizer::expression::Expression;
use crate::pg::optimizer::query::Rel;
use crate::pg::optimizer::subquery::Input;
use crate::planner::evidence::probes::{Sample, Usage};
use crate::planner::read::steps::{Kind, Step};
use crate::planner::read::{Set, covered};
use std::rc::Rc;
use tkhist_core::estimate::{Corrections, JoinKey, Range, Source};

/// A probe is carried on to joins of up to this many relations.
const MOST_RELATIONS: u32 = 4;
/// A join that is this many times off likely has unusual rows, whose next join is off too.
const SURPRISE: f64 = 3.0;
/// With less at stake, a pass over a domain's slots would cost a notable part of the query.
const LEAST_STAKE: f64 = 200.0;
/// Fewer rows than this need not have keys that are anything like their shares.
const LEAST_TYPICAL_ROWS: f64 = 16.0;

pub struct Measurement {
    pub sets: [Set; 2],
    pub kind: Kind,
    pub source: Source,
    pub usage: Usage,
    pub range: Range,
    /// Its join clauses, and PostgreSQL's selectivity for those that are on no known key.
    pub clauses: usize,
    pub host_selectivity: f64,
    pub sample: Option<Rc<Sample>>,
}

#[derive(Default)]
pub struct Measured {
    pub corrections: Corrections,
    pub measurements: Vec<Measurement>,
}

impl Measured {
    pub fn new(model: &mut Model, pairs: &mut [Judged]) -> Self {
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
        for pair in pairs.iter().filter(|pair| pair.step.kind == Kind::Inner) {
            for (set, factor) in shared_values::corrections(model, pair) {
                measured.corrections.add(set, set, factor * measured.corrections.of(set));
            }
        }
        measured
    }

    /// What the set's rows are multiplied by. The estimator's floor is not raised with them.
    fn factor(&self, model: &mut Model, set: Set) -> f64 {
        let factor = self.corrections.of(set);
        if factor > 1.0 { (factor / model.flooring(set)).max(1.0) } else { factor }
    }

    /// What joining two sets adds to their own factors.
    pub fn factor_between(&self, model: &mut Model, left: Set, right: Set) -> f64 {
        if self.corrections.is_empty() {
            return 1.0;
        }
        self.factor(model, left | right) / (self.factor(model, left) * self.factor(model, right))
    }

    pub fn of_set(&self, set: Set) -> Option<&Measurement> {
        self.measurements.iter().find(|known| known.sets[0] | known.sets[1] == set)
    }

    /// The measurement of the most relations that needs both sets, and no others.
    pub fn between(&self, left: Set, right: Set) -> Option<&Measurement> {
        let spans = |known: &&Measurement| {
            let [a, b] = known.sets;
            a & !left == 0 && b & !right == 0 || a & !right == 0 && b & !left == 0
        };
        self.measurements.iter().filter(spans).max_by_key(|known| known.sets[0].count_ones())
    }

    /// Weighs the measurement of an outer, semi or anti join, whose other evidence is known only
    /// once the planner forms it.
    pub fn weigh_formed(&mut self, model: &Model, set: Set, standing: f64) {
        if let Some(known) = self.of_set(set).filter(|known| known.kind != Kind::Inner) {
            let rows = known.range.overrule(standing);
            model.sources.prober.rely_on(rows, standing);
            self.corrections.add(set, set, rows / standing);
        }
    }

    /// `unmeasured` are the rows without any correction. Returns how far this one moved the estimate.
    fn add(
        &mut self,
        model: &mut Model,
        pair: &Judged,
        unmeasured: f64,
        (range, source): (Range, Source),
        sample: Option<Rc<Sample>>,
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

    /// Joins the sample of some relations to each neighbour in turn.
    fn carry_on(&mut self, model: &mut Model, members: &[Rel], unmeasured: f64, sample: &Sample) {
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
fn reach(model: &Model, pair: &Judged) -> Set {
    let unknown = pair.step.clauses.iter().filter(|clause| pair.unknown.contains(&clause.expression()));
    let equalities: Vec<_> = unknown.filter_map(|clause| clause.equality()).collect();
    let classes = model.keys.classes.iter().filter(|class| {
        class.members & covered(pair.set()) != 0 && class.equalities.iter().any(|id| equalities.contains(id))
    });
    classes.fold(pair.set(), |set, class| set | Set::from(class.members))
}

fn measure(model: &Model, pair: &Judged, expected: f64) -> Option<(Range, Source, Option<Rc<Sample>>)> {
    let on_key = one_sided_key(model, pair);
    if let Some(range) = on_key.and_then(|(rel, operand, key)| by_slots(model, pair, rel, operand, key)) {
        return Some((range, Source::Synopsis, None));
    }
    let listed = on_key.and_then(|(rel, operand, key)| by_values(model, rel, operand, key));
    let is_worth_a_probe = listed.is_none_or(Range::is_wide) && !is_plain(model, pair);
    let sample = is_worth_a_probe
        .then(|| model.sources.prober.join(&pair.step, expected, pair.needs_every_key))
        .flatten()
        .map(Rc::new);
    match (sample, listed) {
        (Some(sample), _) => Some((trusted(pair, &sample), Source::Probe, Some(sample))),
        (None, Some(range)) => Some((range, Source::Probe, None)),
        (None, None) => by_containment(model, pair, expected).map(|range| (range, Source::Statistics, None)),
    }
}

/// A sample of a skewed join mostly misses the keys that make it large, which the synopsis has. So
/// where that knows the whole condition, a sample can only show that it is far too low.
fn trusted(pair: &Judged, sample: &Sample) -> Range {
    let Range { low, best, high } = sample.range;
    match (sample.has_every_key, pair.unknown.is_empty()) {
        (true, _) => sample.range,
        (false, true) => Range { low: low / 2.0, best, high: f64::INFINITY },
        // No outer row counts more than once.
        (false, false) if matches!(pair.step.kind, Kind::Semi | Kind::Anti) => sample.range,
        (false, false) => Range { low, best, high: 2.0 * high },
    }
}

/// Whether a probe would add little, as to one equality of two columns, which PostgreSQL's statistics are good at.
fn is_plain(model: &Model, pair: &Judged) -> bool {
    let is_whole = |rel: &Rel| covered(model.query.set_of(*rel)) != 0 && rel.filters().is_empty();
    let is_equality = matches!(pair.step.clauses[..], [only] if only.equated_columns().is_some());
    match pair.step.kind {
        // Where other tables join the two, a sample of their product is not one of the rows that meet.
        Kind::Inner if pair.step.clauses.iter().all(|clause| clause.expression().equated().is_none()) => {
            let first = covered(pair.sets[0]);
            first != 0 && model.joined_with(first.trailing_zeros() as usize) & covered(pair.sets[1]) != 0
        }
        Kind::Inner => is_equality && pair.step.members().iter().all(is_whole),
        // Its outer rows bound it from below.
        Kind::Left => is_equality && !pair.unknown.is_empty(),
        Kind::Semi | Kind::Anti => false,
    }
}

/// For an inner join on one equality of a known key with a relation that has no state: that
/// relation, its operand, and the key.
fn one_sided_key(model: &Model, pair: &Judged) -> Option<(Rel, Expression, JoinKey)> {
    let ([clause], Kind::Inner) = (&pair.step.clauses[..], pair.step.kind) else { return None };
    let operands = clause.expression().equated()?;
    let other = *pair.step.members().iter().find(|&&rel| covered(model.query.set_of(rel)) == 0)?;
    (0..2).find_map(|side| {
        let key = model.key_of(operands[side].key_column()?)?;
        let [ours, theirs] = operands.map(|operand| KeyType::new(operand.type_id(), operand.collation()));
        (ours?.family == theirs?.family).then_some((other, operands[1 - side], key))
    })
}

fn by_slots(model: &Model, pair: &Judged, derived: Rel, operand: Expression, key: JoinKey) -> Option<Range> {
    matches!(model.root.input(derived), Input::Branches | Input::Level(_)).then_some(())?;
    let (domain, mut is_known) = (model.domain(key)?, false);
    let (table, rows) = (&model.tables[key.relation], model.estimator.selection(key.relation).rows());
    (table.found.is_none() && !table.is_doubtful && model.sources.stake.work() >= LEAST_STAKE).then_some(())?;
    let (mut pending, mut matches) = (vec![(derived, operand.key_column())], 0.0);
    while let Some((rel, column)) = pending.pop() {
        if matches!(model.root.input(rel), Input::Branches) {
            let in_branch =
                |branch| column.and_then(|column| model.root.column_in_child(branch, column.number)?.key_column());
            pending.extend(model.root.children(rel).into_iter().map(|branch| (branch, in_branch(branch))));
            continue;
        }
        let own = column.and_then(|column| model.key_of(column)).filter(|&own| model.have_same_domain(own, key));
        let of_subquery = || {
            (rel.rows() >= LEAST_TYPICAL_ROWS).then_some(())?;
            let (address, shares) = (model.sources.ask_subquery)(model.root, rel, column?.number)?;
            (address == table.state.domain_address(key.key))
                .then(|| model.estimator.matches_per_row(domain, key, &shares))
        };
        let per_row = own.map(|own| rows * model.estimator.pair_selectivity(domain, [own, key])).or_else(of_subquery);
        is_known |= per_row.is_some();
        matches += rel.rows() * per_row.unwrap_or(rows * pair.host_selectivity);
    }
    is_known.then(|| Range::exactly(matches))
}

fn by_values(model: &Model, list: Rel, operand: Expression, key: JoinKey) -> Option<Range> {
    (list.rows() <= MOST_VALUES as f64).then_some(())?;
    let key_type = KeyType::new(operand.type_id(), operand.collation())?;
    let values = model.sources.prober.keys(list, operand, &key_type, MOST_VALUES)?;
    let changed = model.tables[key.relation].partitions.freshness.changed_rows();
    Some(model.estimator.rows_of_keys(model.domain(key)?, key, &values).or_more(changed))
}

/// A subquery's columns are not independent, as PostgreSQL takes them to be: together they have no
/// more values than it has rows, and those of the smaller side are among those of the larger.
fn by_containment(model: &Model, pair: &Judged, expected: f64) -> Option<Range> {
    let members = pair.step.members();
    let has_subquery = members.iter().any(|&rel| matches!(model.root.input(rel), Input::Level(_) | Input::Branches));
    let equalities: Vec<Expression> =
        pair.unknown.iter().copied().filter(|clause| clause.equated().is_some()).collect();
    (has_subquery && equalities.len() > 1 && pair.step.kind == Kind::Inner).then_some(())?;
    let largest = members.iter().map(|rel| rel.info().tuples.max(rel.rows())).fold(1.0, f64::max);
    let host = model.root.join_selectivity(&equalities, members[0], members[1]);
    (host * largest < 1.0).then(|| Range::exactly(expected / (host * largest)))
}
