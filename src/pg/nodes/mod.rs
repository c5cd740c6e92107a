//! Lists, expression trees and parse trees.

pub mod expr;
pub mod list;
pub mod node;
pub mod query;
pub mod query_id;
pub mod raw;
mod signature;
