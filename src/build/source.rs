//! Feeds a job's tables to the core, and hands on what comes back.

use super::pace::{self, Pace};
use super::partial::Partial;
use super::plan::Job;
use super::progress::Progress;
use super::row::Reader;
use super::scan::Scan;
use super::shape::Shape;
use super::{extent, lookup};
use crate::cache::damage;
use crate::joins::{Discovery, Key};
use crate::pg::data::value::Value;
use crate::pg::process::memory::Scratch;
use crate::pg::schema::role;
use crate::store::domains::Loaded;
use crate::store::origin::{KeyOrigin, Origin, Part as StoredPart};
use hashbrown::HashMap;
use pgrx::pg_sys::{self, Oid};
use std::cell::{Cell as Flag, RefCell};
use std::cmp::Ordering;
use tkhist_core::build::{Earlier, Extent, Part, Pass, Row, SampleSize, Schema, Source, Wanted};
use tkhist_core::format::Blob;
use tkhist_core::key;
use tkhist_core::synopsis::{Cell, Domain, KeyMap};

/// A layout has shifted when it suits a key this many times worse than it did at first.
const MOST_MISFIT_GROWTH: f32 = 1.5;
/// What comparisons allocate is freed after this many.
const COMPARISONS_PER_CONTEXT: usize = 1024;

/// A blob to be stored. The numbers are positions in the job.
pub enum Finished {
    Table {
        entry: usize,
        family: Vec<Oid>,
        origin: Box<Origin>,
        /// Each part that was read, with its snapshot.
        seen: Vec<(Oid, Value)>,
        blob: Blob,
    },
    Domain(usize, Blob),
    KeyMap(usize, Blob),
}

/// One table of the job.
pub struct Reading {
    entry: usize,
    pub shape: Shape,
    partial: Option<Partial>,
    extent: Extent,
    /// The position of the part and the page of each row that the next scan must fetch.
    fetched: RefCell<Vec<(usize, u32)>>,
    /// Whether it was altered or dropped since its shape was made. Nothing is stored for it then.
    pub is_void: Flag<bool>,
    pub rows: Flag<f64>,
}

/// What the sampling pass of the latest table has shown.
#[derive(Default)]
struct Latest {
    origin: Option<Origin>,
    seen: Vec<(Oid, Value)>,
}

pub struct Tables<'b> {
    pub job: &'b Job,
    pub readings: Vec<Reading>,
    /// The size of each blob, by the id of its table or domain.
    pub bytes: RefCell<Vec<(i64, usize)>>,
    /// The position in the job of each domain that has a table left, and its layout if that stands.
    domains: Vec<(usize, Option<Loaded>)>,
    pace: Pace,
    progress: &'b Progress,
    store: &'b dyn Fn(Finished),
    latest: RefCell<Latest>,
    comparisons: Flag<usize>,
    /// For comparisons outside a scan. A scan has a context of its own.
    scratch: RefCell<Option<Scratch>>,
}

impl<'b> Tables<'b> {
    pub fn open(
        job: &'b Job,
        pace: Pace,
        discovery: &Discovery,
        progress: &'b Progress,
        store: &'b dyn Fn(Finished),
    ) -> Self {
        let mut readings = Vec::new();
        for (index, entry) in job.tables.iter().enumerate() {
            let reading = pace.with_table(entry.table, |relation| {
                let shape = Shape::new(relation, entry, &job.domains, discovery)?;
                let partial = (pace == Pace::Worker).then(|| Partial::new(entry, &shape, job)).flatten();
                let (extent, fetched) = (Extent::whole(shape.rows), RefCell::default());
                Some(Reading { entry: index, shape, partial, extent, fetched, is_void: false.into(), rows: 0.0.into() })
            });
            readings.extend(reading.flatten());
        }
        let all_pages = readings.iter().map(|reading| reading.shape.pages).sum();
        for reading in readings.iter_mut().filter(|reading| reading.partial.is_none()) {
            reading.extent = extent::of(&reading.shape, &job.tables[reading.entry].options, all_pages);
        }
        let mut used: Vec<usize> =
            readings.iter().flat_map(|reading| &reading.shape.keys).map(|key| key.domain).collect();
        used.sort_unstable();
        used.dedup();
        for key in readings.iter_mut().flat_map(|reading| &mut reading.shape.keys) {
            key.domain = used.partition_point(|&domain| domain < key.domain);
        }
        let load = |index: usize| {
            let domain = &job.domains[index];
            let loaded = (!domain.is_new).then(|| {
                Loaded::new(domain.layout).ok().filter(|loaded| loaded.map.is_some()).unwrap_or_else(|| {
                    // The next attempt lays it out anew.
                    domain.layout.version().inspect(|&(stamp, _)| damage::note(stamp));
                    pace::give_way(domain.root, "has a key whose layout is gone or damaged")
                })
            });
            (index, loaded)
        };
        let domains = pace.step(|| used.into_iter().map(load).collect());
        let (bytes, latest, comparisons, scratch) = Default::default();
        Self { job, readings, bytes, domains, pace, progress, store, latest, comparisons, scratch }
    }

