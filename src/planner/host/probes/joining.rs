//! Joins a sample to one more relation: through its index, or to a sample of it.

use super::meter::Meter;
use super::relation::Relation;
use super::sample::{Sample, Tests};
use super::search::{Plan, Search};
use super::steps::Kind;
use crate::pg::data::cells::KeyType;
use crate::pg::executor::evaluate::Program;
use crate::pg::optimizer::expression::Expression;
use crate::pg::optimizer::query::Root;
use crate::pg::probe::row::Row;
use hashbrown::HashMap;
use tkhist_core::estimate::{Belief, Tally, draw, stake};
use tkhist_core::key;

/// So few outer rows are all looked up.
pub const FEW_ROWS: usize = 128;
/// The matches after which the size of a join is known to within about a third.
const TELLING_HITS: f64 = 24.0;
/// The rows of a join that are kept to go on from.
const KEPT_ROWS: usize = 64;

/// The outer rows that should find enough matches, if the join has about `joined` rows.
pub fn rows_to_look_up(rows: f64, joined: f64, work: f64) -> usize {
    let needed = 2.0 * TELLING_HITS * (rows / joined.max(1.0)).max(1.0);
    let affordable = work / (stake::FETCH + stake::DESCENT);
    if rows <= FEW_ROWS as f64 {
        FEW_ROWS
    } else if needed.min(rows) > 8.0 * affordable {
        // The most that can be learnt is that the join is far larger, and a few rows show that.
        2 * TELLING_HITS as usize
    } else {
        needed.min(affordable).max(TELLING_HITS) as usize
    }
}

/// The sizes of two samples that share enough matches, if each row of the larger side has one.
pub fn rows_to_pair([left, right]: [f64; 2], kind: Kind) -> [usize; 2] {
    let product = TELLING_HITS * left.min(right);
    let smaller = left.min(right).min(product.sqrt() * 2.0);
    let sizes = match kind {
        Kind::Inner if smaller >= left.min(right) => [smaller, 2.0 * TELLING_HITS],
        Kind::Inner => [product.sqrt(); 2],
        // Only all of the inner rows can show that a row has no match.
        _ => return [FEW_ROWS, (2.0 * right) as usize + FEW_ROWS],
    };
    (if left <= right { sizes } else { [sizes[1], sizes[0]] }).map(|rows| (rows as usize).max(FEW_ROWS / 2))
}

/// The result of a join, built from one outer row at a time.
struct Joined<'p> {
    kind: Kind,
    sample: Sample<'p>,
    /// By outer row, and by match.
    by_outer: Tally,
    by_match: Tally,
    visited: usize,
}

impl<'p> Joined<'p> {
    fn new(outer: &Sample<'p>, kind: Kind) -> Self {
        let sample = Sample::new(outer.width() + usize::from(kind == Kind::Inner));
        Self { kind, sample, by_outer: Tally::default(), by_match: Tally::default(), visited: 0 }
    }

    /// Each match comes with the inner rows that it stands for.
    fn add(&mut self, (outer, weight): (&[Row<'p>], f64), matches: &[(Row<'p>, f64)]) {
        let matched: f64 = matches.iter().map(|&(_, rows)| rows).sum();
        let rows = match self.kind {
            Kind::Inner => matched,
            Kind::Left => matched.max(1.0),
            Kind::Semi => f64::from(matched > 0.0),
            Kind::Anti => f64::from(matched == 0.0),
        };
        if self.kind == Kind::Inner {
            matches.iter().for_each(|&(row, rows)| self.sample.push(outer, Some(row), weight * rows));
        } else if rows > 0.0 {
            self.sample.push(outer, None, weight * rows);
        }
        matches.iter().for_each(|&(_, rows)| self.by_match.add(rows));
        self.by_outer.add(weight * rows);
        self.visited += 1;
    }

    fn is_telling(&self, outer: &Sample<'p>) -> bool {
        self.by_outer.hits() >= TELLING_HITS && !(outer.is_complete && outer.len() <= 2 * FEW_ROWS)
    }

