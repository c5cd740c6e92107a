//! Estimates the rows of a query, without knowing PostgreSQL.
//!
//! A [`Level`] takes a plain [`query::Query`], and asks its [`host::Host`] for what only the server knows.
//! It sizes the `scans`, then any of their `joins`, then the `results` that are made of those. `costs`
//! has what the cost model needs beside rows. A [`recording`] of the host's answers repeats all that
//! without a server. [`plans`] judges the plan that comes of it.
//!
//! Invariants:
//! - Each figure is a [`Belief`]. Only the rows that are handed out are moved toward PostgreSQL's own.
//! - The estimate of a set of relations depends on that set alone, and not on the order of its joins.

#![forbid(unsafe_code)]

pub mod costs;
pub mod host;
mod joins;
mod level;
pub mod plans;
pub mod query;
mod reason;
pub mod recording;
mod results;
mod scans;

pub use joins::dominant::DominantKeys;
pub use level::{Estimate, Level, Shared, Source, has_moved};
pub use reason::Reason;
pub use results::Groups;
pub use tkhist_core::estimate::Belief;
