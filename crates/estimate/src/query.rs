//! One level of a query, as plain data.

use crate::Reason;
use serde::{Deserialize, Serialize};
use std::ops::RangeInclusive;
use std::rc::Rc;
use tkhist_core::key::Key;

/// A bit for each of a level's relations.
pub type Set = tkhist_core::estimate::RelationSet;

/// Stands for a level of the same statement.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LevelId(pub usize);

/// Stands for an expression when the host is asked about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ExpressionId(pub usize);

impl ExpressionId {
    /// For one that the host cannot be asked about.
    pub const NONE: Self = Self(usize::MAX);
}

#[derive(Serialize, Deserialize)]
pub struct Query {
    pub relations: Vec<Relation>,
    pub equalities: Vec<Equality>,
    pub conditions: Vec<Condition>,
    /// Each comes after those within its sides.
    pub special_joins: Vec<SpecialJoin>,
    /// Whether filters are related to the dominant keys.
    pub djpcd: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Relation {
    pub kind: Kind,
    pub filters: Vec<Expression>,
    /// PostgreSQL's estimates, before and after the filters.
    pub tuples: f64,
    pub stock_rows: f64,
}

#[derive(Serialize, Deserialize)]
pub enum Kind {
    Table(Table),
    /// A subquery or a CTE.
    Subquery(LevelId),
    /// Each branch is a level, whose filters include those of the union.
    Union(Vec<LevelId>),
    /// Anything else, such as a list, a function or a table without state.
    Other(Reason),
}

impl Kind {
    /// Those that it reads.
    pub fn levels(&self) -> &[LevelId] {
        match self {
            Self::Subquery(level) => std::slice::from_ref(level),
            Self::Union(branches) => branches,
            _ => &[],
        }
    }
}

/// A table with state. A column has its attribute number, and a stored expression a negative one.
#[derive(Serialize, Deserialize)]
pub struct Table {
    /// For each key of the synopsis. `None` if it no longer holds.
    pub keys: Vec<Option<StoredKey>>,
    /// The number of each column of the synopsis, likewise.
    pub columns: Vec<Option<i16>>,
    /// The partitions that were not pruned. A plain table is its own one part.
    pub parts: Vec<Part>,
    /// The column of the synopsis that tells the parts apart.
    pub part_column: Option<usize>,
    /// Tells tables apart, and so shows a self join.
    pub identity: usize,
    /// The share of rows whose keys are known from tracking, but whose other values are not.
    pub tracked_share: f64,
    pub has_children: bool,
    pub has_extended_statistics: bool,
    /// Whether the filters fix a unique index.
    pub is_unique_lookup: bool,
    /// Whether the filters have the value of a sub-select that a probe looked up.
    pub has_probed_filter: bool,
}

#[derive(Serialize, Deserialize)]
pub struct StoredKey {
    pub columns: Vec<i16>,
    /// Keys with the same number have the same slots.
    pub domain: usize,
}

#[derive(Serialize, Deserialize)]
pub struct Part {
    /// `None` unless the state describes it. Else its code in the part column, or 0.
    pub code: Option<usize>,
    /// Its rows at the build and now, and how many of them were updated or replaced.
    pub built: f64,
    pub now: f64,
    pub rewritten: f64,
    pub stock_rows: f64,
}

/// Expressions that are all equal: one of PostgreSQL's equivalence classes.
#[derive(Serialize, Deserialize)]
pub struct Equality {
    /// Those that read a relation.
    pub members: Vec<Expression>,
    pub has_constant: bool,
}

/// A join clause that no equality stands for.
#[derive(Serialize, Deserialize)]
pub struct Condition {
    pub expression: Expression,
    /// The relations that must be joined before it applies.
    pub required: Set,
    /// The special join that it is the condition of.
    pub special_join: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum JoinKind {
    Inner,
    Left,
    Full,
    Semi,
    Anti,
}

/// An outer, semi or anti join, with the relations that each side must have.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct SpecialJoin {
    pub kind: JoinKind,
    pub outer: Set,
    pub inner: Set,
}

/// What a level makes of the rows of its join.
#[derive(Serialize, Deserialize)]
pub struct Finish {
    /// Its GROUP BY, or else its DISTINCT.
    pub grouping: Option<Grouping>,
    /// An output that is a rank at which its window stops.
    pub last_rank: Option<Expression>,
    /// Whether something else changes the rows too, such as a LIMIT.
    pub is_opaque: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Grouping {
    pub by: Vec<Expression>,
    /// The rows that a group must have to pass HAVING, and the conditions that say so.
    pub sizes: Option<(RangeInclusive<f64>, Vec<ExpressionId>)>,
    pub other_conditions: Vec<ExpressionId>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Expression {
    pub id: ExpressionId,
    pub reads: Set,
    pub form: Form,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Column {
    pub relation: usize,
    pub number: i16,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Form {
    /// Also through a cast that keeps a key the same.
    Column(Column),
    /// A literal, or a parameter of the statement.
    Constant,
    And(Rc<[Expression]>),
    Or(Rc<[Expression]>),
    Not(Rc<Expression>),
    NullTest {
        operand: Rc<Expression>,
        is_null: bool,
    },
    /// An operator that NULL does not pass.
    Operator {
        operands: Rc<[Expression; 2]>,
        is_equality: bool,
    },
    /// A comparison with any of some constants, on a relation that is no table. `passes` tells whether a value
    /// passes that is less, equal or greater. Keys have the order of their values if the first and last differ.
    Comparison {
        operand: Rc<Expression>,
        passes: [bool; 3],
        keys: Vec<Key>,
    },
    /// `IN`, with a sub-select that is the same for all rows.
    In {
        operand: Rc<Expression>,
        level: LevelId,
    },
    /// `row_number()` or a rank, with the last that its window goes on to.
    Rank {
        partition_by: Rc<[Expression]>,
        last: Option<f64>,
    },
    /// `lead` or `lag`, which is NULL at one end of each partition.
    Neighbour {
        partition_by: Rc<[Expression]>,
    },
    /// `min` or `max`.
    Extreme(Rc<Expression>),
    /// Any other aggregate or window function, or an expression with one or with a volatile function.
    Computed,
    Other,
}

impl Expression {
    pub fn column(&self) -> Option<Column> {
        if let Form::Column(column) = self.form { Some(column) } else { None }
    }

    /// The one relation that it reads.
    pub fn relation(&self) -> Option<usize> {
        self.reads.is_power_of_two().then_some(self.reads.trailing_zeros() as usize)
    }

    pub fn equated(&self) -> Option<&[Self; 2]> {
        if let Form::Operator { operands, is_equality: true } = &self.form { Some(operands) } else { None }
    }

    /// Whether the two are known to be one.
    pub fn is(&self, other: &Self) -> bool {
        self.id == other.id || self.column().is_some() && self.column() == other.column()
    }
}

pub fn ids<'e>(expressions: impl IntoIterator<Item = &'e Expression>) -> Vec<ExpressionId> {
    expressions.into_iter().map(|expression| expression.id).collect()
}

pub fn reads(expressions: &[Expression]) -> Set {
    expressions.iter().fold(0, |all, expression| all | expression.reads)
}

impl Query {
    pub fn everything(&self) -> Set {
        Set::MAX >> (Set::BITS as usize - self.relations.len())
    }

    pub fn table(&self, relation: usize) -> Option<&Table> {
        if let Kind::Table(table) = &self.relations[relation].kind { Some(table) } else { None }
    }

    /// The position of the equality that has the expression, and its member for it.
    pub fn equality_of(&self, is_it: impl Fn(&Expression) -> bool) -> Option<(usize, &Expression)> {
        let mut all = self.equalities.iter().enumerate();
        all.find_map(|(position, equality)| Some((position, equality.members.iter().find(|member| is_it(member))?)))
    }

    /// Whether the expression equals a constant.
    pub fn is_fixed(&self, expression: &Expression) -> bool {
        self.equality_of(|member| member.is(expression)).is_some_and(|(found, _)| self.equalities[found].has_constant)
    }

    /// The innermost special join that has the relation on its inner side.
    pub fn scope(&self, relation: usize) -> Option<usize> {
        self.special_joins.iter().position(|join| join.inner & 1 << relation != 0)
    }
}

impl Table {
    /// The key that is just this column.
    pub fn key_on(&self, number: i16) -> Option<usize> {
        self.keys.iter().position(|key| key.as_ref().is_some_and(|key| key.columns == [number]))
    }

    /// The column of the synopsis that has this number.
    pub fn column(&self, number: i16) -> Option<usize> {
        self.columns.iter().position(|&column| column == Some(number))
    }

    /// The keys that still hold, each with its position.
    pub fn keys(&self) -> impl Iterator<Item = (usize, &StoredKey)> {
        self.keys.iter().enumerate().filter_map(|(position, key)| Some((position, key.as_ref()?)))
    }
}
