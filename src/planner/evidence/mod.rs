//! Gathers what is known about the query's relations.

pub mod filters;
pub mod partitions;
