//! Tables, columns, types and roles, as the catalogs have them.

pub mod activity;
pub mod catalog;
pub mod indexes;
pub mod inheritance;
pub mod plan_cache;
pub mod relation;
pub mod role;
pub mod small_table;
pub mod types;

pub use crate::build::terms::term; // MOVED
