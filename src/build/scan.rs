//! Reads one table or partition, in as many steps as the pace asks for.

use super::batch::Batch;
use super::pace::{self, Pace};
use super::reading;
use super::row::Values;
use super::shape::Shape;
use crate::pg::data::value::Value;
use crate::pg::schema::relation::Relation;
use crate::pg::schema::{catalog, role};
use crate::pg::xact::transaction;
use crate::store::origin::Part;
use pgrx::pg_sys::{self, Oid};
use std::ops::Range;
use tkhist_core::build::{Draw, Extent, Pass, Visits};
use tkhist_core::key;

/// Bounds the list of a sample's pages for one step.
const MOST_LISTED_PAGES: u32 = 1 << 16;

pub struct Scanned {
    /// As it was when the scan began: what commits later counts as a change.
    pub part: Part,
    /// The snapshot of that moment.
    pub snapshot: Value,
}

/// What one pass reads of a table's parts.
pub struct Scan<'s> {
    pub pace: Pace,
    pub shape: &'s Shape,
    /// The root's numbers and types.
    pub columns: &'s [(i16, Oid)],
    pub extent: Extent,
    pub pass: Pass,
}

/// What is left to read of a part.
enum Pages {
    All(Range<u32>),
    Sample(Visits),
    /// It is no heap, and is read in one step.
    Unknown,
}

impl Scan<'_> {
    /// Visits rows in the table's order: those of the extent, and those on the `fetched` pages.
    /// `None` if the part was dropped.
    pub fn part(&self, part: Oid, fetched: &[u32], visit: &mut impl FnMut(Values<'_>, Draw)) -> Option<Scanned> {
        let (mut begun, mut is_done): (Option<(Scanned, Pages)>, _) = (None, false);
        while !is_done {
            is_done = self.pace.with_table(part, |relation| {
                let (scanned, pages) = begun.get_or_insert_with(|| {
                    let scanned =
                        Scanned { part: Part::observe(relation, 0.0), snapshot: transaction::active_snapshot() };
                    (scanned, self.pages(relation, fetched))
                });
                if relation.class().relfilenode.to_u32() != scanned.part.activity.file {
                    pace::give_way(part, "was rewritten meanwhile");
                }
                let rows = &mut scanned.part.rows;
                role::run_as(relation.class().relowner, || {
                    let Some(mut batch) = Batch::new(self.columns, &self.shape.computed) else {
                        return self.step(relation, pages, rows, visit);
                    };
                    let is_done = self.step(relation, pages, rows, &mut |row, draw| batch.add(row, draw, visit));
                    batch.flush(visit);
                    is_done
                })
            })?;
        }
        begun.map(|(scanned, _)| scanned)
    }

    fn pages(&self, relation: &Relation, fetched: &[u32]) -> Pages {
        match relation.heap_pages() {
            None => Pages::Unknown,
            Some(pages) if !self.extent.is_sampled() => Pages::All(0..pages),
            Some(pages) => {
                // Each table has a seed of its own, or tables in the same order would show the same keys.
                let seed = key::from_bytes(catalog::names(relation.id()).unwrap_or_default()[1].as_bytes());
                let rows_per_page = self.shape.rows / self.shape.pages.max(1.0);
                Pages::Sample(Visits::new(seed, pages, rows_per_page, self.extent, self.pass, fetched))
            }
        }
    }

    /// Brings the part's `rows` up to date. Returns whether the part is done.
    fn step(
        &self,
        relation: &Relation,
        pages: &mut Pages,
        rows: &mut f64,
        visit: &mut impl FnMut(Values<'_>, Draw),
    ) -> bool {
        let in_relation = |&(number, type_id): &(i16, Oid)| (own_number(self.shape, relation.id(), number), type_id);
        let (columns, most): (Vec<_>, _) = (self.columns.iter().map(in_relation).collect(), self.pace.pages_per_step());
        let (share, mut count) = (self.extent.share, 0u64);
        let mut visit_counted = |row: Values<'_>, ()| {
            count += 1;
            visit(row, Draw::Counted);
        };
        let is_done = match pages {
            Pages::Sample(visits) => {
                let runs = visits.next_runs(most.min(MOST_LISTED_PAGES) as usize);
                reading::pages(relation, &columns, &runs, |page| visits.draw(page), visit);
                *rows = visits.rows();
                return visits.is_done();
            }
            Pages::All(pages) => {
                let run = pages.start..pages.end.min(pages.start.saturating_add(most));
                pages.start = run.end;
                reading::pages(relation, &columns, &[run], |_| Some(()), &mut visit_counted);
                pages.start == pages.end
            }
            Pages::Unknown if share < 1.0 || relation.kind() == pg_sys::RELKIND_FOREIGN_TABLE => {
                reading::through_sql(relation, &columns, share, &mut visit_counted);
                true
            }
            Pages::Unknown => {
                reading::whole(relation, &columns, &mut visit_counted);
                true
            }
        };
        *rows += count as f64 / share;
        is_done
    }
}

/// The number that a column of the root has in a part; 0 if it has none, or is computed.
fn own_number(shape: &Shape, part: Oid, number: i16) -> i16 {
    catalog::column_name(shape.table, number).and_then(|name| catalog::column_number(part, &name)).unwrap_or(0)
}
