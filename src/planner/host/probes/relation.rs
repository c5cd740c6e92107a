//! A relation as a probe may see it: only the rows and columns that the current role could select,
//! no excluded column, and through no code of users.

use crate::cache::lookup;
use crate::pg::optimizer::expression::Expression;
use crate::pg::optimizer::query::{Rel, Root};
use crate::pg::optimizer::subquery::Input;
use crate::pg::schema::catalog;
use crate::planner::host::functions;
use pgrx::pg_sys;

/// Each partition costs a descent of its index for every look-up.
const MOST_PARTITIONS: usize = 32;

#[derive(Clone)]
pub struct Relation<'p> {
    pub root: Root<'p>,
    pub rel: Rel<'p>,
    /// The tables that hold its rows; none for what is no table.
    pub leaves: Vec<Rel<'p>>,
    excluded: Vec<i16>,
    /// Those that can be run. The first `policies` are those of row-level security, which must be
    /// keys of an index, so that no hidden row is met or counted.
    pub conditions: Vec<Expression<'p>>,
    pub policies: usize,
    /// PostgreSQL's selectivity for the other conditions.
    pub untested: f64,
    /// Whether there are no others.
    pub tests_all: bool,
    /// The rows that the other evidence expects.
    pub expected: f64,
}

impl<'p> Relation<'p> {
    /// `None` for a table that its owner has not built, other than a temporary one.
    pub fn new(
        root: Root<'p>,
        rel: Rel<'p>,
        filters: &[Expression<'p>],
        expected: f64,
        resolve: impl Fn(&[Expression<'p>]) -> Vec<Expression<'p>>,
    ) -> Option<Self> {
        let (leaves, excluded, conditions) = Default::default();
        let mut relation =
            Self { root, rel, leaves, excluded, conditions, policies: 0, untested: 1.0, tests_all: true, expected };
        match root.input(rel) {
            Input::Table => {
                let table = root.table(rel).filter(|_| !root.entry(rel).is_sampled)?;
                let is_temporary = catalog::class(table)?.relpersistence as u8 == pg_sys::RELPERSISTENCE_TEMP;
                if !is_temporary && !lookup::has_state(table) {
                    return None;
                }
                if !(1..=rel.last_column()).any(|number| root.may_select(rel, number)) {
                    return None;
                }
                relation.leaves = root.leaves(rel);
                if relation.leaves.len() > MOST_PARTITIONS {
                    return None;
                }
                relation.excluded = lookup::excluded_columns(table)?.to_vec();
                for &leaf in relation.leaves.iter().filter(|&&leaf| leaf != rel) {
                    let in_leaf = lookup::excluded_columns(root.entry(leaf).table)?;
                    let is_excluded =
                        |&number: &i16| root.number_in_partition(leaf, number).is_some_and(|n| in_leaf.contains(&n));
                    relation
                        .excluded
                        .extend((1..=rel.last_column()).filter(|_| !in_leaf.is_empty()).filter(is_excluded));
                }
                relation.conditions = resolve(&root.policies(rel)?);
                relation.policies = relation.conditions.len();
                if !relation.conditions.iter().all(|&policy| relation.may_run(policy)) {
                    return None;
                }
            }
            Input::Level(level) if level.is_projection() || level.as_function().is_some() => {}
            Input::Values(_) | Input::Unnest(_) | Input::Series(_) | Input::WorkTable => {}
            _ => return None,
        }
        let (runnable, others): (Vec<_>, Vec<_>) = resolve(filters).into_iter().partition(|&c| relation.may_run(c));
        relation.conditions.extend(runnable);
        relation.untested = root.filter_selectivity(&others);
        relation.tests_all = others.is_empty();
        Some(relation)
    }

    pub fn may_run(&self, expression: Expression<'p>) -> bool {
        let may_read = |&number: &i16| {
            number > 0
                && (self.leaves.is_empty()
                    || !self.excluded.contains(&number) && self.root.may_select(self.rel, number))
        };
        is_runnable(self.root, expression) && expression.columns_of(self.rel.index()).iter().all(may_read)
    }

    /// Whether it may call a function that is not known to be quick.
    pub fn has_functions(&self) -> bool {
        self.leaves.is_empty() || self.conditions.iter().any(|condition| !condition.is_leakproof())
    }

    /// With bound parameters and stable functions replaced by their values. Runs functions.
    pub fn folded(&self) -> Self {
        let fold =
            |&condition: &Expression<'p>| if condition.can_fold() { self.root.fold(condition) } else { condition };
        Self { conditions: self.conditions.iter().map(fold).collect(), ..self.clone() }
    }

    pub fn tuples(&self) -> f64 {
        self.leaves.iter().map(|leaf| leaf.tuples()).sum::<f64>().max(self.expected)
    }

    /// The work of copying a row from its page, and of finding its columns.
    pub fn work_per_row(&self) -> f64 {
        1.0 + f64::from(self.rel.last_column()) / 5.0
    }
}

/// Whether it needs nothing but columns, and runs no code of users.
pub fn is_runnable<'p>(root: Root<'p>, expression: Expression<'p>) -> bool {
    functions::is_runnable_by_default(expression) && root.has_values(expression)
}
