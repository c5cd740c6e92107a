//! The part of finding joins that needs no database: what names suggest, and how the equalities
//! of a query form keys.

mod candidates;
pub mod equalities;
mod names;
pub mod normalized;

pub use candidates::{Column, MIN_INCLUSION, Reference, Table, Unique, infer};
