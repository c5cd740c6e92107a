//! Gives the estimates to PostgreSQL's paths and cost model.

pub mod costs;
pub mod search;
