//! Lists, expression trees and parse trees.

pub mod expr;
pub mod list;
pub mod node;
pub mod query;
pub mod query_id;
pub mod raw;
mod signature;

pub use crate::build::terms::formula; // MOVED
pub use crate::build::terms::term as usage; // MOVED
