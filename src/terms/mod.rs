//! The parts of join keys, and what an expression must be like to be one.

pub mod computation;
pub mod formula;
pub mod indexes;
pub mod literals;
pub mod term;
