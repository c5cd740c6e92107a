//! Thin wrappers over PostgreSQL's C interface, so that the other modules can be safe Rust.

pub mod data;
pub mod ddl;
pub mod entry;
pub mod executor;
pub mod nodes;
pub mod optimizer;
pub mod plan;
pub mod probe;
pub mod process;
pub mod schema;
pub mod storage;
pub mod version;
pub mod xact;
