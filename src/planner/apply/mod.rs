//! Gives the estimates to PostgreSQL's paths and cost model.

pub mod distinct;
pub mod joins;
mod key_clauses;
pub mod results;
pub mod scans;
