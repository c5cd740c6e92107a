//! Tables, columns, types and roles, as the catalogs have them.

pub mod activity;
pub mod catalog;
pub mod indexes;
pub mod inheritance;
pub mod plan_cache;
pub mod relation;
pub mod role;
pub mod types;
