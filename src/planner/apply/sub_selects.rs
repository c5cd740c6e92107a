//! The choice between hashing a sub-select once and running it for each row.

use crate::pg::optimizer::clause::Clause;
use crate::pg::optimizer::paths::{Kind, Path};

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
