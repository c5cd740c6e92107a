//! The planner's relations, clauses and paths.

pub mod expression;
pub mod merge_range;
pub mod paths;
pub mod query;
