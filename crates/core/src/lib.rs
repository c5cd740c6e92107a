//! Top-k histograms for join-size estimation, free of PostgreSQL.
//!
//! Rows flow through [`build`] into a [`synopsis`], which [`format`] lays out as bytes that
//! [`estimate`] reads in place. [`update`] makes a synopsis follow the rows that change.

#![forbid(unsafe_code)]

pub mod bits;
pub mod build;
pub mod directory;
pub mod estimate;
pub mod expressions;
pub mod format;
pub mod inference;
pub mod key;
pub mod synopsis;
pub mod update;
