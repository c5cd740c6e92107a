//! Thin wrappers over PostgreSQL's C interface, so that the other modules can be mostly safe Rust.

pub mod call;
pub mod catalog;
pub mod cells;
pub mod error;
pub mod evaluate;
pub mod expression;
pub mod inheritance;
pub mod list;
pub mod locks;
pub mod memory;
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
pub mod transaction;
pub mod trigger;
pub mod types;
pub mod value;
pub mod version;
pub mod worker;
