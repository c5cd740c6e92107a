//! Measures the joins whose belief is wide, by a probe or by what the relations' distinct values allow.

use super::keys::{Keyed, Link};
use crate::level::has_moved;
use crate::query::{Column, Expression, JoinKind, Kind, Set, StoredKey, ids, reads};
use crate::scans::table::{LEAST_DOUBT, Table};
use crate::{Belief, Level};
use std::rc::Rc;
use tkhist_core::bits::ones;
use tkhist_core::estimate::{Distribution, JoinKey, TopK};
use tkhist_core::key::Key;
use tkhist_core::synopsis::Domain;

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
/// How far off it may be to take two joined columns for one.
const AS_ONE_FACTOR: f64 = 4.0;
/// PostgreSQL's selectivity for a join of whole tables is within this factor of the truth.
const NEW_SKEW: f64 = 2.0;
/// Keeps the growth of a join that was empty finite.
const MOST_GROWTH: f64 = 100.0;

#[derive(PartialEq)]
enum Pin {
    Keys(Vec<Key>),
    /// An equality whose constant is not known yet.
    Parameter(usize),
}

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
        let by_rule = self.by_shared_constant(pair).or_else(|| self.by_containment(pair));
        let by_rule = by_rule.filter(|rows| rows.best > unmeasured.best).or_else(|| self.by_fresher_statistics(pair));
        let by_rule = by_rule.map(|rows| rows * scans);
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

    fn by_fresher_statistics(&mut self, pair: [usize; 2]) -> Option<Belief> {
        let sides = pair.map(|relation| 1 << relation);
        let class = self.joins.keys.between(sides).next().filter(|_| self.changed_rows(sides[0] | sides[1]) > 0.0)?;
        let (domain, keys) = (class.domain, pair.map(|relation| self.jtkh.key_in(class.number, relation)));
        let clause = self.clause(*class.equalities.first()?, sides)?;
        let growth = Some(self.growth_of_matches(domain, [keys[0]?, keys[1]?], &[clause])).filter(|&by| by != 1.0)?;
        Some(Belief::within(self.size(sides[0] | sides[1]).belief.best * growth, NEW_SKEW))
    }

    /// Rows that changed may have made a key hot, or removed one. If ANALYZE has seen that, PostgreSQL's selectivity for the whole
    /// tables is far from that of the build, and the matches follow.
    pub(crate) fn growth_of_matches(&mut self, domain: Domain<'a>, keys: [JoinKey; 2], on: &[Expression]) -> f64 {
        let is_far = |a: f64, b: f64| a.max(b) > NEW_SKEW * a.min(b);
        let is_fresher = |operand: &Expression| {
            let Some(Column { relation, number }) = operand.column() else { return false };
            let built = || {
                keys.iter()
                    .find(|key| key.relation == relation)
                    .map_or(1.0, |&key| self.jtkh.largest_key_share(domain, key))
            };
            self.changed_rows(operand.reads) > 0.0
                && self.host.fresher_shares(relation, number).is_some_and(|[largest, _]| is_far(largest, built()))
        };
        let sides = keys.map(|key| 1 << key.relation);
        let is_it = |one: &&Expression| {
            one.reads == sides[0] | sides[1] && one.equated().is_some_and(|both| both.iter().any(is_fresher))
        };
        let are_skewed = keys.iter().all(|&key| self.table(key.relation).is_some() && !self.jtkh.top_k(key).is_unique);
        let Some(clause) = on.iter().filter(|_| are_skewed).find(is_it) else { return 1.0 };
        let now = self.stock_selectivity(std::slice::from_ref(clause), sides, false, false);
        let built = self.jtkh.built_selectivity(domain, keys);
        let is_one_column = |keyed: &Keyed| !keys.contains(&keyed.key) || keyed.operands.len() == 1;
        if !is_far(now, built) || !self.joins.keys.in_use.iter().all(is_one_column) {
            return 1.0;
        } else if now < built {
            return now / built;
        }
        1.0 + (now - built) / self.jtkh.pair_selectivity(domain, keys).max(built).max(now / MOST_GROWTH)
    }

    /// Columns that are joined together are not independent, as PostgreSQL takes them to be. A side has no more
    /// combinations than its sample shows, or than it has rows, and those of the side with fewer are among the other's.
    fn by_containment(&mut self, pair: [usize; 2]) -> Option<Belief> {
        let (query, sides) = (self.query.clone(), pair.map(|relation| 1 << relation));
        let tables = pair.map(|relation| self.table(relation));
        let is_stored = |class: &&super::keys::Class| {
            (0..2).all(|i| {
                self.jtkh
                    .key_in(class.number, pair[i])
                    .zip(tables[i].as_ref())
                    .is_some_and(|(key, table)| key.key < table.synopsis.keys.len())
            })
        };
        let stored: Vec<usize> =
            self.joins.keys.between(sides).filter(is_stored).flat_map(|class| class.equalities.clone()).collect();
        let equalities = query.equalities.iter().filter(|equality| !equality.has_constant);
        let operands = equalities.filter_map(|equality| {
            let [a, b] = sides.map(|side| equality.members.iter().find(|member| member.reads == side).cloned());
            a.zip(b)
        });
        let operands: [Vec<Expression>; 2] = operands.collect::<(Vec<_>, Vec<_>)>().into();
        if operands[0].len() < 2 || !stored.is_empty() {
            return None;
        }
        let sampled = [0, 1].map(|i| self.distinct_in_table(pair[i], &operands[i]));
        if tables.iter().all(Option::is_some) && sampled.contains(&None) {
            return None;
        }
        let rows = pair.map(|relation| self.scan(relation).belief.best);
        let combinations =
            (0..2).map(|i| sampled[i].unwrap_or(query.relations[pair[i]].tuples.max(rows[i]))).fold(1.0, f64::max);
        Some(Belief::within(rows[0] * rows[1] / combinations, AS_ONE_FACTOR))
    }

    /// Where both sides fix a key to the same constant, as for a tenant, rows that are joined mostly agree in it.
    /// So the constant counts once, as far as the tables' pairs of keys bear that out.
    fn by_shared_constant(&mut self, pair: [usize; 2]) -> Option<Belief> {
        let class = self.joins.keys.between(pair.map(|relation| 1 << relation)).next()?;
        let [a, b] = pair.map(|relation| self.table(relation).zip(self.jtkh.key_in(class.number, relation)));
        let sides = [a?, b?];
        // JTKH allows for a constant within the joined key.
        let others = |(table, joined): &(Rc<Table<'a>>, JoinKey)| {
            let within = table.plain().keys.get(joined.key).and_then(Option::as_ref);
            let is_other = |key: &StoredKey| {
                key.columns.len() == 1 && within.is_some_and(|all| !all.columns.contains(&key.columns[0]))
            };
            let keys = table.plain().keys().filter(|(_, key)| is_other(key));
            keys.filter_map(|(position, key)| Some((position, key.domain, self.pin(table, key.columns[0])?)))
                .collect::<Vec<_>>()
        };
        let [a, b] = sides.each_ref().map(others);
        let fixed = a.iter().find_map(|a| Some([a, b.iter().find(|b| a.1 == b.1 && a.2.0 == b.2.0)?]))?;
        let sketched =
            self.jtkh.agreeing_share(class.domain, sides.each_ref().map(|&(_, key)| key), fixed.map(|&(key, ..)| key));
        let apart = self.if_keys_were_alike(1 << pair[0] | 1 << pair[1]);
        let agreeing = sketched
            .map_or(Belief::within(1.0, AS_ONE_FACTOR), |share| share * Belief::within(1.0, AS_ONE_FACTOR.sqrt()));
        Some(agreeing * (apart / fixed[0].2.1.max(fixed[1].2.1)))
    }

    /// What the filters fix a column to, and the share of the table that has that.
    fn pin(&self, table: &Table<'a>, number: i16) -> Option<(Pin, f64)> {
        if let Some(fixed) = table.fixed.iter().find(|fixed| fixed.number == number) {
            return Some((Pin::Keys(fixed.keys.clone()), fixed.share));
        }
        let is_it = |operand: &Expression| operand.column() == Some(Column { relation: table.relation, number });
        let (equality, _) =
            self.query.equality_of(is_it).filter(|(one, _)| self.query.equalities[*one].has_constant)?;
        let mut filters = self.query.relations[table.relation].filters.iter();
        let filter = filters.find(|filter| filter.equated().is_some_and(|operands| operands.iter().any(is_it)))?;
        Some((Pin::Parameter(equality), self.host.selectivity(&[filter.id])))
    }
}

/// `doubt` is that which a join adds, and `rows` its estimate.
fn is_worth_a_probe(doubt: Belief, rows: f64) -> bool {
    doubt.spans(WORTH_A_PROBE) && doubt.doubt().high() * rows > LEAST_DOUBT
}
