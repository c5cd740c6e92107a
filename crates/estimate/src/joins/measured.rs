//! Measures the joins whose belief is wide, by a probe or by what is known of their `pairs` of relations.

use super::keys::Link;
use crate::level::has_moved;
use crate::query::{Expression, JoinKind, Kind, Set, ids, reads};
use crate::scans::table::LEAST_DOUBT;
use crate::{Belief, Level};
use tkhist_core::bits::ones;
use tkhist_core::estimate::{Distribution, JoinKey, TopK};

/// A join is worth a probe if it adds so much doubt to that of its relations that the ends are this many times apart.
const WORTH_A_PROBE: f64 = 6.0;
/// A probe reads all of a relation that has at most this many rows.
const FEW_ROWS: f64 = 128.0;
/// An equality of more relations than this has too many pairs to look at.
const MOST_MEMBERS: u32 = 8;
/// A probe follows a cycle of up to this many relations.
const LONGEST_CYCLE: u32 = 4;
/// Rows that are joined on must not all vanish with a join that was found to be empty.
pub const NEXT_TO_NONE: f64 = 0.01;
/// A probe that found nothing may have passed by this many times more rows than chance would, if they lie together.
const CLUSTERING: f64 = 2.0;

type Links<'a> = [(Vec<Expression>, Option<Link<'a>>)];

impl<'a> Level<'a> {
    /// Reads the keys of a few rows that the sample cannot tell, such as a parent that is chosen by its name.
    pub(crate) fn probe_keys(&mut self, links: &Links<'a>) {
        let mut pairs = Vec::new();
        for class in self.joins.keys.classes.iter().filter(|class| class.members.count_ones() <= MOST_MEMBERS) {
            let keys = || self.jtkh.join_keys(class.number);
            pairs.extend(keys().flat_map(|a| keys().filter(move |&b| b != a).map(move |b| (class.domain, [a, b]))));
        }
        for link in links.iter().flat_map(|(_, link)| link) {
            pairs.extend([[link.outer, link.inner], [link.inner, link.outer]].map(|keys| (link.domain, keys)));
        }
        let mut tried: Set = 0;
        for (domain, keys @ [JoinKey { relation, .. }, other]) in pairs {
            let is_blind = self.table(relation).is_none_or(|table| table.is_blind);
            if tried & 1 << relation != 0 || !is_blind || self.scan(relation).belief.best > FEW_ROWS {
                continue;
            }
            let matches = |level: &Self| {
                [relation, other.relation].iter().fold(level.jtkh.pair_selectivity(domain, keys), |rows, &one| {
                    rows * level.jtkh.selection(one).rows()
                })
            };
            let before = matches(self);
            // A row that the sample lacks may have any key.
            let most = self.jtkh.largest_key_share(domain, other) * self.scan(other.relation).rows;
            let is_unseen = self.table(relation).is_some() && most > LEAST_DOUBT;
            if is_unseen || is_worth_a_probe(self.jtkh.doubt_of_pair(keys), before) {
                tried |= 1 << relation;
                if self.replace_keys(relation) == Some(false) && has_moved(matches(self), before) {
                    self.host.rely_on_probe();
                }
            }
        }
    }

    /// Returns whether the keys are constants of the query, if they could be read.
    fn replace_keys(&mut self, relation: usize) -> Option<bool> {
        let (mut found, mut rows, mut are_constant) = (Vec::new(), 0.0, true);
        for keyed in self.joins.keys.in_use.iter().filter(|keyed| keyed.key.relation == relation) {
            let probed = self.host.probe_keys(relation, &ids(&keyed.operands))?;
            let distribution = Distribution::of_values(self.arena, &probed.keys, [0.0; 2]);
            (rows, are_constant) = (distribution.rows, are_constant && probed.are_constant);
            found.push((keyed.key.key, TopK::new(self.arena, &distribution.onto(keyed.domain))));
        }
        self.jtkh.replace_keys(relation, rows, &found);
        self.scans[relation].estimate.belief = Belief::exactly(rows);
        self.joins.probed.push(1 << relation);
        self.joins.sizes.clear();
        Some(are_constant)
    }

    pub(crate) fn measure_inner_joins(&mut self) {
        let query = self.query.clone();
        let in_equalities = query.equalities.iter().filter(|one| !one.has_constant).map(|one| reads(&one.members));
        let in_conditions = query.conditions.iter().filter(|one| one.special_join.is_none()).map(|one| one.required);
        let joined = in_equalities
            .filter(|set| set.count_ones() <= MOST_MEMBERS)
            .chain(in_conditions.filter(|set| set.count_ones() == 2));
        let mut pairs: Vec<[usize; 2]> = joined
            .flat_map(|set| ones(set).flat_map(move |b| ones(set & !(Set::MAX << b)).map(move |a| [a, b])))
            .collect();
        pairs.retain(|&[a, b]| query.scope(a) == query.scope(b));
        // The budget goes first to the joins that few rows drive, which cost least and vary most.
        pairs.sort_by_key(|&[a, b]| (self.scan(a).rows.min(self.scan(b).rows) as u64, a, b));
        pairs.dedup();
        pairs.into_iter().for_each(|pair| self.measure_pair(pair));
        self.measure_cycle();
    }

