//! Gives the estimates to PostgreSQL's paths and cost model.

mod joins;
mod look_ups;
mod loops;
pub mod results;
mod scans;
pub mod sub_selects;

use super::levels::{self, Estimator, Scope};
use crate::pg::optimizer::expression::ColumnRef;
use crate::pg::optimizer::query::Root;
use crate::pg::optimizer::rows;
use hashbrown::HashSet;
use std::rc::Rc;
use tkhist_estimate::query::Set;

/// A level that tkhist takes part in, from its first scan to its result.
pub struct Applying<'p> {
    root: Root<'p>,
    /// `None` if it has too many relations to join.
    estimator: Option<Rc<Estimator<'p>>>,
    /// By range table index.
    scans: Vec<Option<scans::Scan<'p>>>,
    /// Until a table is met: only the first has paths from before the level was started.
    is_new: bool,
    /// Collected when the join search starts.
    key_clauses: Option<Vec<Vec<joins::KeyClause<'p>>>>,
    /// The joins that were formed.
    formed: HashSet<Set>,
    /// How often the distinct keys of one side of a join were counted.
    counted: usize,
    /// While the paths of a LATERAL join are made: the distinct values that its outer side has of each parameter.
    cache_keys: Vec<(ColumnRef, f64)>,
    /// While the paths for groups are made: the distinct values to tell PostgreSQL for each of their columns.
    group_columns: Option<Vec<(ColumnRef, f64)>>,
    has_groups: bool,
}

impl<'p> Applying<'p> {
    /// Sizes all scans at once, before most have their paths: the cost of an index look-up depends on
    /// the rows of the relation that drives it.
    pub fn new(root: Root<'p>) -> Self {
        let recursion = levels::sources(root).and_then(|sources| sources.prober.recurse());
        recursion.inspect(|&(work_table, rows)| rows::resize(root, work_table, rows));
        let mut level = Self {
            root,
            estimator: None,
            scans: vec![None; root.range_table_size()],
            is_new: true,
            key_clauses: None,
            formed: HashSet::new(),
            counted: 0,
            cache_keys: Vec::new(),
            group_columns: None,
            has_groups: false,
        };
        level.estimator = level.size_scans(Scope::of(root));
        if Scope::of(root).has_too_many_rels() {
            root.base_rels().for_each(|rel| _ = level.size_scans(Scope { root, only: Some(rel) }));
        }
        level
    }
}
