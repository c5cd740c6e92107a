//! The state as the planner reads it: in shared memory, once for all backends.
//!
//! A blob never changes, and its address changes with its content, so shared memory needs no
//! invalidation. Only each backend's note of which address is current does (`lookup`).

mod arena;
pub mod binding;
pub mod bounds;
pub mod counters;
pub mod damage;
pub mod freshness;
pub mod health;
pub mod in_use;
pub mod lookup;
pub mod shared;
mod state;
pub mod turnover;

pub use state::{TableState, forget_uncommitted};
