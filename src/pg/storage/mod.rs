//! Rows of tables, as scans read them and as tkhist writes its own.

pub mod heap;
pub mod index;
pub mod scan;
mod snapshot;
