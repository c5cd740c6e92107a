//! Transactions, snapshots and recovery from errors.

pub mod rollback;
pub mod subtransaction;
pub mod transaction;
