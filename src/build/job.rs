//! Reads the tables of one job, and replaces their state.

use super::entry::Entry;
use super::options::BuildOptions;
use super::pace::{self, Pace};
use super::plan::Job;
use super::progress::Progress;
use super::source::{Finished, Tables};
use super::summary::Summary;
use crate::joins::Discovery;
use crate::pg::process::server;
use crate::pg::schema::catalog;
use crate::store::domains;
use crate::store::exclusions::Exclusions;
use crate::store::new_table::NewTable;
use crate::store::{Kind, builds, clear, log, read, tables};
use std::cell::RefCell;

/// With more builds than this in a job, one lock stands for all.
const MOST_LOCKED_BUILDS: usize = 16;

impl Job {
    /// `options` are those of new layouts. The caller's pace stores each blob as it is made, and so
    /// holds only one. The worker's stores all in one transaction at the end.
    pub fn run(
        &self,
        pace: Pace,
        options: &BuildOptions,
        discovery: &Discovery,
        progress: &Progress,
        summary: &mut Summary,
    ) {
        if pace == Pace::Caller {
            self.builds().into_iter().for_each(|build| _ = builds::lock(build, true));
        }
        let waiting = RefCell::new(Vec::new());
        let finished = |result: Finished| {
            if pace == Pace::Caller { self.store(result) } else { waiting.borrow_mut().push(result) }
        };
        let source = Tables::open(self, pace, discovery, progress, &finished);
        let options = self.budget.layout_options(source.readings.iter().map(|reading| &reading.shape), options);
        let outcome = tkhist_core::build::build(&source.schema(discovery), &options, &source);
        pace.step(|| {
            if pace == Pace::Worker {
                self.lock_and_check(&waiting.borrow());
            }
            waiting.take().into_iter().for_each(|result| self.store(result));
            summary.add(&source, &outcome);
        });
    }

    fn builds(&self) -> Vec<i64> {
        let of_entry = |entry: &Entry| [Some(entry.build), entry.stored.as_ref().map(|(address, _)| address.build)];
        let mut builds: Vec<i64> = self.tables.iter().flat_map(of_entry).flatten().collect();
        builds.sort_unstable();
        builds.dedup();
        builds
    }

    /// The worker held no lock while it read, so a user may have built, folded or excluded meanwhile.
    fn lock_and_check(&self, finished: &[Finished]) {
        let (builds, first) = (self.builds(), self.tables[0].table);
        let is_locked = tables::try_lock_all()
            && (builds.len() <= MOST_LOCKED_BUILDS || builds::lock_all(false))
            && builds.iter().all(|&build| builds::lock(build, false));
        let Some(exclusions) = is_locked.then(Exclusions::read).and_then(Result::ok) else {
            pace::give_way(first, "has its state locked")
        };
        for result in finished {
            let Finished::Table { entry, origin, .. } = result else { continue };
            let Entry { table, build, stored, options, .. } = &self.tables[*entry];
            let current = |build: i64| {
                read::table(build, *table).filter(|(_, described)| described.is_ok()).map(|(address, _)| address)
            };
            let is_same = stored
                .as_ref()
                .map_or_else(|| current(*build).is_none(), |(address, _)| current(address.build) == Some(*address));
            let excluded = exclusions.of(*table);
            if !is_same
                || builds::options(*build).as_ref() != Some(&options.given)
                || origin.attributes.iter().any(|attribute| excluded.contains(&attribute.number))
            {
                pace::give_way(*table, "had its state or its choices changed meanwhile");
            }
        }
        if let Some(domain) = self.domains.iter().find(|domain| !domain.is_new && !domain.layout.exists()) {
            pace::give_way(domain.root, "had its keys laid out anew meanwhile");
        }
    }

    fn store(&self, finished: Finished) {
        match finished {
            Finished::Domain(domain, blob) if self.domains[domain].is_new => {
                domains::put(self.domains[domain].layout, Kind::Domain, self.domains[domain].root, &blob);
            }
            Finished::Domain(domain, blob) => domains::grow(self.domains[domain].layout, &blob),
            Finished::KeyMap(domain, blob) => {
                domains::put(self.domains[domain].layout, Kind::KeyMap, self.domains[domain].root, &blob);
            }
            Finished::Table { entry, family, origin, seen, blob } => {
                let Entry { table, build, is_home, ref stored, .. } = self.tables[entry];
                if catalog::class(table).is_none() {
                    return;
                }
                NewTable {
                    build,
                    table,
                    is_home,
                    family: &family,
                    origin: &origin,
                    blob: &blob,
                    built_at: server::now(),
                }
                .put();
                let is_kept = |domain: &i64| origin.domains.iter().any(|key| key.layout.domain == *domain);
                let left: Vec<i64> = match stored {
                    Some((_, described)) => described.origin.domains.iter().map(|key| key.layout.domain).collect(),
                    None => domains::of_table(table),
                };
                left.into_iter()
                    .filter(|domain| !is_kept(domain))
                    .for_each(|domain| domains::unlink(domain, build, table));
                if let Some((address, described)) = stored {
                    if address.build != build {
                        clear::roots(&[address.build], &[table]);
                    } else if described.origin.parts.iter().any(|part| part.table != table.to_u32()) {
                        clear::leavers(build, table, &family);
                    }
                }
                log::discard_seen(build, table, &seen);
            }
        }
    }
}
