//! Gives the estimates to PostgreSQL's paths and cost model.

pub mod joins;
pub mod results;
pub mod scans;
