//! Gives the distinct keys of one side of a join to the paths that do their work once for each key.

use crate::pg::optimizer::clause::Clause;
use crate::pg::optimizer::expression::{ColumnRef, Expression};
use crate::pg::optimizer::pair::Pair;
use crate::pg::optimizer::paths::Paths;
use crate::pg::optimizer::query::{Rel, Root};
use crate::pg::optimizer::{costs, rows};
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
/// A cache that could spare less than this cost, or this share of the join's, changes little.
const NOTABLE_COST: f64 = 500.0;
const NOTABLE_SHARE: f64 = 0.3;

#[derive(Default)]
pub struct Distinct {
    counted: usize,
}

impl Distinct {
    /// Called before the paths of a pair that the relation is in.
    pub fn resize_unique(&mut self, model: &mut Model, rel: Rel<'_>) {
        let root = model.root;
        rows::resize_unique(root, rel, |by| if let &[only] = by { self.count(model, rel, only) } else { None });
    }

    /// The columns of a cache's key that the outer side has far fewer values of than PostgreSQL expects.
    ///
    /// Memoize is costed from the distinct values of a column in its table, and other costs are worked out
    /// from those and kept for good. So the pair's nested loops alone are made again with other statistics.
    pub fn of_cache<'p>(&mut self, model: &mut Model<'p>, pair: &Pair<'p, '_>, paths: &Paths) -> Vec<(ColumnRef, f64)> {
        let (root, rows) = (model.root, pair.outer().rows());
        // Without a filter, a side has about the keys that its tables have.
        let is_filtered =
            || ones(covered(model.query.set_of(pair.outer()))).any(|own| !model.tables[own].conditions.is_empty());
        let cache = (rows >= LEAST_ROWS && is_filtered()).then(|| cache(root, pair, paths));
        let Some(Cache { keys, affordable_misses }) = cache.flatten() else { return Vec::new() };
        let fewer = |key: Expression<'_>| {
            let is_alone = model.query.set_of(pair.outer()).is_power_of_two();
            // Only a column's statistics can be replaced.
            key.column().and(model.key_for(key)).filter(|&own| !(model.is_unique(own) && is_alone))?;
            let host = root.groups(&[key], rows);
            // PostgreSQL must expect many misses, but not so many that the loop is far from being chosen.
            (host > rows / NEAR && host < NEAR * affordable_misses).then_some(())?;
            Some((key.column()?, self.count(model, pair.outer(), key).filter(|&ours| 2.0 * ours < host)?))
        };
        keys.into_iter().filter_map(fewer).collect()
    }

    fn count(&mut self, model: &mut Model, rel: Rel<'_>, expression: Expression<'_>) -> Option<f64> {
        let key = model.key_for(expression).filter(|_| rel.rows() >= LEAST_ROWS && self.counted < MOST_COUNTS)?;
        self.counted += 1;
        table_groups::keys_in(model, key, rel)
    }
}

/// A cache of a join's inner side.
struct Cache<'j> {
    keys: Vec<Expression<'j>>,
    /// The misses at which it costs as much as the join's best path so far.
    affordable_misses: f64,
}

/// `None` unless a cache could make the join notably cheaper.
fn cache<'j>(root: Root<'_>, pair: &Pair<'_, 'j>, paths: &Paths) -> Option<Cache<'j>> {
    let (join, outer, inner) = (pair.join(), pair.outer(), pair.inner());
    let so_far = paths.of(join).find(|path| !path.is_parameterized())?.total_cost();
    let on_rows = 2.0 * (outer.rows() + join.rows()) * costs::settings().cpu_tuple_cost;
    let to_spare = so_far - paths.cheapest(outer)?.total_cost() - on_rows;
    if inner.index() == 0 || to_spare <= NOTABLE_COST.max(NOTABLE_SHARE * so_far) {
        return None;
    }
    let path = paths.for_loops(inner).find(|path| path.is_driven_by(outer))?;
    let operands = path.parameter_clauses().filter_map(Clause::equated).flatten();
    let operands = operands.filter(|operand| operand.relations(root).all(|index| index != inner.index()));
    Some(Cache {
        keys: operands.chain(inner.lateral_values()).collect(),
        affordable_misses: to_spare / path.total_cost(),
    })
}
