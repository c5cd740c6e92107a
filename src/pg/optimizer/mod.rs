//! The planner's relations, clauses and paths.

pub mod callbacks;
pub mod clause;
mod constant;
pub mod expression;
pub mod functions;
mod having;
pub mod index;
pub mod join_search;
pub mod look_ups;
pub mod loop_paths;
pub mod memoize;
pub mod merge_range;
pub mod one_shot;
mod partitions;
pub mod paths;
mod privileges;
pub mod query;
mod results;
pub mod scan_paths;
mod selectivity;
pub mod statistics;
pub mod subplans;
pub mod subquery;
pub mod unique;
