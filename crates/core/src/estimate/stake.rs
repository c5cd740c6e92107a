//! How much work a query may come to, which bounds what estimating it may cost.
//!
//! The unit is one row of a sequential scan, with all pages in the cache.

/// Fetching a row that an index points to.
pub const FETCH: f64 = 6.0;
/// Descending an index.
pub const DESCENT: f64 = 14.0;
/// One call of a simple operator.
pub const OPERATION: f64 = 0.5;

/// Reading an index entry.
pub const ENTRY: f64 = 0.2;

/// Planning a statement on so many relations with tkhist. A plan that can never do more work is cheap.
pub fn of_planning(relations: usize) -> f64 {
    const ONE_RELATION: f64 = 1000.0;
    ONE_RELATION * (relations.max(1) as f64).powi(2)
}

/// What one run of an expression counts as when it is made for an estimate. A function that is
/// declared to be costly takes the longer the larger its input, so it may be far dearer still.
pub fn of_estimating(operations: f64) -> f64 {
    const COSTLY: f64 = 50.0;
    const MARGIN: f64 = 8.0;
    operations * OPERATION * if operations >= COSTLY { MARGIN } else { 1.0 }
}

/// The ways to read one relation.
#[derive(Clone, Debug)]
pub struct Demand {
    /// Its bit among the relations.
    pub bit: u64,
    /// Whether an outer or anti join keeps a plan from starting with it.
    pub is_optional: bool,
    pub tuples: f64,
    /// At most those that pass its filter.
    pub rows: f64,
    /// The work of its filter on one row.
    pub filter: f64,
    /// The rows that an index finds by its filter.
    pub by_filter: Option<f64>,
    /// For each index: the relations that can drive it, and the most rows that it finds for one of theirs.
    pub by_join: Vec<(u64, f64)>,
}

impl Demand {
    fn alone(&self) -> f64 {
        let by_index = self.by_filter.map(|found| DESCENT + found.max(self.rows) * (FETCH + self.filter));
        (self.tuples * (1.0 + self.filter)).min(by_index.unwrap_or(f64::INFINITY))
    }

    /// The work of joining it to `flow` rows of some relations, and the rows that come of that.
    fn after(&self, joined: u64, flow: f64) -> (f64, f64) {
        let usable = self.by_join.iter().filter(|(drivers, _)| drivers & joined != 0);
        match usable.map(|&(_, found)| found).reduce(f64::min) {
            Some(found) => {
                (self.alone().min(flow * (DESCENT + found * (FETCH + self.filter))), self.rows.min(flow * found))
            }
            None => (self.alone(), self.rows),
        }
    }
}

/// The work of a plan that always takes the cheapest relation next, and looks it up if it can.
pub fn at_stake(demands: &[Demand]) -> f64 {
    let mut rest: Vec<&Demand> = demands.iter().collect();
    let (mut work, mut flow, mut joined) = (0.0, 1.0, 0);
    loop {
        let steps = rest.iter().enumerate().filter(|(_, demand)| joined != 0 || !demand.is_optional);
        let steps = steps.map(|(position, demand)| (position, demand.after(joined, flow)));
        let Some((position, (step, rows))) = steps.min_by(|a, b| a.1.0.total_cmp(&b.1.0)) else { return work };
        joined |= rest.swap_remove(position).bit;
        (work, flow) = (work + step, rows.max(flow));
    }
}
