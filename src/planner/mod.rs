//! Replaces the planner's estimates, on an unpatched server.
//!
//! The first time that a hook meets a table with state, a `Level` is made for that query level. It
//! takes four steps, each with a folder: `read` the query, gather `evidence`, `estimate` rows with
//! the core, and `apply` them to PostgreSQL's paths and costs.
//!
//! Invariants:
//! - What is not understood keeps PostgreSQL's estimate, for that part alone.
//! - Only row counts, selectivities and costs change, so any plan gives the same result.
//! - The estimate of a set of relations does not depend on the order that they were joined in.

mod apply;
mod derived;
mod estimate;
mod evidence;
pub mod hooks;
mod level;
mod levels;
mod read;
mod switch;
pub mod trace;
