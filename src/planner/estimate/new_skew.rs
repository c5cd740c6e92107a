//! A key that became frequent after the build, and that ANALYZE has seen.
//!
//! The synopsis spreads new rows over the keys that it knows. Between two tables that both repeat
//! the new key, that is far too low, and PostgreSQL's most common values know better.

use super::keys::Keys;
use crate::planner::evidence::Sources;
use crate::planner::evidence::tables::Table;
use tkhist_core::estimate::{Corrections, Estimator, JoinKey};

/// A key's join with itself must have grown this many times more than its table explains.
const TELLING_GROWTH: f64 = 2.0;

/// Raises each pair with such a key to PostgreSQL's selectivity.
pub fn corrections<'p>(
    sources: &Sources<'p>,
    tables: &[Table<'p>],
    keys: &Keys,
    estimator: &Estimator<'p>,
) -> Corrections {
    let (root, mut corrections) = (sources.root, Corrections::default());
    let repeats = |key: &JoinKey| !tables[key.relation].is_unique(key.key);
    let has_new_skew = |key: JoinKey| {
        let (own, freshness) = (&tables[key.relation], tables[key.relation].partitions.freshness);
        (freshness.changed_rows() > 0.0).then_some(())?;
        let (table, common) = (own.state.table(), root.statistics(own.key_part(root, key.key)?).common_collisions);
        let most = (freshness.changed_rows() / freshness.now + table.collisions(key.key).sqrt()).powi(2);
        Some(common.min(most) > TELLING_GROWTH * table.collisions(key.key))
    };
    for class in &keys.classes {
        let members: Vec<JoinKey> = estimator.join_keys(class.number).filter(repeats).collect();
        for &skewed in members.iter().filter(|&&key| members.len() > 1 && has_new_skew(key) == Some(true)) {
            let Ok(domain) = sources.in_use.domain(tables[skewed.relation].state, skewed.key) else { continue };
            for &other in members.iter().filter(|other| other.relation != skewed.relation) {
                let [a, b] = [skewed, other].map(|key| tables[key.relation].rel);
                let clauses = root.implied_clauses(a, b).into_iter();
                let on_key =
                    clauses.filter(|clause| clause.equality().is_some_and(|id| class.equalities.contains(&id)));
                let on_key: Vec<_> = on_key.map(|clause| clause.expression()).collect();
                let factor = root.join_selectivity(&on_key, a, b) / estimator.pair_selectivity(domain, [skewed, other]);
                if factor > 1.0 && !on_key.is_empty() {
                    let pair = 1 << skewed.relation | 1 << other.relation;
                    corrections.add(pair, pair, factor);
                }
            }
        }
    }
    corrections
}
