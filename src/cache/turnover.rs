//! How many of a table's rows were written after its build, from a few of its pages.
//!
//! PostgreSQL's counters cannot settle this. A session reports its work seconds after the commit,
//! rolled-back work counts too, a crash clears them, and a standby has none.

use crate::pg::schema::relation::{self, Relation, Writer};
use crate::pg::schema::{catalog, inheritance};
use crate::pg::xact::reading;
use crate::store::origin::Part;
use pgrx::pg_sys::Oid;

const SAMPLED_PAGES: u32 = 32;

#[derive(Clone, Copy, Debug)]
pub struct Turnover {
    /// Live rows that the build saw.
    pub older: f64,
    pub newer: f64,
    /// Whether ALTER TABLE on the root copied the rows. They are all newer then, but the columns
    /// that it did not convert hold the same values.
    pub is_altered: bool,
}

impl Turnover {
    /// `None` if the pages cannot be read now.
    pub fn measure(part: &Part) -> Option<Self> {
        let measure = || {
            let table = Relation::open_briefly(part.table.into()).filter(Relation::is_readable)?;
            let (is_newer, definers) = (part.horizon.newer(), definers(table.id()));
            let (mut counts, mut is_altered) = ([0.0; 2], false);
            let stride = sample_writers(&table, SAMPLED_PAGES, |writer| {
                counts[usize::from(is_newer(writer))] += 1.0;
                is_altered |=
                    definers.iter().any(|&definer| definer.transaction == writer.transaction && is_newer(definer));
            })?;
            Some(Self { older: counts[0] * stride, newer: counts[1] * stride, is_altered })
        };
        reading::attempt(|_| measure()).ok()?
    }
}

/// Visits the writer of each live row on at most `most_pages` evenly spaced pages, and returns how
/// many pages each of those stands for. `None` unless the table is a heap.
pub fn sample_writers(table: &Relation, most_pages: u32, visit: impl FnMut(Writer)) -> Option<f64> {
    let pages = table.heap_pages()?;
    let sampled = pages.min(most_pages);
    let stride = f64::from(pages) / f64::from(sampled.max(1));
    (0..sampled).flat_map(|i| table.writers_on(((f64::from(i) + 0.5) * stride) as u32)).for_each(visit);
    Some(stride)
}

/// Those who last defined each column of the table's root.
fn definers(table: Oid) -> Vec<Writer> {
    let root = std::iter::successors(Some(table), |&table| inheritance::parent(table)).last().unwrap_or(table);
    let columns = catalog::class(root).map_or(0, |class| class.relnatts);
    let mut writers: Vec<Writer> =
        (1..=columns).filter_map(|number| relation::attribute_writer(root, number)).collect();
    writers.dedup();
    writers
}
