//! Turns evidence into rows.

pub mod joins;
pub mod keys;
pub mod null_rows;
pub mod outer_joins;
pub mod scans;
