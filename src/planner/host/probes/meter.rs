//! What probes may read, and what they have read. Work is in the unit of the core's `stake`.

use crate::cache::counters::Counter;
use crate::pg::executor::evaluate::Program;
use crate::pg::optimizer::expression::Constant;
use crate::pg::probe::{self, row::Row};
use crate::pg::xact::reading::Reading;
use crate::planner::host::clock::{Clock, Deadline};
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

    /// Runs a probe that may do so much work, and charges it. Returns the work and the pages that it used too.
    pub fn run<T>(
        &self,
        clock: &Clock,
        work: f64,
        has_functions: bool,
        probe: impl FnOnce(&Meter) -> Option<T>,
    ) -> (Option<T>, f64, Usage) {
        let (allowed_pages, used) = (i64::from(settings::PROBE_PAGES.get()) - self.pages.get(), Used::default());
        let found = clock.run_probe(has_functions, |reading, deadline| {
            probe(&Meter { reading, allowed: work, allowed_pages, used: &used, deadline, depth: Cell::new(0) })
        });
        let pages = used.pages.get();
        self.pages.set(self.pages.get() + pages);
        self.work.set(self.work.get() + used.work());
        let probes = i64::from(pages > 0);
        Counter::Probes.add(probes as u64);
        Counter::ProbePages.add(pages as u64);
        (found, used.work(), Usage { probes, pages })
    }
}

/// What one probe has used, even if it then failed.
#[derive(Default)]
struct Used {
    on_rows: Cell<f64>,
    /// Those of tables and indexes. The catalog's depend on what the backend has cached, and must
    /// not decide how far a probe gets.
    pages: Cell<i64>,
}

impl Used {
    fn work(&self) -> f64 {
        self.on_rows.get() + PAGE * self.pages.get() as f64
    }
}

/// The limits of one probe.
pub struct Meter<'m> {
    pub reading: &'m Reading,
    allowed: f64,
    allowed_pages: i64,
    used: &'m Used,
    deadline: &'m Deadline,
    depth: Cell<usize>,
}

/// One more level of subqueries, until it is dropped.
pub struct Nested<'m>(&'m Cell<usize>);

impl Drop for Nested<'_> {
    fn drop(&mut self) {
        self.0.set(self.0.get() - 1);
    }
}

impl Meter<'_> {
    pub fn nest(&self, most: usize) -> Option<Nested<'_>> {
        let nested = Nested(&self.depth);
        (self.depth.replace(self.depth.get() + 1) < most).then_some(nested)
    }

    pub fn spend(&self, work: f64) {
        self.used.on_rows.set(self.used.on_rows.get() + work);
    }

    /// Counts the pages that `read` asks for. It is given the backend's count at which to stop.
    pub fn counting<T>(&self, read: impl FnOnce(i64) -> T) -> T {
        /// Counts the pages of a read that is interrupted too.
        struct Counting<'m>(&'m Cell<i64>, i64);
        impl Drop for Counting<'_> {
            fn drop(&mut self) {
                self.0.set(self.0.get() + probe::pages_read() - self.1);
            }
        }
        let counting = Counting(&self.used.pages, probe::pages_read());
        read(counting.1 + self.pages_left().min((self.left() / PAGE) as i64 + 1))
    }

    /// `None` if the time is up, or a value cannot be read.
    pub fn evaluate<'v>(&self, program: &'v mut Program, rows: &[Row<'v>]) -> Option<Constant<'v>> {
        if !program.is_column() && self.is_late() { None } else { program.on_rows(rows).ok() }
    }

    /// The probe then counts as failed.
    pub fn is_late(&self) -> bool {
        self.deadline.has_passed(self.used.pages.get() as u32)
    }

    fn pages_left(&self) -> i64 {
        self.allowed_pages - self.used.pages.get()
    }

    /// 0 once either the work or the pages are used up.
    pub fn left(&self) -> f64 {
        if self.pages_left() > 0 { (self.allowed - self.used.work()).max(0.0) } else { 0.0 }
    }

    pub fn is_empty(&self) -> bool {
        self.left() == 0.0 || self.is_late()
    }
}
