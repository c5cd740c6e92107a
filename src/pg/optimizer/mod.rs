//! The planner's relations, clauses and paths.
//!
//! Only a [hook](hooks) hands out a `Root<'p>`, and every other handle comes from that. `'p` is the
//! planning of one statement, so no handle can outlive it. A join has a shorter lifetime, since GEQO
//! frees it. A path is borrowed from [`paths::Paths`], since adding another may free it.

pub mod callbacks;
pub mod clause;
mod constant;
pub mod costs;
pub mod expression;
pub mod functions;
pub mod hooks;
pub mod index;
mod join_search;
mod merge_range;
mod partitions;
pub mod paths;
pub mod planning;
mod privileges;
pub mod query;
pub mod results;
pub mod rows;
pub mod scan_paths;
mod selectivity;
pub mod statistics;
pub mod subplans;
pub mod subquery;
