//! What probes may read, and what they have read. Work is in the unit of the core's `stake`.

use crate::cache::counters::Counter;
use crate::pg::probe;
use crate::settings;
use std::cell::Cell;

/// Asking for a page that is in the cache.
const PAGE: f64 = 4.0;
/// The work that each page of `tkhist.probe_pages` allows, which bounds that on rows too.
const WORK_PER_PAGE: f64 = 10.0;

#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub probes: i64,
    pub pages: i64,
}

impl std::ops::Add for Usage {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { probes: self.probes + other.probes, pages: self.pages + other.pages }
    }
}

/// What one statement has used.
#[derive(Default)]
pub struct Budget {
    pages: Cell<i64>,
    work: Cell<f64>,
}

impl Budget {
    pub fn work_left(&self) -> Option<f64> {
        let pages = i64::from(settings::PROBE_PAGES.get());
        (self.pages.get() < pages).then(|| pages as f64 * WORK_PER_PAGE - self.work.get())
    }

    pub fn meter(&self, work: f64) -> Meter {
        let allowed_pages = i64::from(settings::PROBE_PAGES.get()) - self.pages.get();
        Meter { allowed: work, on_rows: Cell::new(0.0), allowed_pages, pages: Cell::new(0), depth: Cell::new(0) }
    }

    pub fn charge(&self, meter: &Meter) -> Usage {
        let pages = meter.pages.get();
        self.pages.set(self.pages.get() + pages);
        self.work.set(self.work.get() + meter.spent());
        let probes = i64::from(pages > 0);
        Counter::Probes.add(probes as u64);
        Counter::ProbePages.add(pages as u64);
        Usage { probes, pages }
    }
}

/// The limits of one probe.
pub struct Meter {
    allowed: f64,
    on_rows: Cell<f64>,
    allowed_pages: i64,
    /// Those of tables and indexes. The catalog's depend on what the backend has cached, and must
    /// not decide how far a probe gets.
    pages: Cell<i64>,
    depth: Cell<usize>,
}

/// One more level of subqueries, until it is dropped.
pub struct Nested<'m>(&'m Cell<usize>);

impl Drop for Nested<'_> {
    fn drop(&mut self) {
        self.0.set(self.0.get() - 1);
    }
}

impl Meter {
    pub fn nest(&self, most: usize) -> Option<Nested<'_>> {
        let nested = Nested(&self.depth);
        (self.depth.replace(self.depth.get() + 1) < most).then_some(nested)
    }

    pub fn spend(&self, work: f64) {
        self.on_rows.set(self.on_rows.get() + work);
    }

    /// Counts the pages that `read` asks for. It is given the backend's count at which to stop.
    pub fn reading<T>(&self, read: impl FnOnce(i64) -> T) -> T {
        /// Counts the pages of a read that is interrupted too.
        struct Reading<'m>(&'m Cell<i64>, i64);
        impl Drop for Reading<'_> {
            fn drop(&mut self) {
                self.0.set(self.0.get() + probe::pages_read() - self.1);
            }
        }
        let reading = Reading(&self.pages, probe::pages_read());
        read(reading.1 + self.pages_left().min((self.left() / PAGE) as i64 + 1))
    }

    pub fn spent(&self) -> f64 {
        self.on_rows.get() + PAGE * self.pages.get() as f64
    }

    fn pages_left(&self) -> i64 {
        self.allowed_pages - self.pages.get()
    }

    /// 0 once either the work or the pages are used up.
    pub fn left(&self) -> f64 {
        if self.pages_left() > 0 { (self.allowed - self.spent()).max(0.0) } else { 0.0 }
    }

    pub fn is_empty(&self) -> bool {
        self.left() == 0.0
    }
}
