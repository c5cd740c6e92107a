//! Judges a finished plan: what it can cost in the `worst_case`, and by its `history` whether a cached one needs
//! to be made again.

mod history;
mod worst_case;

pub use history::{Advice, History, Run};
pub use worst_case::{Amount, Node, UNBOUNDED};
