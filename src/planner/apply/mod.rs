//! Gives the estimates to PostgreSQL's paths and cost model.

pub mod distinct;
pub mod joins;
mod key_clauses;
mod look_ups;
mod loops;
pub mod results;
pub mod scans;
pub mod sub_selects;
