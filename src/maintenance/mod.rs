//! Keeps the state current.
//!
//! Tracking: `triggers` fire `capture`, which hashes a row's keys into the transaction's buffer.
//! At the `commit` they go to the log, and a `fold` later applies the log to the state.
//!
//! The `launcher` sends a worker to each database in turn. Its `visit` takes a `census`, does the
//! `cleanup` after DDL, folds, and starts a `refresh` of the tables whose `staleness` calls for one.

mod capture;
mod census;
mod cleanup;
mod commit;
mod fold;
mod functions;
mod launcher;
mod record;
mod refresh;
mod signals;
mod staleness;
mod step;
mod triggers;
mod visit;

pub use launcher::start as start_launcher;