    /// `inner_weight` is what a match would have stood for, and `unseen` the rows that the outer rows
    /// which were not visited could add. `is_exact` says that no match of a visited row was missed.
    fn finish(self, outer: &Sample<'p>, inner_weight: f64, unseen: f64, is_exact: bool) -> Option<Sample<'p>> {
        if outer.len() == 0 {
            return outer.is_complete.then_some(self.sample);
        }
        if self.visited < outer.len().min(4) {
            return None;
        }
        let factor = outer.len() as f64 / self.visited as f64;
        let rows = if outer.is_complete && self.visited == outer.len() {
            let missed = self.by_match.belief(inner_weight);
            (!is_exact).then(|| {
                Belief::between(
                    missed.low().min(self.by_outer.sum),
                    self.by_outer.sum,
                    missed.high().max(self.by_outer.sum),
                )
            })
        } else {
            let weight = outer.rows.best / outer.len() as f64 * inner_weight;
            let unseen = if matches!(self.kind, Kind::Inner | Kind::Left) { unseen } else { 0.0 };
            Some((self.by_outer.belief(weight) * factor).or_more(unseen))
        };
        Some(self.sample.finish(factor, rows))
    }
}

pub fn look_up<'p>(
    outer: &Sample<'p>,
    inner: &Relation<'p>,
    conditions: &[Expression<'p>],
    kind: Kind,
    meter: &Meter,
) -> Option<Sample<'p>> {
    if !inner.tests_all && kind != Kind::Inner {
        return None;
    }
    let plan = Plan::new(inner, conditions)?;
    let (most_entries, mut tested) = (plan.most_entries(inner), [0.0; 2]);
    let (mut search, mut joined) = (Search::open(inner, plan, meter)?, Joined::new(outer, kind));
    let is_counting = matches!(kind, Kind::Inner | Kind::Left);
    let wanted = if is_counting { (KEPT_ROWS / outer.len().max(1)).max(2) } else { 1 };
    let most = match is_counting {
        true if search.has_tests() => ((meter.left() / stake::FETCH) as usize / outer.len().clamp(1, 16)).max(8),
        true => 2 * wanted,
        false => usize::MAX,
    };
    let (mut is_exact, mut is_cut, mut weights) = (true, false, 0.0);
    for index in draw::shuffled(outer.len(), 1) {
        if meter.is_empty() || joined.is_telling(outer) {
            break;
        }
        let row = outer.get(index);
        let Some(found) = search.find(row.0, wanted, most, meter) else { break };
        let is_whole = found.fetched == found.entries && !found.is_cut;
        if !is_whole && found.rows.is_empty() && (!is_counting || meter.is_empty()) {
            break;
        }
        tested = [tested[0] + found.rows.len() as f64, tested[1] + found.fetched as f64];
        is_exact &= is_whole || !is_counting;
        is_cut |= found.is_cut && is_counting;
        weights += found.weight().max(1.0);
        joined.add(row, &found.rows.iter().map(|&row| (row, found.weight())).collect::<Vec<_>>());
    }
    let weight = if is_counting { weights / joined.visited.max(1) as f64 } else { 1.0 };
    // The inner side's most frequent key may be that of as many outer rows as a sample can miss.
    let missed = Belief::sampled(0.0, outer.rows.best / joined.visited.max(1) as f64).high();
    let unseen = missed * most_entries * (tested[0] + 0.5) / (tested[1] + 0.5);
    let sample = joined.finish(outer, weight, unseen, is_exact)?;
    let at_least = sample.rows.or_more(f64::INFINITY);
    Some(if is_cut { sample.finish(1.0, Some(at_least)) } else { sample }.thinned(inner.untested))
}

pub fn pair_up<'p>(
    root: Root<'p>,
    outer: &Sample<'p>,
    inner: &Sample<'p>,
    conditions: &[Expression<'p>],
    kind: Kind,
    meter: &Meter,
) -> Option<Sample<'p>> {
    if !inner.is_complete && (kind != Kind::Inner || inner.len() == 0) {
        return None;
    }
    let relation = inner.iter().next().map(|(rows, _)| rows[0].relation());
    let mut hashed: Vec<[(Program, KeyType); 2]> =
        conditions.iter().filter_map(|&condition| hashable(condition, relation?)).collect();
    let mut hash = |side: usize, rows: &[Row]| {
        meter.spend(2.0 * hashed.len() as f64);
        hashed.iter_mut().try_fold(Some(0), |hash, sides| {
            let (program, key_type) = &mut sides[side];
            Some(hash.zip(meter.evaluate(program, rows)?.key(key_type)).map(|(hash, key)| key::combine(hash, key)))
        })
    };
    let mut buckets: HashMap<u64, Vec<usize>> = HashMap::new();
    for (index, (rows, _)) in inner.iter().enumerate() {
        hash(1, rows)?.inspect(|&hash| buckets.entry(hash).or_default().push(index));
    }

    let (mut tests, mut joined) = (Tests::new(root, conditions.iter().copied())?, Joined::new(outer, kind));
    let (mut both, mut matches) = (Vec::new(), Vec::new());
    for index in draw::shuffled(outer.len(), 1) {
        if meter.is_empty() || joined.is_telling(outer) {
            break;
        }
        let row = outer.get(index);
        matches.clear();
        for &candidate in hash(0, row.0)?.and_then(|hash| buckets.get(&hash)).into_iter().flatten() {
            let (other, weight) = inner.get(candidate);
            both.clear();
            both.extend(row.0.iter().chain(other));
            if tests.pass(&both, meter)? {
                matches.push((other[0], weight));
            }
        }
        joined.add(row, &matches);
    }
    let weight = inner.rows.best.max(1.0) / inner.len().max(1) as f64;
    let largest = |sample: &Sample, bucket: usize| sample.rows.best * bucket as f64 / sample.len().max(1) as f64;
    let unseen = largest(inner, buckets.values().map(Vec::len).max().unwrap_or(0));
    let sample = joined.finish(outer, weight, unseen, inner.is_complete)?;
    // A key that is frequent among the outer rows may have its one partner outside the inner sample.
    let rows = sample.rows.or_more(outer.rows.best);
    Some(if inner.is_complete { sample } else { sample.finish(1.0, Some(rows)) })
}

/// The outer and the inner operand of an equality whose equal values have equal keys.
fn hashable(condition: Expression, inner: usize) -> Option<[(Program, KeyType); 2]> {
    let mut operands = condition.equated()?;
    let reads_inner = |operand: Expression| {
        operand.inputs().map(|inputs| {
            let count = inputs.iter().filter(|input| input.relation == inner).count();
            (count > 0, count == inputs.len())
        })
    };
    if reads_inner(operands[0])?.0 {
        operands.reverse();
    }
    if reads_inner(operands[0])?.0 || reads_inner(operands[1])? != (true, true) {
        return None;
    }
    let [a, b] =
        operands.map(|operand| Program::new(operand).zip(KeyType::new(operand.type_id(), operand.collation())));
    let (a, b) = a.zip(b)?;
    (a.1.family == b.1.family).then_some([a, b])
}
