//! The choice between hashing a sub-select once and running it for each row.

use crate::pg::optimizer::clause::Clause;
use crate::pg::optimizer::paths::{Kind, Path};
use crate::pg::optimizer::query::{Rel, Root};
use crate::pg::optimizer::subplans;

/// Where a condition has both plans for a sub-select, the choice is made after the rest of the plan,
/// from the rows of one run of its node. On the inner side of a nested loop that is one row, so the
/// plan that runs for each row is charged here for all the loops of a join's path.
pub fn count_loops(join: Path) {
    let mut pending = vec![(join, 1.0)];
    while let Some((path, loops)) = pending.pop() {
        let loops = if path.is_parameterized() { loops } else { 1.0 };
        let joining = match path.kind() {
            Kind::Join { is_nested_loop, outer, inner, clauses } => {
                pending.extend([(outer, loops), (inner, loops * if is_nested_loop { outer.rows() } else { 1.0 })]);
                clauses
            }
            Kind::Over(input) => {
                pending.push((input, loops));
                continue;
            }
            _ => path.parameter_clauses().collect(),
        };
        if loops > 1.0 {
            let all = path.rel().restrictions().chain(joining).flat_map(Clause::alternatives);
            all.for_each(|both| both.repeat_calls(loops));
        }
    }
}

/// Paths are costed with the first of a sub-select's two plans, which runs for each row. If a few
/// such runs cost as much as hashing, that figure is never paid, and dwarfs all that tells one join
/// order from another. The hashed plan is then put first. Returns whether the table's filter changed.
pub fn prefer_hashed(root: Root, table: Rel) -> bool {
    const FEW_RUNS: f64 = 8.0;
    let mut has_changed = false;
    for both in table.restrictions().flat_map(Clause::alternatives) {
        if let [for_each, hashed] = &both.plans()[..]
            && hashed.is_hashed
            && hashed.startup_cost < FEW_RUNS * for_each.per_call_cost
        {
            both.reverse();
            has_changed = true;
        }
    }
    if has_changed {
        subplans::recost_filters(root, table);
    }
    has_changed
}
