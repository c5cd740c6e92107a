//! Running expressions and statements.

pub mod evaluate;
pub mod explain;
pub mod plan;
pub mod spi;
pub mod statement;
