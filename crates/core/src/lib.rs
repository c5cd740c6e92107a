#![forbid(unsafe_code)]

pub mod bits;
