//! Thin wrappers over PostgreSQL's C interface, so that the other modules can be mostly safe Rust.

pub mod call;
pub mod catalog;
pub mod error;
pub mod inheritance;
pub mod list;
pub mod memory;
pub mod parser;
pub mod role;
pub mod spi;
pub mod subtransaction;
pub mod text;
pub mod types;
pub mod value;
pub mod version;
