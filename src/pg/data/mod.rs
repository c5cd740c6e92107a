//! Values of any type, between PostgreSQL and Rust.

pub mod cells;
pub mod copies;
pub mod text;
pub mod value;
