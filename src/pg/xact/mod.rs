//! Transactions, snapshots and recovery from errors.

pub mod reading;
pub mod subtransaction;
pub mod transaction;
