//! Running expressions and statements.

pub mod computation;
pub mod estimates;
pub mod evaluate;
pub mod explain;
pub mod plan;
pub mod rehearsal;
pub mod spi;
pub mod statement;
