//! Decides which tables a build reads, and which domains it lays out anew.
//!
//! A table is counted against the layouts that stand, alone. A new layout needs all tables of its
//! domain, whichever builds they belong to. So the tables that new layouts connect are one job.

use super::budget::Budget;
use super::domains::{self, key_types};
use super::entry::{DRAWN_IN, Domain, Entry};
use super::options::BuildOptions;
use crate::cache::health::Health;
use crate::cache::{damage, lookup};
use crate::joins::{Discovery, Join, Key, Origin};
use crate::pg::schema::{catalog, role};
use crate::store::domains as stored_domains;
use crate::store::layout_id::LayoutId;
use crate::store::origin::{Described, KeyOrigin};
use crate::store::{Address, builds, read};
use hashbrown::{HashMap, HashSet};
use pgrx::pg_sys::Oid;
use std::cell::LazyCell;
use std::cmp::Reverse;
use tkhist_core::synopsis::{Body, Method};

/// A user's build reads at most this many tables of other builds to lay out a domain that it shares
/// with them. Else each tenant's build would read the tables of all earlier ones.
const MOST_OUTSIDERS: usize = 8;

#[derive(Clone, Copy)]
pub enum Occasion<'o> {
    /// A user's call, which reads all tables of the build.
    Request,
    /// Reads the tables that are `due`, and those whose keys have changed. With `keeps_keys`, the
    /// discovery may have left out joins that the state has.
    Upkeep { due: &'o HashMap<Oid, String>, keeps_keys: bool },
}

/// Tables whose state must be replaced together.
pub struct Job {
    pub tables: Vec<Entry>,
    /// By id, which is the order that pairs of keys are hashed in.
    pub domains: Vec<Domain>,
    pub budget: Budget,
}

pub struct Plan {
    pub jobs: Vec<Job>,
    /// Tables whose state the build has no more use for.
    pub obsolete: Vec<Oid>,
    /// What had to be left out.
    pub notes: Vec<String>,
}

pub struct Planner<'p> {
    pub build: i64,
    pub options: &'p BuildOptions,
    pub discovery: &'p Discovery,
    pub occasion: Occasion<'p>,
}

/// Whether other builds can count on this state's layouts.
fn is_shareable(described: &Described) -> bool {
    matches!(described.table.body, Body::Sample(_))
        && described.origin.domains.len() == described.table.keys.len()
        && described.origin.domains.iter().all(|key| key.layout.has_map())
}

