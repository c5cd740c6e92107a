//! Lists, expression trees and parse trees.

pub mod formula;
pub mod list;
mod literals;
pub mod node;
pub mod parser;
pub mod query_id;
mod signature;
pub mod usage;
