//! Which tables are due to be read again, and why.

use crate::cache::damage;
use crate::cache::freshness::Freshness;
use crate::cache::health::Health;
use crate::pg::schema::catalog;
use crate::settings;
use crate::store::origin::{Activity, Described};
use crate::store::{Kind, read};
use hashbrown::HashMap;
use pgrx::pg_sys::Oid;

#[derive(Default)]
pub struct Staleness {
    pub due: HashMap<Oid, String>,
    /// Whether stored keys may no longer tell a table's joins.
    pub needs_discovery: bool,
    pub has_shifted_keys: bool,
    /// Tables that may be due, but could not be looked at.
    pub locked: Vec<Oid>,
}

impl Staleness {
    pub fn of_build(build: i64) -> Self {
        let mut all = Self::default();
        // Every table is checked, so that sessions learn of each one that is too stale.
        for table in read::rows(build, Kind::Table, None, |row| row.root()) {
            let Some((address, described)) = catalog::class(table).and_then(|_| read::table(build, table)) else {
                continue;
            };
            let reason = match described.ok().filter(|_| !damage::is_noted(address.stamp)) {
                Some(described) => all.check(table, &described),
                None => all.rediscover("had unreadable state"),
            };
            all.due.extend(reason.map(|reason| (table, reason)));
        }
        all
    }

    fn rediscover(&mut self, reason: &str) -> Option<String> {
        self.needs_discovery = true;
        Some(reason.to_owned())
    }

    fn check(&mut self, table: Oid, described: &Described) -> Option<String> {
        let (origin, Some(health)) = (&described.origin, Health::of(table, described)) else {
            return self.rediscover("was replaced");
        };
        self.has_shifted_keys |= origin.domains.iter().any(|key| key.has_shifted);
        self.locked.extend(health.is_locked.then_some(table));
        let is_set_aside = health.freshness.is_too_stale();
        if is_set_aside {
            // Sessions read a table's counters of changes again only when they are told to.
            catalog::invalidate(table);
        }
        let tracked = origin.tracked_share * described.table.rows;
        let changed = health.freshness.changed_rows() + tracked;
        // The planner judges each partition by itself.
        let is_behind = |(_, part): &&(Oid, Freshness)| {
            part.changed_rows() > limit(part.built) || part.built == 0.0 && part.now > 0.0 && health.parts.len() > 1
        };
        if health.has_changed_columns {
            self.rediscover("had changed columns")
        } else if !origin.domains.iter().all(|key| damage::is_sound(key.layout)) {
            Some("had an unreadable key".to_owned())
        } else if is_set_aside && is_rewritten(described) {
            Some("was rewritten".to_owned())
        } else if changed > limit((health.freshness.built - tracked).max(0.0)) {
            Some(format!("had about {changed:.0} changed rows"))
        } else {
            let (part, freshness) = health.parts.iter().find(is_behind)?;
            Some(format!("had about {:.0} changed rows in {}", freshness.changed_rows(), catalog::table_name(*part)))
        }
    }
}

fn limit(rows: f64) -> f64 {
    f64::from(settings::REBUILD_THRESHOLD.get()) + settings::REBUILD_SCALE_FACTOR.get() * rows
}

fn is_rewritten(described: &Described) -> bool {
    let mut parts = described.origin.parts.iter();
    parts.any(|part| Activity::current(part.table.into()).is_some_and(|now| now.file != part.activity.file))
}
