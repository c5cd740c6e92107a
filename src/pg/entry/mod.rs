//! Calls from PostgreSQL, and messages back.

pub mod call;
pub mod error;
pub mod guard;
pub mod symbol;
pub mod trigger;
