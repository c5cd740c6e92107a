//! Keeps the state current.
//!
//! Tracking: `triggers` fire `capture`, which hashes a row's keys into the transaction's `buffer`.
//! At the `commit` they go to the log, and a `fold` later applies the log to the state.
//!
//! The `launcher` sends a worker to each database in turn. Its `visit` does the `cleanup` after
//! DDL, folds, and starts a `rebuild` where one is due.

mod buffer;
mod capture;
mod cleanup;
mod commit;
mod fold;
mod functions;
mod launcher;
mod rebuild;
mod record;
mod signals;
mod triggers;
mod visit;

pub use commit::write_own_changes;
pub use launcher::start as start_launcher;
