//! Tables, columns, types and roles, as the catalogs have them.

pub mod catalog;
pub mod inheritance;
pub mod relation;
pub mod role;
pub mod types;