    fn measure_pair(&mut self, pair: [usize; 2]) {
        let (sides, scans) = (pair.map(|relation| 1 << relation), pair.map(|relation| self.scan(relation).belief));
        let (set, scans) = (sides[0] | sides[1], scans[0].doubt() * scans[1].doubt());
        let unmeasured = self.size(set).belief;
        let by_rule = self.rows_of_pair(pair).map(|rows| rows * scans);
        let loose = self.conditions_between(sides, false);
        // Where other tables join the two, a sample of their product is not one of the rows that meet.
        let is_indirect = self.joins.keys.between(sides).next().is_none()
            && loose.iter().all(|condition| condition.equated().is_none())
            && self.jtkh.connected(self.query.everything(), pair[0]) & sides[1] != 0;
        let is_filtered =
            pair.map(|relation| !self.query.relations[relation].filters.is_empty() || self.table(relation).is_none());
        let is_one_equality = loose.is_empty() && self.joins.keys.between(sides).count() == 1;
        // PostgreSQL's statistics are good at one equality of two whole tables' columns.
        let is_plain = match &loose[..] {
            [only] if self.joins.keys.between(sides).next().is_none() => {
                only.equated().is_some_and(|operands| operands.iter().all(|operand| self.is_whole_column(operand)))
            }
            _ => is_one_equality && is_filtered == [false; 2] && self.are_columns(set),
        };
        // A key that was read and is not dominant may have many times the average's rows, and is cheap to look up.
        let is_read = sides.iter().any(|side| self.joins.probed.contains(side));
        let is_in_doubt = by_rule.is_some()
            || is_worth_a_probe(unmeasured / scans, if is_read { f64::INFINITY } else { unmeasured.best });
        // A sample mostly misses the keys that make a join large, which the synopsis has.
        let is_stored = self.joins.keys.between(sides).all(|class| class.domain.is_stored()) && self.are_columns(set);
        let needs_every_key = is_one_equality
            && is_stored
            && is_filtered != [true; 2]
            && pair.iter().all(|&one| self.jtkh.selection(one).new_share < 0.5);
        let standing = by_rule.unwrap_or(unmeasured);
        let probed = (is_in_doubt && !is_indirect && !is_plain)
            .then(|| self.probe(&pair, JoinKind::Inner, standing, needs_every_key));
        if let Some(measured) = probed.flatten().or(by_rule) {
            // One clause joins a relation to all members of a class, so it must not be corrected once for each.
            let is_joined = |equality: &usize| reads(&self.query.equalities[*equality].members) & set == set;
            let classes = self
                .joins
                .keys
                .classes
                .iter()
                .filter(|class| (class.members & set).is_power_of_two() && class.equalities.iter().any(is_joined));
            let reach = classes.fold(set, |reach, class| reach | class.members);
            let unmeasured = self.unmeasured(set, measured);
            by_rule.inspect(|&rows| self.joins.key_corrections.add(set, reach, rows / unmeasured));
            self.correct(set, reach, measured / unmeasured);
        }
    }

    /// Whether it is a column that PostgreSQL has statistics for, of a table without a filter.
    fn is_whole_column(&self, operand: &Expression) -> bool {
        let relation = operand.column().map(|column| &self.query.relations[column.relation]);
        relation.is_some_and(|one| one.filters.is_empty() && matches!(one.kind, Kind::Table(_) | Kind::Other(_)))
            && self.host.distinct(operand.id).is_some()
    }

    /// Whether the keys of these relations are all columns or stored expressions.
    fn are_columns(&self, set: Set) -> bool {
        let mut operands = self
            .joins
            .keys
            .in_use
            .iter()
            .filter(|keyed| set & 1 << keyed.key.relation != 0)
            .flat_map(|keyed| &keyed.operands);
        operands.all(|operand| operand.column().is_some())
    }

