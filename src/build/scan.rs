//! Reads one table or partition, in as many steps as the pace asks for.

use super::pace::{self, Pace};
use super::shape::Shape;
use crate::pg::data::value::Value;
use crate::pg::schema::relation::Relation;
use crate::pg::schema::{catalog, role};
use crate::pg::storage::scan::{self, Tuple};
use crate::pg::xact::transaction;
use crate::store::origin::Part;
use pgrx::pg_sys::{self, Oid};
use std::ops::Range;
use tkhist_core::key;

pub struct Scanned {
    /// As it was when the scan began: what commits later counts as a change.
    pub part: Part,
    /// The snapshot of that moment.
    pub snapshot: Value,
}

/// Visits `share` of the rows, in the table's order. `columns` are the root's numbers and types.
/// `None` if the part was dropped.
pub fn part(
    pace: Pace,
    shape: &Shape,
    part: Oid,
    columns: &[(i16, Oid)],
    share: f64,
    visit: &mut dyn FnMut(Tuple<'_>),
) -> Option<Scanned> {
    let (mut scanned, mut pages, mut rows): (Option<Scanned>, _, _) = (None, 0..0, 0u64);
    let mut visit = |tuple: Tuple<'_>| {
        rows += 1;
        visit(tuple);
    };
    while scanned.is_none() || !pages.is_empty() {
        pace.with_table(part, |relation| {
            let first = scanned.get_or_insert_with(|| {
                pages = 0..relation.heap_pages().unwrap_or(0);
                Scanned { part: Part::observe(relation, 0.0), snapshot: transaction::active_snapshot() }
            });
            if relation.class().relfilenode.to_u32() != first.part.activity.file {
                pace::give_way(part, "was rewritten meanwhile");
            }
            let own_number = |number: i16| catalog::column_number(part, &catalog::column_name(shape.table, number)?);
            let own: Vec<_> =
                columns.iter().map(|&(number, type_id)| (own_number(number).unwrap_or(0), type_id)).collect();
            role::run_as(relation.class().relowner, || match relation.heap_pages() {
                Some(_) => {
                    let runs = next_runs(relation, &mut pages, share, pace.pages_per_step());
                    scan::from_pages(relation, &own, Some(&runs), &mut visit);
                }
                None if share < 1.0 || relation.kind() == pg_sys::RELKIND_FOREIGN_TABLE => {
                    scan::through_sql(relation, &own, share, &mut visit)
                }
                None => scan::from_pages(relation, &own, None, &mut visit),
            });
        })?;
    }
    scanned.map(|own| Scanned { part: Part { rows: rows as f64 / share, ..own.part }, ..own })
}

/// Takes from `pages` until `most` are chosen. Every pass chooses the same.
fn next_runs(relation: &Relation, pages: &mut Range<u32>, share: f64, most: u32) -> Vec<Range<u32>> {
    // Each table has a seed of its own, or tables in the same order would show the same keys.
    let seed = key::from_bytes(catalog::names(relation.id()).unwrap_or_default()[1].as_bytes());
    let is_chosen = |&page: &u32| share >= 1.0 || (key::combine(seed, page.into()) as f64) < share * u64::MAX as f64;
    let mut runs: Vec<Range<u32>> = Vec::new();
    for page in pages.filter(is_chosen).take(most as usize) {
        match runs.last_mut() {
            Some(run) if run.end == page => run.end += 1,
            _ => runs.push(page..page + 1),
        }
    }
    runs
}
