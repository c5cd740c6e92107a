//! Finished plans, from the planner's return to the executor's end.

pub mod execution;
pub mod hooks;
pub mod notes;
pub mod saved;
pub mod search;
pub mod tree;
pub mod values;