impl Planner<'_> {
    /// `guests` are the tables of other schemas that the joins lead to.
    pub fn plan(&self, homes: &[Oid], guests: &[Oid]) -> Plan {
        let homes = homes.iter().map(|&table| self.home(table));
        let mut entries: Vec<Entry> = homes.chain(guests.iter().filter_map(|&table| self.guest(table))).collect();
        let (domains, notes) = loop {
            let mut notes = Vec::new();
            let keys = self.connect(&mut entries, &mut notes);
            let index: HashMap<Oid, usize> = entries.iter().enumerate().map(|(i, entry)| (entry.table, i)).collect();
            let progress =
                |entries: &[Entry]| (entries.len(), entries.iter().filter(|entry| entry.reason.is_some()).count());
            let (before, mut outsiders, mut claimed) = (progress(&entries), Vec::new(), HashSet::new());
            let decide = |keys: &Vec<Key>| self.decide(keys, &mut entries, &index, &mut outsiders, &mut claimed);
            let domains: Vec<Domain> = keys.iter().map(decide).collect();
            let mut seen = HashSet::new();
            outsiders.retain(|&(_, table)| seen.insert(table));
            entries.extend(outsiders.into_iter().filter_map(|(build, table)| self.borrowed(build, table)));
            // A table that is read for one domain may need a new layout of another.
            if progress(&entries) == before {
                break (domains, notes);
            }
        };
        let mut obsolete = builds::tables(self.build);
        let kept: HashSet<Oid> =
            entries.iter().filter(|entry| entry.build == self.build).map(|entry| entry.table).collect();
        obsolete.retain(|table| !kept.contains(table));
        Plan { jobs: jobs(entries, &domains), obsolete, notes }
    }

    fn is_default(&self) -> bool {
        self.options.core.method == Method::Default
    }

    /// The state of the table that builds share: that of its own schema, or else the first copy.
    fn shared_state(&self, table: Oid) -> Option<(Address, Described)> {
        let mut all = read::memberships_patiently(table);
        all.retain(|membership| membership.root() == table && self.is_default());
        all.sort_by_key(|membership| (!membership.is_home, membership.address.build));
        all.iter().find_map(|membership| {
            state(membership.address.build, table).filter(|(_, described)| is_shareable(described))
        })
    }

    fn home(&self, table: Oid) -> Entry {
        self.entry(
            table,
            self.build,
            true,
            self.options.clone(),
            state(self.build, table).or_else(|| self.shared_state(table)),
        )
    }

    fn guest(&self, table: Oid) -> Option<Entry> {
        let own_state = state(self.build, table);
        let keeps_own =
            own_state.is_some() && matches!(self.occasion, Occasion::Upkeep { due, .. } if !due.contains_key(&table));
        match self.shared_state(table).filter(|(address, _)| !keeps_own && address.build != self.build) {
            Some((address, _)) => self.borrowed(address.build, table),
            None => Some(self.entry(table, self.build, false, self.options.clone(), own_state)),
        }
    }

    /// A table whose state another build keeps, with that one's options.
    fn borrowed(&self, build: i64, table: Oid) -> Option<Entry> {
        let is_home = read::memberships_patiently(table)
            .iter()
            .any(|membership| membership.address.build == build && membership.is_home);
        Some(self.entry(table, build, is_home, BuildOptions::new(&builds::options(build)?), state(build, table)))
    }

    fn entry(
        &self,
        table: Oid,
        build: i64,
        is_home: bool,
        options: BuildOptions,
        stored: Option<(Address, Described)>,
    ) -> Entry {
        let is_excluded = |number: &i16| self.discovery.excluded.contains(&(table, *number));
        let mut stored_keys = Vec::new();
        if let Some((_, described)) = &stored {
            let (origin, bound) = (&described.origin, lookup::bind(table, table, described));
            let is_current =
                |&number: &i16| origin.computed(number).is_none_or(|computed| computed.computation(table).is_some());
            let keys = bound.iter().flat_map(|binding| &binding.keys).zip(&origin.domains).enumerate();
            let keys = keys.filter(|(_, (numbers, _))| numbers.as_ref().is_some_and(|all| all.iter().all(is_current)));
            let keys = keys.map(|(key, (_, &domain))| (Key { table, terms: origin.key_terms(key) }, domain));
            stored_keys.extend(keys.filter(|(key, _)| !key.inputs().any(|number| is_excluded(&number))));
        }
        let has_changed =
            |described| Health::of(table, described).is_none_or(|health| health.freshness.changed_rows() >= 1.0);
        let reason = match (self.occasion, &stored) {
            (Occasion::Upkeep { due, .. }, _) if build == self.build && due.contains_key(&table) => {
                Some(&due[&table][..])
            }
            (_, None) => Some("had no state"),
            (_, Some((address, _))) if address.build != build => Some("had no state of its own schema"),
            (_, Some((_, described)))
                if described.origin.attributes.iter().any(|attribute| is_excluded(&attribute.number)) =>
            {
                Some("had an excluded column")
            }
            (Occasion::Request, _) if build == self.build => Some("was asked for"),
            (Occasion::Request, Some((_, described))) if has_changed(described) && self.may_read(build, table) => {
                Some("had changed")
            }
            _ => None,
        };
        Entry {
            table,
            build,
            is_home,
            options,
            reason: reason.map(str::to_owned),
            stored,
            keys: Vec::new(),
            stored_keys,
        }
    }

    /// The worker acts for every build. A user's build waits for no other.
    fn may_read(&self, build: i64, table: Oid) -> bool {
        matches!(self.occasion, Occasion::Upkeep { .. })
            || role::may_maintain(role::current(), table) && builds::lock(build, false)
    }

    /// Gives each entry its keys, and returns those of each domain.
    fn connect(&self, entries: &mut [Entry], notes: &mut Vec<String>) -> Vec<Vec<Key>> {
        let keeps_all = matches!(self.occasion, Occasion::Upkeep { keeps_keys: true, .. });
        // A foreign key from another schema is no join of this build, but the key that it refers to must stay.
        let is_lent = |entry: &Entry, key: &Key, origin: &KeyOrigin| {
            let is_unique = |(_, described): &(Address, Described)| {
                described.origin.find_key(&key.terms).is_some_and(|position| described.table.keys[position].is_unique)
            };
            let is_other = |&(build, table): &(i64, Oid)| {
                build != self.build && entries.iter().all(|listed| listed.table != table || listed.build != self.build)
            };
            self.is_default()
                && entry.stored.as_ref().is_some_and(is_unique)
                && stored_domains::members(origin.layout.domain).iter().any(is_other)
        };
        // The keys that stay come first, so that their columns keep their order.
        let (mut joins, mut first_keys) = (Vec::new(), HashMap::new());
        for entry in entries.iter() {
            for (key, origin) in &entry.stored_keys {
                if keeps_all || entry.build != self.build || is_lent(entry, key, origin) {
                    let first = first_keys.entry(origin.layout.domain).or_insert_with(|| key.clone());
                    joins.push(Join { from: key.clone(), to: first.clone(), origin: Origin::Declared });
                }
            }
        }
        joins.extend(self.discovery.joins.iter().cloned());
        let mut keys_of: HashMap<Oid, Vec<(Key, usize)>> =
            entries.iter().map(|entry| (entry.table, Vec::new())).collect();
        joins.retain(|join| keys_of.contains_key(&join.from.table) && keys_of.contains_key(&join.to.table));
        let domains = domains::of(&joins, notes);
        for (domain, keys) in domains.iter().enumerate() {
            keys.iter().for_each(|key| keys_of.entry(key.table).or_default().push((key.clone(), domain)));
        }
        for entry in entries {
            entry.keys = keys_of.remove(&entry.table).unwrap_or_default();
            let stored = entry.stored.as_ref().map(|(_, described)| &described.origin);
            let position =
                |(key, _): &(Key, usize)| stored.and_then(|origin| origin.find_key(&key.terms)).unwrap_or(usize::MAX);
            // Tracked changes that wait in the log list the keys in their stored order.
            entry.keys.sort_by_key(position);
            if !entry.keys.iter().map(position).eq(0..stored.map_or(0, |origin| origin.keys.len())) {
                entry.reason.get_or_insert_with(|| "had other join keys".to_owned());
            }
        }
        domains
    }

    /// Marks the entries that the domain needs read, and adds the `outsiders` that it needs too.
    fn decide(
        &self,
        keys: &[Key],
        entries: &mut [Entry],
        index: &HashMap<Oid, usize>,
        outsiders: &mut Vec<(i64, Oid)>,
        claimed: &mut HashSet<i64>,
    ) -> Domain {
        let origin_of = |key: &Key| {
            entries[index[&key.table]]
                .stored_keys
                .iter()
                .find(|(stored_key, _)| stored_key == key)
                .map(|&(_, origin)| origin)
        };
        let origins: Vec<Option<KeyOrigin>> = keys.iter().map(origin_of).collect();
        let mut layouts: Vec<LayoutId> = origins.iter().flatten().map(|origin| origin.layout).collect();
        layouts.sort_unstable();
        layouts.dedup();
        let mut links: Vec<_> =
            layouts.iter().map(|&layout| (layout, stored_domains::members(layout.domain))).collect();
        links.sort_by_key(|(_, members)| Reverse(members.len()));
        let standing = links.iter().map(|&(layout, _)| layout).find(|&layout| damage::is_sound(layout));
        let is_off = |origin: &Option<KeyOrigin>| origin.is_none_or(|origin| Some(origin.layout) != standing);

        let members = || keys.iter().map(|key| &entries[index[&key.table]]).zip(&origins);
        let has_shifted = origins.iter().flatten().any(|origin| origin.has_shifted);
        let is_read = members().any(|(entry, origin)| entry.reason.is_some() || is_off(origin));
        let others = links.iter().flat_map(|(_, members)| members).copied();
        let others: Vec<_> =
            others.filter(|(_, table)| !index.contains_key(table) && catalog::class(*table).is_some()).collect();
        let is_wanted = layouts.len() > 1
            || match self.occasion {
                Occasion::Request => members().any(|(entry, _)| entry.build == self.build),
                Occasion::Upkeep { .. } => {
                    has_shifted
                        || members().any(|(entry, origin)| {
                            entry.reason.is_some() && origin.is_some_and(|origin| origin.is_patched)
                        })
                }
            };
        let can_stand = self.is_default() && standing.is_some_and(LayoutId::has_map);
        let may_read_all = || {
            let borrowed =
                members().map(|(entry, _)| (entry.build, entry.table)).filter(|&(build, _)| build != self.build);
            self.is_default()
                && (others.len() <= MOST_OUTSIDERS || !matches!(self.occasion, Occasion::Request))
                && borrowed.chain(others.iter().copied()).all(|(build, table)| self.may_read(build, table))
        };
        let is_forced = is_read && !can_stand;
        let reads_others = (is_forced || is_wanted) && may_read_all();
        let is_new = is_forced || reads_others;

        if reads_others {
            outsiders.extend(&others);
        }
        for (key, origin) in keys.iter().zip(&origins) {
            let reason = match is_new {
                true if origin.is_some_and(|origin| origin.has_shifted) => "had other hot keys",
                true => DRAWN_IN,
                false if is_off(origin) => "had other join keys",
                false => continue,
            };
            entries[index[&key.table]].reason.get_or_insert_with(|| reason.to_owned());
        }
        // A domain keeps its id if all its tables stay, so that the new blob evicts the old.
        let tables: HashSet<Oid> = keys.iter().map(|key| key.table).collect();
        let stays = |(layout, members): &&(LayoutId, Vec<(i64, Oid)>)| {
            members.iter().all(|(_, table)| tables.contains(table)) && claimed.insert(layout.domain)
        };
        let new_domain = || {
            let name = catalog::names(keys[0].table).unwrap_or_default().into_iter().chain(keys[0].names());
            LayoutId::of_new_domain(LayoutId::rank_of(&name.skip(1).collect::<String>()))
        };
        let layout = match standing.filter(|_| !is_new) {
            Some(layout) => {
                claimed.insert(layout.domain);
                layout
            }
            None => links.iter().find(stays).map_or_else(new_domain, |(layout, _)| layout.next()),
        };
        let families = key_types(&keys[0]).into_iter().flatten().map(|part| part.family).collect();
        Domain { layout, is_new, root: keys[0].table, families }
    }
}

