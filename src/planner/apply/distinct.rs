//! Gives the distinct keys of one side of a join to the paths that do their work once for each key.

use crate::pg::optimizer::expression::Expression;
use crate::pg::optimizer::memoize::{self, Cache};
use crate::pg::optimizer::query::Rel;
use crate::pg::optimizer::unique;
use crate::planner::estimate::joins::Pair;
use crate::planner::estimate::model::Model;
use crate::planner::estimate::table_groups;
use crate::planner::read::covered;
use tkhist_core::bits::ones;

/// With fewer rows, counting their keys would take longer than repeating the work for them.
const LEAST_ROWS: f64 = 200.0;
/// A level counts this many times at most. The smallest joins come first, and have most to gain.
const MOST_COUNTS: usize = 4;
/// Keys are counted only if PostgreSQL's figure is within this factor of one that would choose another plan.
const NEAR: f64 = 3.0;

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
        // Without a filter, a side has about the keys that its tables have.
        let is_filtered =
            || ones(covered(model.query.set_of(pair.outer))).any(|own| !model.tables[own].conditions.is_empty());
        let cache =
            (rows >= LEAST_ROWS && is_filtered()).then(|| memoize::cache(root, pair.join, pair.outer, pair.inner));
        let Some(Cache { keys, affordable_misses }) = cache.flatten() else { return Vec::new() };
        let fewer = |key: Expression| {
            let is_alone = model.query.set_of(pair.outer).is_power_of_two();
            // Only a column's statistics can be replaced.
            key.column().and(model.key_for(key)).filter(|&own| !(model.is_unique(own) && is_alone))?;
            let host = root.groups(&[key], rows);
            // PostgreSQL must expect many misses, but not so many that the loop is far from being chosen.
            (host > rows / NEAR && host < NEAR * affordable_misses).then_some(())?;
            Some((key, self.count(model, pair.outer, key).filter(|&ours| 2.0 * ours < host)?))
        };
        keys.into_iter().filter_map(fewer).collect()
    }

    fn count(&mut self, model: &mut Model, rel: Rel, expression: Expression) -> Option<f64> {
        let key = model.key_for(expression).filter(|_| rel.rows() >= LEAST_ROWS && self.counted < MOST_COUNTS)?;
        self.counted += 1;
        table_groups::keys_in(model, key, rel)
    }
}
