//! The ways to read a part's rows under the active snapshot. `columns` are always attribute numbers
//! with their types.

use super::memory::RowMemory;
use super::row::Values;
use crate::pg::data::text;
use crate::pg::schema::catalog;
use crate::pg::schema::relation::Relation;
use crate::pg::storage::scan::{self, TableScan};
use pgrx::pg_sys::Oid;
use std::ops::Range;

/// The system is told of a sample's pages this many runs ahead, since it cannot guess them.
const PREFETCHED_RUNS: usize = 16;

/// Visits the rows on these `runs` of a heap's pages, in the table's order. `choose` gets each row's
/// page, and a row for which it returns nothing is skipped.
pub fn pages<T: Copy>(
    part: &Relation,
    columns: &[(i16, Oid)],
    runs: &[Range<u32>],
    mut choose: impl FnMut(u32) -> Option<T>,
    visit: &mut impl FnMut(Values<'_>, T),
) {
    let mut memory = RowMemory::new();
    // Each run starts the scan again, which the statistics would count as one more sequential scan.
    scan::of_table(part, columns, runs.len() < 2, |scan| {
        for (i, run) in runs.iter().enumerate() {
            if let Some(ahead) = runs.get(i + PREFETCHED_RUNS) {
                scan.prefetch(ahead.start);
            }
            if scan.restart_on(run) {
                to_the_end(scan, &mut memory, &mut choose, visit);
            }
        }
    });
}

/// For a table of any access method.
pub fn whole(part: &Relation, columns: &[(i16, Oid)], visit: &mut impl FnMut(Values<'_>, ())) {
    scan::of_table(part, columns, true, |scan| to_the_end(scan, &mut RowMemory::new(), &mut |_| Some(()), visit));
}

fn to_the_end<T: Copy>(
    scan: &mut TableScan<'_>,
    memory: &mut RowMemory,
    choose: &mut impl FnMut(u32) -> Option<T>,
    visit: &mut impl FnMut(Values<'_>, T),
) {
    scan.visit(choose, &mut |tuple, chosen| memory.run(|| visit(Values::Stored(tuple), chosen)));
}

/// For a foreign table, or `share` of the blocks of a table that is not a heap.
pub fn through_sql(part: &Relation, columns: &[(i16, Oid)], share: f64, visit: &mut impl FnMut(Values<'_>, ())) {
    let name = |(number, _): (i16, Oid)| {
        catalog::column_name(part.id(), number).map_or_else(|| "NULL".to_owned(), |name| text::quote(&name))
    };
    let names: Vec<String> = part.present(columns).into_iter().map(name).collect();
    // Each table has a seed of its own, or tables in the same order would show the same keys.
    let seed = tkhist_core::key::from_bytes(catalog::table_name(part.id()).as_bytes()) as u16;
    let sample = if share < 1.0 {
        format!(" TABLESAMPLE SYSTEM ({}) REPEATABLE ({seed})", share * 100.0)
    } else {
        String::new()
    };
    let sql = format!("SELECT {} FROM ONLY {}{sample}", names.join(", "), catalog::qualified_name(part.id()));
    let mut memory = RowMemory::new();
    scan::of_query(&sql, &mut |tuple| memory.run(|| visit(Values::Stored(tuple), ())));
}
