//! Thin wrappers over PostgreSQL's C interface, so that the other modules can be mostly safe Rust.

pub mod call;
pub mod catalog;
pub mod cells;
pub mod error;
pub mod evaluate;
pub mod expression;
pub mod inheritance;
pub mod list;
pub mod memory;
pub mod merge_range;
pub mod node;
pub mod parser;
pub mod paths;
pub mod query;
pub mod relation;
pub mod role;
pub mod shared;
pub mod spi;
pub mod subtransaction;
pub mod text;
pub mod types;
pub mod value;
pub mod version;
