//! From synopses to row counts.
//!
//! A [`Filter`] on a table gives a [`Selection`]. [`Jtkh`] is told which keys of some selections are
//! joined, and gives the rows of any set of them.

mod belief;
mod counts;
mod distribution;
pub mod draw;
mod filter;
mod fixed_keys;
mod graph;
pub mod groups;
mod histogram_selection;
mod jtkh;
mod kernels;
mod matching;
mod messages;
mod optional;
mod overlap;
pub mod position;
mod row_flags;
mod sample_selection;
mod selection;
pub mod stake;
mod top_k;
mod vector;

pub use belief::{Belief, Tally};
pub use counts::Counts;
pub use distribution::Distribution;
pub use filter::Filter;
pub use graph::{JoinKey, MAX_RELATIONS, RelationSet};
pub use jtkh::Jtkh;
pub use matching::{Fresher, Judged, Match};
pub use optional::Optional;
pub use selection::Selection;
pub use top_k::TopK;
