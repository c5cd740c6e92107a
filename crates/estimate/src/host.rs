//! What only the server knows about a level.

use crate::query::{Expression, ExpressionId, Finish, JoinKind, LevelId, Query, Set};
use crate::recording::{Recorder, Replay};
use crate::{Belief, Reason, Shared};
use serde::{Deserialize, Serialize};
use tkhist_core::estimate::{Filter, Match};
use tkhist_core::key::Key;
use tkhist_core::synopsis::{Domain, Table};

/// Its state lasts for `'a`.
pub trait Host<'a>: Questions {
    fn table(&self, relation: usize) -> Table<'a>;
    /// `None` if it cannot be read.
    fn domain(&self, relation: usize, key: usize) -> Option<Domain<'a>>;
    /// The stored bytes of a table's synopsis, or of the domain of one of its keys.
    fn blob(&self, relation: usize, key: Option<usize>) -> &'a [u8];
    /// `None` if it has no relations, or cannot be estimated.
    fn level(&self, id: LevelId) -> Option<Shared<'a>>;
}

/// Declares the questions whose answers are plain data, and how each is recorded and replayed.
macro_rules! questions {
    ($($(#[$doc:meta])* fn $name:ident($($argument:ident: $type:ty),*) -> $answer:ty;)*) => {
        pub trait Questions {
            $($(#[$doc])* fn $name(&self, $($argument: $type),*) -> $answer;)*
        }

        impl Questions for Recorder<'_> {
            $(fn $name(&self, $($argument: $type),*) -> $answer {
                self.note(stringify!($name), &($($argument,)*), self.host.$name($($argument),*))
            })*
        }

        impl Questions for Replay<'_> {
            $(fn $name(&self, $($argument: $type),*) -> $answer {
                self.recall(stringify!($name), &($($argument,)*))
            })*
        }
    };
}

questions! {
    fn query() -> Query;
    fn finish() -> Finish;
    /// A column of the level's result, counted from 1.
    fn output(column: i16) -> Option<Expression>;
    /// The clause that joins two members of an equality, each given by the relations that it reads.
    fn clause(equality: usize, sides: [Set; 2]) -> Option<Expression>;
    /// Expressions of one family have equal keys for equal values. `None` if it has no keys.
    fn key_family(expression: ExpressionId) -> Option<u64>;

    /// PostgreSQL's selectivity for conditions on one relation.
    fn selectivity(conditions: &[ExpressionId]) -> f64;
    /// PostgreSQL's selectivity for an inner join, or the share of the outer side that a semi join keeps.
    /// With `is_unaided`, it is not told what tkhist knows of the columns of subqueries.
    fn join_selectivity(conditions: &[ExpressionId], sides: [Set; 2], is_semi: bool, is_unaided: bool) -> f64;
    /// PostgreSQL's number of groups among so many rows.
    fn groups(expressions: &[ExpressionId], rows: f64) -> f64;
    /// PostgreSQL's distinct values in the whole relation. `None` if it would only guess.
    fn distinct(expression: ExpressionId) -> Option<f64>;
    /// If ANALYZE has seen a table's column since the build: the largest share of any value, and of one that it does not list.
    fn fresher_shares(relation: usize, number: i16) -> Option<[f64; 2]>;

    /// Runs a condition on the values in a table's synopsis.
    fn test(relation: usize, condition: ExpressionId) -> Result<Test, Reason>;
    /// Runs an expression on the dictionary of the one column that it reads.
    fn labels(relation: usize, expression: ExpressionId) -> Option<Labels>;
    /// Whether a condition holds where an outer join has made up NULLs for some relations.
    fn passes_nulls(condition: ExpressionId, nulled: Set) -> Option<bool>;

    /// The work that the level may come to, in rows of a sequential scan.
    fn stake() -> f64;
    /// Counts a table's rows that pass some conditions. `rows` is what is believed of them so far.
    fn probe_count(relation: usize, conditions: &[ExpressionId], reading: Reading, rows: Belief) -> Option<Probed>;
    /// The keys that some expressions have in each row of a small relation, or `None` for a NULL.
    fn probe_keys(relation: usize, expressions: &[ExpressionId]) -> Option<ProbedKeys>;
    /// Joins some relations in this order. The first two are expected to give so many rows. With `needs_every_key`,
    /// only a look-up for every row of one side is of use.
    fn probe_join(relations: &[usize], kind: JoinKind, expected: f64, needs_every_key: bool) -> Option<Belief>;
    /// At most how many groups the expressions form for each of a table's rows, if rows that agree lie together.
    fn probe_repeats(relation: usize, expressions: &[ExpressionId]) -> Option<f64>;
    /// Where the rows that probes have found lie along an order, or else in their table.
    fn probed_positions(relation: usize, order: Option<ScanOrder>) -> Option<Positions>;
    /// Tells the host that the plan rests on what a probe saw just now.
    fn rely_on_probe() -> ();
}

#[derive(Serialize, Deserialize)]
pub enum Test {
    Column(ColumnTest),
    /// Of a condition on several columns, with the share that passes.
    Rows(Filter, Belief),
}

#[derive(Serialize, Deserialize)]
pub struct ColumnTest {
    pub number: i16,
    pub found: Match,
    /// The condition, in the form that PostgreSQL estimates best.
    pub condition: ExpressionId,
    /// If it is equality with one of some constants: how many, and if the column is part of a key, those as keys.
    pub equals: usize,
    pub keys: Option<Vec<Key>>,
}

#[derive(Serialize, Deserialize)]
pub struct Labels {
    /// The column of the synopsis, and PostgreSQL's distinct values for it.
    pub column: usize,
    pub distinct: Option<f64>,
    /// For each of its codes. `None` is NULL.
    pub keys: Vec<Option<Key>>,
}

/// What a count reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reading {
    /// An index, or all of a small table.
    Index,
    /// Some of the pages that were added since the build. The count is of those pages alone.
    NewPages,
    /// Some of all pages.
    Pages,
}

#[derive(Serialize, Deserialize)]
pub struct Probed {
    pub rows: Belief,
    /// Whether it found any.
    pub has_rows: bool,
}

#[derive(Serialize, Deserialize)]
pub struct ProbedKeys {
    /// Each key with the rows that it stands for. The keys of several expressions are combined.
    pub keys: Vec<(Option<Key>, f64)>,
    /// Whether they are written in the query, and so the same at every execution.
    pub are_constant: bool,
}

/// The expression that an index scan is ordered by first.
#[derive(Clone, Copy, Debug)]
pub struct ScanOrder {
    pub expression: ExpressionId,
    /// Its number, if it is a column.
    pub column: Option<i16>,
    pub is_descending: bool,
    pub has_nulls_first: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Positions {
    /// Each from 0 to 1, with the rows that it stands for.
    pub rows: Vec<(f64, f64)>,
    pub is_complete: bool,
}