    /// Follows a sample around a cycle, whose last clause may keep anything from chance to all rows.
    fn measure_cycle(&mut self) {
        let all = self.query.everything();
        if !self.jtkh.guesses_at_cycle(all) {
            return;
        }
        let without =
            |set: Set, relation: usize| Some(set & !(1 << relation)).filter(|&rest| self.jtkh.guesses_at_cycle(rest));
        let cycle = ones(all).fold(all, |set, relation| without(set, relation).unwrap_or(set));
        if !(3..=LONGEST_CYCLE).contains(&cycle.count_ones()) {
            return;
        }
        // It starts where most follows from, since look-ups by a unique key have no skew for a sample to miss.
        let mut order =
            Vec::from_iter(ones(cycle).max_by_key(|&relation| (self.following(1 << relation, 0) & cycle).count_ones()));
        while let joined = order.iter().fold(0, |set, relation| set | 1 << relation)
            && let reachable = ones(cycle & !joined).filter(|&next| self.joins.keys.neighbours[next] & joined != 0)
            && let Some(next) = reachable.max_by_key(|&next| self.is_referenced(joined, next))
        {
            order.push(next);
        }
        let standing = self.size(cycle).belief;
        if let Some(measured) = self.probe(&order, JoinKind::Inner, standing, false) {
            let unmeasured = self.unmeasured(cycle, measured);
            self.correct(cycle, cycle, measured / unmeasured * self.joins.corrections.of(cycle));
        }
    }

    /// For a special join of two relations, given the `matches` of an outer row.
    pub(crate) fn measure_special(&mut self, position: usize, matches: Belief) {
        let (join, special) = (self.query.special_joins[position], &self.joins.specials[position]);
        if !(join.outer.is_power_of_two() && join.inner.is_power_of_two() && special.absorbed.is_empty())
            || self.is_empty()
        {
            return;
        }
        let (pair, per_row) = ([join.outer, join.inner].map(|set| set.trailing_zeros() as usize), special.per_row);
        let needs_every_key = special
            .link
            .as_ref()
            .is_some_and(|link| link.conditions.len() == special.conditions.len() && link.domain.is_stored());
        let [outer, inner] = pair.map(|relation| self.scan(relation).belief);
        // A semi join to a few rows is off by as much as the inner join is, which can be measured from those.
        let (kind, per_row) = if join.kind == JoinKind::Semi && inner.best <= FEW_ROWS {
            (JoinKind::Inner, matches)
        } else {
            (join.kind, per_row)
        };
        let standing = outer * per_row;
        if !is_worth_a_probe(per_row / inner.doubt(), standing.best) {
            return;
        }
        let Some(measured) = self.probe(&pair, kind, standing, needs_every_key) else { return };
        let (special, factor) = (&mut self.joins.specials[position], measured / standing);
        let most = if join.kind == JoinKind::Left { f64::INFINITY } else { 1.0 };
        let per_row = (measured.doubt() * special.per_row.best * factor.best).at_most(most);
        (special.beside_key, special.per_row, special.is_known) =
            (special.beside_key * per_row / special.per_row, per_row, true);
        special.correction = if join.kind == JoinKind::Anti { 1.0 } else { factor.best };
        self.joins.sizes.clear();
    }

    fn probe(&mut self, order: &[usize], kind: JoinKind, standing: Belief, needs_every_key: bool) -> Option<Belief> {
        let expected = if order.len() > 2 { self.size(1 << order[0] | 1 << order[1]).belief } else { standing };
        let probed = self.host.probe_join(order, kind, expected.best, needs_every_key)?;
        let measured = if probed.best == 0.0 {
            Belief::between(0.0, NEXT_TO_NONE.min(standing.best), NEXT_TO_NONE)
        } else if probed.saw_none() && standing.best < CLUSTERING * probed.high() {
            standing.at_most(CLUSTERING * probed.high())
        } else {
            probed.combine(standing)
        };
        if has_moved(measured.best, standing.best) {
            self.host.rely_on_probe();
        }
        self.joins.probed.push(order.iter().fold(0, |set, relation| set | 1 << relation));
        Some(measured)
    }

    /// The figure that a measurement replaces. No factor makes rows of none, so JTKH's product is then given up.
    fn unmeasured(&mut self, set: Set, measured: Belief) -> Belief {
        const AS_GOOD_AS_NONE: f64 = 1e-4;
        if self.size(set).keyed_rows < AS_GOOD_AS_NONE * measured.best.min(1.0) {
            self.joins.unforeseen.push(set);
            self.joins.sizes.retain(|larger, _| set & !larger != 0);
        }
        self.size(set).as_built
    }

    fn correct(&mut self, set: Set, reach: Set, factor: Belief) {
        self.joins.corrections.add(set, reach, factor);
        self.joins.sizes.retain(|larger, _| set & !larger != 0);
    }
}

/// `doubt` is that which a join adds, and `rows` its estimate.
fn is_worth_a_probe(doubt: Belief, rows: f64) -> bool {
    doubt.spans(WORTH_A_PROBE) && doubt.doubt().high() * rows > LEAST_DOUBT
}
