//! Joins of two relations that JTKH misjudges for a known reason: their conditions depend on each other,
//! or their keys have changed since the build.

use super::keys::{Class, Keyed};
use crate::query::{Column, Expression, StoredKey};
use crate::scans::table::Table;
use crate::{Belief, Level};
use std::rc::Rc;
use tkhist_core::estimate::JoinKey;
use tkhist_core::key::Key;
use tkhist_core::synopsis::Domain;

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

/// A stored key that a table's filters fix.
struct Pinned {
    key: usize,
    domain: usize,
    to: Pin,
    /// Of the table's rows.
    share: f64,
}

impl<'a> Level<'a> {
    /// `None` if JTKH's product stands.
    pub(crate) fn rows_of_pair(&mut self, pair: [usize; 2]) -> Option<Belief> {
        let independent = self.size(1 << pair[0] | 1 << pair[1]).belief.best;
        let dependent = self.by_shared_constant(pair).or_else(|| self.by_containment(pair));
        dependent.filter(|rows| rows.best > independent).or_else(|| self.by_fresher_statistics(pair))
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
        let is_stored = |class: &Class| {
            (0..2).all(|i| {
                self.jtkh
                    .key_in(class.number, pair[i])
                    .zip(tables[i].as_ref())
                    .is_some_and(|(key, table)| key.key < table.synopsis.keys.len())
            })
        };
        let has_stored_key = self.joins.keys.between(sides).any(is_stored);
        let equalities = query.equalities.iter().filter(|equality| !equality.has_constant);
        let operands = equalities.filter_map(|equality| {
            let [a, b] = sides.map(|side| equality.members.iter().find(|member| member.reads == side).cloned());
            a.zip(b)
        });
        let operands: [Vec<Expression>; 2] = operands.collect::<(Vec<_>, Vec<_>)>().into();
        if operands[0].len() < 2 || has_stored_key {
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
            let pinned = |(key, stored): (usize, &StoredKey)| {
                self.pin(table, stored.columns[0]).map(|(to, share)| Pinned { key, domain: stored.domain, to, share })
            };
            keys.filter_map(pinned).collect::<Vec<_>>()
        };
        let [a, b] = sides.each_ref().map(others);
        let fixed = a.iter().find_map(|a| Some([a, b.iter().find(|b| a.domain == b.domain && a.to == b.to)?]))?;
        let sketched =
            self.jtkh.agreeing_share(class.domain, sides.each_ref().map(|&(_, key)| key), fixed.map(|one| one.key));
        let apart = self.if_keys_were_alike(1 << pair[0] | 1 << pair[1]);
        let agreeing = sketched
            .map_or(Belief::within(1.0, AS_ONE_FACTOR), |share| share * Belief::within(1.0, AS_ONE_FACTOR.sqrt()));
        Some(agreeing * (apart / fixed[0].share.max(fixed[1].share)))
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
