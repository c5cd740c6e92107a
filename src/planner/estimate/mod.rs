//! Turns evidence into rows.
//!
//! `scans` sizes the tables, and the `model` joins them by the `keys` that the synopsis knows.
//! What it cannot know of a pair of relations is `measured`, or else met with `caution`. `joins`
//! puts those together, and `groups` and `startup` answer for what comes after the joins.

mod caution;
mod cycles;
mod dependencies;
mod dictionaries;
pub mod groups;
pub mod joins;
pub mod keys;
pub mod links;
pub mod measured;
mod measuring;
pub mod model;
mod new_skew;
mod null_rows;
mod outer_joins;
mod pairs;
pub mod scans;
mod shared_values;
pub mod startup;
pub mod table_groups;
pub mod verdict;
