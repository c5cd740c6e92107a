//! Memory, locks and background workers.

pub mod locks;
pub mod memory;
pub mod server;
pub mod shared;
pub mod worker;
