//! The durable copy of the state: rows in the extension's own tables.

pub mod tables;
