//! How much work a query may come to, which bounds what estimating it may cost.
//!
//! The unit is one row of a sequential scan, with all pages in the cache.

/// Fetching a row that an index points to.
pub const FETCH: f64 = 6.0;
/// Descending an index.
pub const DESCENT: f64 = 14.0;
/// One call of a simple operator.
pub const OPERATION: f64 = 0.5;

/// The ways to read one relation.
#[derive(Clone, Copy, Debug)]
pub struct Demand {
    pub tuples: f64,
    /// At most those that pass its filter.
    pub rows: f64,
    /// The work of its filter on one row.
    pub filter: f64,
    /// The rows that an index finds by its filter.
    pub by_filter: Option<f64>,
    /// The most rows that an index finds for one row of another relation.
    pub by_join: Option<f64>,
}

impl Demand {
    fn alone(&self) -> f64 {
        let by_index = self.by_filter.map(|found| DESCENT + found.max(self.rows) * (FETCH + self.filter));
        (self.tuples * (1.0 + self.filter)).min(by_index.unwrap_or(f64::INFINITY))
    }
}

/// The work of a plan that starts from the cheapest relation, and looks up the others where it can.
pub fn at_stake(demands: &[Demand]) -> f64 {
    let mut demands = demands.to_vec();
    demands.sort_by(|a, b| a.alone().total_cmp(&b.alone()));
    let Some((first, rest)) = demands.split_first() else { return 0.0 };
    let (mut work, mut flow) = (first.alone(), first.rows.max(1.0));
    for demand in rest {
        let by_index = demand.by_join.map(|found| flow * (DESCENT + found * (FETCH + demand.filter)));
        work += demand.alone().min(by_index.unwrap_or(f64::INFINITY));
        flow = flow.max(demand.by_join.map_or(demand.rows, |found| demand.rows.min(flow * found)));
    }
    work
}
