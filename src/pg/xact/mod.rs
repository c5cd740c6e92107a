//! Transactions, snapshots and recovery from errors.

pub(super) mod deadline;
pub mod rollback;
pub mod sandbox;
pub mod subtransaction;
pub mod transaction;