fn state(build: i64, table: Oid) -> Option<(Address, Described)> {
    let (address, described) = read::table(build, table)?;
    Some((address, described.ok()?))
}

/// The entries that are read, in groups that new layouts connect.
fn jobs(entries: Vec<Entry>, domains: &[Domain]) -> Vec<Job> {
    let mut members = vec![Vec::new(); domains.len()];
    for (index, entry) in entries.iter().enumerate() {
        entry
            .keys
            .iter()
            .filter(|(_, domain)| domains[*domain].is_new)
            .for_each(|&(_, domain)| members[domain].push(index));
    }
    let mut entries: Vec<Option<Entry>> =
        entries.into_iter().map(|entry| entry.reason.is_some().then_some(entry)).collect();
    let (mut jobs, budget) = (Vec::new(), LazyCell::new(Budget::of_database));
    for first in 0..entries.len() {
        let (mut tables, mut next): (Vec<Entry>, _) = (entries[first].take().into_iter().collect(), 0);
        while let Some(entry) = tables.get(next) {
            let partners: Vec<usize> =
                entry.keys.iter().flat_map(|(_, domain)| std::mem::take(&mut members[*domain])).collect();
            tables.extend(partners.into_iter().filter_map(|index| entries[index].take()));
            next += 1;
        }
        let mut used: Vec<usize> = tables.iter().flat_map(|entry| &entry.keys).map(|&(_, domain)| domain).collect();
        used.sort_unstable_by_key(|&domain| (domains[domain].layout, domain));
        used.dedup();
        let position: HashMap<usize, usize> = used.iter().copied().zip(0..).collect();
        tables.iter_mut().flat_map(|entry| &mut entry.keys).for_each(|(_, domain)| *domain = position[&*domain]);
        if !tables.is_empty() {
            let domains = used.into_iter().map(|domain| domains[domain].clone()).collect();
            jobs.push(Job { tables, domains, budget: budget.clone() });
        }
    }
    jobs
}
