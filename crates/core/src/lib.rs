#![forbid(unsafe_code)]

pub mod bits;
pub mod inference;
