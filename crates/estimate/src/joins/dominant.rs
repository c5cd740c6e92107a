//! The keys that have the largest shares of a level's join.

use crate::Level;
use tkhist_core::bits::ones;
use tkhist_core::estimate::JoinKey;
use tkhist_core::synopsis::Domain;

/// Of stored keys that are joined to each other.
pub struct DominantKeys<'a> {
    pub keys: Vec<JoinKey>,
    pub domain: Domain<'a>,
    /// Each slot with its share.
    pub shares: Vec<(usize, f64)>,
}

impl<'a> Level<'a> {
    /// Only the level's own tables have a say, so nothing is told of those in other levels.
    pub fn dominant_keys(&mut self) -> Vec<DominantKeys<'a>> {
        let keyed = self.size(self.query.everything()).keyed;
        let tables = ones(keyed).filter(|&relation| self.table(relation).is_some()).fold(0, |set, one| set | 1 << one);
        let is_stored =
            |key: JoinKey| self.table(key.relation).is_some_and(|table| key.key < table.synopsis.keys.len());
        let in_use: Vec<_> = self
            .joins
            .keys
            .in_use
            .iter()
            .filter(|keyed| is_stored(keyed.key))
            .map(|keyed| (keyed.key, keyed.domain))
            .collect();
        let mut classes: Vec<(Vec<JoinKey>, Domain)> = Vec::new();
        let linked =
            self.joins.specials.iter().flat_map(|special| &special.link).map(|link| (vec![link.outer], link.domain));
        let joined =
            self.joins.keys.classes.iter().map(|class| (self.jtkh.join_keys(class.number).collect(), class.domain));
        for (mut keys, domain) in joined.chain(linked) {
            keys.retain(|&key| is_stored(key) && self.query.scope(key.relation).is_none());
            if keys.first().is_some_and(|first| classes.iter().all(|(known, _)| !known.contains(first))) {
                classes.push((keys, domain));
            }
        }
        let of_class = |(keys, domain): (Vec<JoinKey>, Domain<'a>)| {
            let distribution = self.jtkh.distribution(tables, keys[0], domain, 1.0);
            let holds = |key: JoinKey, slot: usize| self.host.table(key.relation).distinct(key.key)[slot] > 0.0;
            // A build from a block sample credits a unique column with keys that only others hold, so
            // a column that repeats must vouch for each key, if only from the far side of an outer join.
            let witnesses = in_use.iter().filter(|&&(key, other)| other.is(domain) && !self.jtkh.top_k(key).is_unique);
            let is_held = |&slot: &usize| {
                keys.iter().all(|&key| holds(key, slot)) && witnesses.clone().any(|&(key, _)| holds(key, slot))
            };
            let shares = domain.dominant_slots().filter(is_held).map(|slot| (slot, distribution.share_of(slot)));
            DominantKeys { shares: shares.filter(|&(_, share)| share > 0.0).collect(), keys, domain }
        };
        classes.into_iter().map(of_class).collect()
    }
}
