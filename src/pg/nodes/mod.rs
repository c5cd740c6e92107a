//! Lists, expression trees and parse trees.

pub mod list;
pub mod node;
pub mod parser;
pub mod query_id;
pub mod usage;
