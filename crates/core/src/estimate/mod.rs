//! From synopses and a query's shape to row counts.
//!
//! The host turns each table's conditions into a [`Filter`], applies it to get a [`Selection`],
//! tells an [`Estimator`] which keys are joined, and asks for the rows of any set of tables.

mod estimator;
mod filter;
mod fixed_keys;
mod graph;
mod histogram_selection;
mod kernels;
mod matching;
mod messages;
mod optional;
mod overlap;
mod row_flags;
mod sample_selection;
mod selection;
mod vector;

pub use estimator::Estimator;
pub use filter::Filter;
pub use graph::{JoinKey, MAX_RELATIONS, RelationSet};
pub use matching::Match;
pub use optional::Optional;
pub use selection::Selection;
