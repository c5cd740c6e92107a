//! Replaces the planner's estimates, on an unpatched server.
//!
//! The first time that one of the `hooks` meets a table with state, it starts that query level. `translate`
//! makes a plain query of it for the estimator, the `host` answers the estimator's questions, and `apply`
//! gives its estimates to PostgreSQL's paths and costs.
//!
//! Only row counts, selectivities and costs change, so any plan gives the same result.

mod apply;
pub mod cheap;
pub mod hooks;
pub mod host;
mod levels;
pub mod switch;
pub mod trace;
mod translate;
