//! What a look-up in a B-tree pays for its pages. The cost model takes none to be cached, which
//! makes a few thousand look-ups seem dearer than a scan of the table.

use crate::pg::optimizer::costs;
use crate::pg::optimizer::paths::{Kind, Path};
use crate::pg::optimizer::query::{Rel, Root};
use crate::pg::probe::page_cache;
use hashbrown::HashMap;
use pgrx::pg_sys::Oid;
use std::cell::RefCell;
use std::time::{Duration, Instant};

/// Sparing less than this in all does not decide a plan.
const NOTABLE_COST: f64 = 200.0;
/// A table that would take more of `effective_cache_size` pays for every page.
const SHARE_OF_CACHE: f64 = 0.25;
/// This many evenly spaced pages must all be cached.
const SAMPLED_PAGES: u64 = 32;
/// How long answers are kept, so that quick statements do not each pay for them.
const LIFETIME: Duration = Duration::from_secs(1);

thread_local! {
    static ANSWERS: RefCell<(Instant, HashMap<Oid, bool>)> = RefCell::new((Instant::now(), HashMap::new()));
}

pub struct Reads<'p> {
    pub root: Root<'p>,
    /// The share that is charged at most.
    pub charged: f64,
    /// Whether a table that is found in the cache pays `seq_page_cost` for a page.
    pub trusts_cache: bool,
}

impl Reads<'_> {
    /// The part of the path's cost that is not to be charged, if it runs so many times.
    pub fn spared(&self, path: Path, loops: f64) -> f64 {
        if self.charged >= 1.0 && !self.trusts_cache {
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
        let is_worth_asking = self.trusts_cache && (if_cached - anyway) * loops >= NOTABLE_COST;
        if is_worth_asking && is_cached(self.root, table) { if_cached } else { anyway }
    }
}

pub fn cost_per_fetch(table: Rel) -> f64 {
    let costs = costs::settings();
    2.0 * costs.cpu_tuple_cost + costs.cpu_index_tuple_cost + costs.cpu_operator_cost + table.filter_cost()
}

fn is_cached(root: Root, rel: Rel) -> bool {
    let table = root.entry(rel).table;
    let known = ANSWERS.with_borrow_mut(|(since, answers)| {
        if since.elapsed() > LIFETIME {
            (*since, *answers) = (Instant::now(), HashMap::new());
        }
        answers.get(&table).copied()
    });
    known.unwrap_or_else(|| {
        let block = |part: u64| (u64::from(rel.pages()) * (2 * part + 1) / (2 * SAMPLED_PAGES)) as u32;
        let answer = page_cache::holds(root, rel, (0..SAMPLED_PAGES).map(block));
        ANSWERS.with_borrow_mut(|(_, answers)| answers.insert(table, answer));
        answer
    })
}
