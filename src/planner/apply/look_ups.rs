//! What a look-up in a B-tree pays for its pages. The cost model takes none to be cached, which
//! makes a few thousand look-ups seem dearer than a scan of the table.

use crate::pg::optimizer::costs;
use crate::pg::optimizer::paths::{Kind, Path};
use crate::pg::optimizer::query::Rel;

/// A table that would take more of `effective_cache_size` pays for every page.
const SHARE_OF_CACHE: f64 = 0.25;
/// Look-ups pay less if PostgreSQL alone would have expected under this share of them,
const UNEXPECTED: f64 = 0.5;
/// but at least this share.
const LEAST_CHARGED: f64 = 0.1;
/// Sparing less than this in all does not decide a plan.
const NOTABLE_COST: f64 = 200.0;

pub struct Reads {
    /// The share that is charged at most.
    charged: f64,
    /// Whether a table's page costs `seq_page_cost`.
    are_counted: bool,
}

impl Reads {
    /// PostgreSQL alone is spared the mistake of scanning a cached table whenever it expects too few look-ups, so
    /// those that it did not expect are charged less. `expected` is the share that it did. `are_counted`
    /// says that their number is well known.
    pub fn new(expected: f64, are_counted: bool) -> Self {
        Self {
            charged: if expected < UNEXPECTED { (expected / UNEXPECTED).max(LEAST_CHARGED) } else { 1.0 },
            are_counted,
        }
    }

    /// The part of the path's cost that is not to be charged, if it runs so many times.
    pub fn spared(&self, path: Path, loops: f64) -> f64 {
        if self.charged >= 1.0 && !self.are_counted {
            return 0.0;
        }
        let search = match path.kind() {
            Kind::Append(parts) => return parts.into_iter().map(|part| self.spared(part, loops)).sum(),
            Kind::BitmapHeapScan(bitmap) => bitmap.as_index_scan(),
            _ => path.as_index_scan(),
        };
        let (Some(search), table) = (search, path.rel()) else { return 0.0 };
        let fits = f64::from(table.pages()) <= SHARE_OF_CACHE * costs::settings().effective_cache_size;
        if !(fits && search.index().is_btree() && search.clauses().any(|clause| clause.column == 0)) {
            return 0.0;
        }
        let fetches = (search.selectivity() * table.tuples()).max(1.0);
        let on_rows = fetches * (cost_per_fetch(table) + path.output_cost());
        let on_pages = (path.total_cost() - search.path().startup_cost() - on_rows).max(0.0);
        let on_table = (path.total_cost() - search.index_cost() - on_rows).max(0.0);
        let (random, sequential) = table.page_costs();
        let (anyway, if_cached) = (on_pages * (1.0 - self.charged), on_table * (1.0 - sequential / random));
        if self.are_counted && (if_cached - anyway) * loops >= NOTABLE_COST { if_cached } else { anyway }
    }
}

pub fn cost_per_fetch(table: Rel) -> f64 {
    let costs = costs::settings();
    2.0 * costs.cpu_tuple_cost + costs.cpu_index_tuple_cost + costs.cpu_operator_cost + table.filter_cost()
}
