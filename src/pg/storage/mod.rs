//! Rows of tables, read and written without SQL.

pub mod batch;
pub mod heap;
pub mod index;
pub mod scan;
