//! Gives the distinct keys of one side of a join to the paths that do their work once for each key.

use crate::pg::optimizer::expression::Expression;
use crate::pg::optimizer::query::Rel;
use crate::pg::optimizer::{memoize, unique};
use crate::planner::estimate::joins::Pair;
use crate::planner::estimate::model::Model;
use crate::planner::estimate::table_groups;

/// With fewer rows, counting their keys would take longer than repeating the work for them.
const LEAST_ROWS: f64 = 200.0;
/// A level counts this many times at most. The smallest joins come first, and have most to gain.
const MOST_COUNTS: usize = 16;

#[derive(Default)]
pub struct Distinct {
    counted: usize,
}

impl Distinct {
    /// Called before the paths of a pair that the relation is in.
    pub fn resize_unique(&mut self, model: &mut Model, rel: Rel) {
        let root = model.root;
        unique::resize(root, rel, |by| if let &[only] = by { self.count(model, rel, only) } else { None });
    }

    /// The columns of a cache's key that the outer side has far fewer values of than PostgreSQL expects.
    pub fn of_cache(&mut self, model: &mut Model, pair: &Pair<'_>) -> Vec<(Expression, f64)> {
        let (root, rows) = (model.root, pair.outer.rows());
        let keys = (rows >= LEAST_ROWS).then(|| memoize::cache_keys(root, pair.join, pair.outer, pair.inner)).flatten();
        let fewer = |key: Expression| {
            let is_alone = || model.query.set_of(pair.outer).is_power_of_two();
            // Only a column's statistics can be replaced.
            key.column()?;
            model.key_for(key).filter(|&own| !(model.is_unique(own) && is_alone()))?;
            let host = root.groups(&[key], rows);
            // PostgreSQL expects nearly all to be found in the cache as it is.
            (10.0 * host > rows).then_some(())?;
            Some((key, self.count(model, pair.outer, key).filter(|&ours| 2.0 * ours < host)?))
        };
        keys.into_iter().flatten().filter_map(fewer).collect()
    }

    fn count(&mut self, model: &mut Model, rel: Rel, expression: Expression) -> Option<f64> {
        let key = model.key_for(expression).filter(|_| rel.rows() >= LEAST_ROWS && self.counted < MOST_COUNTS)?;
        self.counted += 1;
        table_groups::keys_in(model, key, rel)
    }
}
