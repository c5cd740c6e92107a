//! The planner's relations, clauses and paths.

pub mod callbacks;
mod constant;
pub mod expression;
pub mod functions;
mod having;
pub mod index;
pub mod join_search;
pub mod loop_paths;
pub mod merge_range;
pub mod one_shot;
mod partitions;
pub mod paths;
mod privileges;
pub mod query;
pub mod scan_paths;
pub mod statistics;
pub mod subplans;
pub mod subquery;