    pub fn schema(&self, discovery: &Discovery) -> Schema {
        let (mut labelled, mut ports) = (vec![false; self.domains.len()], HashMap::new());
        for (table, Reading { shape, .. }) in self.readings.iter().enumerate() {
            for (position, key) in shape.keys.iter().enumerate() {
                labelled[key.domain] |= !matches!(&key.columns[..], [(_, only)] if only.is_integer());
                ports.insert(Key { table: shape.table, terms: shape.key_terms(key) }.sorted(), (table, position));
            }
        }
        let template = |keys: &Vec<Key>| keys.iter().filter_map(|key| ports.get(&key.sorted()).copied()).collect();
        let tables = self.readings.iter().map(|reading| reading.shape.spec()).collect();
        Schema { tables, labelled, templates: discovery.templates.iter().map(template).collect() }
    }
}

impl Source for Tables<'_> {
    fn scan(&self, table: usize, pass: Pass, visit: &mut dyn FnMut(&mut dyn Row)) {
        let Reading { shape, partial, extent, fetched, .. } = &self.readings[table];
        let (reader, fetched, mut seen) = (Reader::new(shape, pass), fetched.take(), Vec::new());
        let scan = Scan { pace: self.pace, shape, columns: &reader.wanted, extent: *extent, pass };
        self.progress.start_scan(shape.table, pass);
        let mut parts = partial
            .as_ref()
            .map_or_else(|| vec![None; shape.parts.len()], |partial| partial.kept_parts(shape.parts.len()));
        for (index, (part, &id)) in
            parts.iter_mut().zip(&shape.parts).enumerate().filter(|(_, (part, _))| part.is_none())
        {
            let mut visit = reader.rows(index, |row| {
                visit(row);
                self.progress.count_row();
            });
            let fetched: Vec<u32> = fetched.iter().filter(|fetch| fetch.0 == index).map(|&(_, page)| page).collect();
            if let Some(scanned) = scan.part(id, &fetched, &mut visit) {
                *part = Some(scanned.part);
                seen.push((id, scanned.snapshot));
            }
        }
        if pass == Pass::Sample {
            // A partition that was dropped meanwhile keeps its place, since rows name theirs by position.
            let parts =
                parts.into_iter().zip(&shape.parts).map(|(part, &id)| part.unwrap_or_else(|| StoredPart::dropped(id)));
            *self.latest.borrow_mut() = Latest {
                origin: Some(Origin { scanned_share: extent.block_share, ..shape.origin(parts.collect()) }),
                seen,
            };
        }
    }

    fn extent(&self, table: usize) -> Extent {
        self.readings[table].extent
    }

    fn look_up(&self, table: usize, key: usize, wanted: &[Wanted<'_>]) -> Vec<Option<f64>> {
        let Reading { shape, fetched, .. } = &self.readings[table];
        let found = lookup::rows(self.pace, shape, &shape.keys[key], wanted);
        fetched.borrow_mut().extend(found.pages);
        found.rows
    }

    fn list(&self, table: usize, key: usize, rows: f64) -> Option<Vec<(key::Key, u32)>> {
        let shape = &self.readings[table].shape;
        lookup::list(self.pace, shape, &shape.keys[key], rows)
    }

    fn compare(&self, table: usize, column: usize, left: Cell<'_>, right: Cell<'_>) -> Ordering {
        let Reading { shape, is_void, .. } = &self.readings[table];
        if is_void.get() {
            return left.cmp(&right);
        }
        let mut scratch = self.scratch.borrow_mut();
        self.comparisons.set(self.comparisons.get() + 1);
        if self.comparisons.get().is_multiple_of(COMPARISONS_PER_CONTEXT) {
            self.check_cancel();
            scratch.iter_mut().for_each(|scratch| *scratch = Scratch::new());
        }
        let order = || shape.columns[column].column_type.order(left, right);
        scratch.as_ref().map_or_else(order, |scratch| scratch.run(order))
    }

    fn with_table(&self, table: usize, work: &mut dyn FnMut()) {
        let Reading { shape, is_void, .. } = &self.readings[table];
        // The lock keeps the columns' types, whose functions the comparisons call.
        let is_done = self.pace.with_table(shape.table, |relation| {
            shape.is_intact().then(|| {
                self.scratch.replace(Some(Scratch::new()));
                role::run_as(relation.class().relowner, &mut *work);
                self.scratch.take();
            })
        });
        if is_done.flatten().is_none() {
            is_void.set(true);
            work();
        }
    }

    fn check_cancel(&self) {
        pg_sys::check_for_interrupts!();
    }

    fn standing(&self, domain: usize) -> Option<(Domain<'_>, &KeyMap)> {
        let loaded = self.domains[domain].1.as_ref()?;
        Some((loaded.domain(), loaded.map.as_ref()?))
    }

    fn earlier(&self, table: usize) -> Option<Earlier<'_>> {
        self.readings[table].partial.as_ref().map(Partial::earlier)
    }

    fn sample_size(&self, table: usize) -> Option<SampleSize> {
        let Reading { entry, shape, partial, .. } = &self.readings[table];
        let whole = self.job.budget.sample_size(shape, &self.job.tables[*entry].options);
        Some(partial.as_ref().map_or(whole, |partial| SampleSize::exactly(partial.sample_rows)))
    }

    fn dictionary_bytes(&self, table: usize) -> usize {
        let Reading { entry, shape, .. } = &self.readings[table];
        self.job.budget.dictionary_bytes(shape, &self.job.tables[*entry].options)
    }

    fn origin(&self, table: usize, misfits: &[f32]) -> Vec<u8> {
        let Reading { entry, shape, partial, .. } = &self.readings[table];
        let stored = self.job.tables[*entry].stored.as_ref().map(|(_, described)| &described.origin);
        let mut latest = self.latest.borrow_mut();
        let origin = latest.origin.as_mut().expect("the table was scanned");
        for (key, &misfit) in shape.keys.iter().zip(misfits) {
            let domain = &self.job.domains[self.domains[key.domain].0];
            let earlier = stored.and_then(|origin| origin.domains.get(origin.find_key(&shape.key_terms(key))?));
            let earlier = earlier.copied().filter(|key| key.layout == domain.layout);
            let key = earlier.unwrap_or(KeyOrigin::new(domain.layout));
            origin.domains.push(match domain.is_new {
                true => KeyOrigin { first_misfit: misfit, ..key },
                false => KeyOrigin { has_shifted: misfit > MOST_MISFIT_GROWTH * key.first_misfit, ..key },
            });
        }
        partial.iter().for_each(|partial| partial.complete(origin));
        origin.encode()
    }

    fn finished(&self, part: Part, blob: Blob) {
        let finished = match part {
            Part::Table(table) => {
                let (reading, Latest { origin, seen }) = (&self.readings[table], self.latest.take());
                self.progress.finish_table();
                let Some(origin) = origin.filter(|_| !reading.is_void.get()) else { return };
                reading.rows.set(origin.parts.iter().map(|part| part.rows).sum());
                self.bytes.borrow_mut().push((reading.shape.table.to_u32().into(), blob.len()));
                let (family, origin) = (reading.shape.family.clone(), Box::new(origin));
                Finished::Table { entry: reading.entry, family, origin, seen, blob }
            }
            Part::Domain(domain) => {
                let (domain, _) = self.domains[domain];
                self.bytes.borrow_mut().push((self.job.domains[domain].layout.domain, blob.len()));
                Finished::Domain(domain, blob)
            }
            Part::KeyMap(domain) => Finished::KeyMap(self.domains[domain].0, blob),
        };
        (self.store)(finished);
    }
}
