//! From synopses and a query's shape to row counts.
//!
//! The host turns each table's conditions into a [`Filter`], applies it to get a [`Selection`],
//! tells an [`Estimator`] which keys are joined, and asks for the rows of any set of tables.

mod corrections;
pub mod draw;
mod estimator;
mod evidence;
mod filter;
mod fixed_keys;
mod graph;
pub mod groups;
mod histogram_selection;
mod kernels;
pub mod key_groups;
mod matching;
mod messages;
mod optional;
mod overlap;
pub mod position;
mod row_flags;
mod sample_selection;
mod selection;
pub mod stake;
mod vector;

pub use corrections::Corrections;
pub use estimator::Estimator;
pub use evidence::{Fresher, Range, Source, Tally};
pub use filter::Filter;
pub use graph::{JoinKey, MAX_RELATIONS, RelationSet};
pub use matching::{Judged, Match};
pub use optional::Optional;
pub use selection::Selection;
