//! Memory, locks and background workers.

pub mod arena;
pub mod clock;
pub mod events;
pub mod locks;
pub mod memory;
pub mod out_of_memory;
pub mod server;
pub mod shared;
pub mod statement_limit;
pub mod worker;
