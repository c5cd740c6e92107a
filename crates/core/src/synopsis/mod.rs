//! What a build keeps: one synopsis for each key domain, and one for each table.
//!
//! These types are the stored format. A change to any of them needs a new format version and a
//! reader for the old one.

mod column;
mod domain;
mod histograms;
mod key_map;
mod pair_sketch;
mod sample;
mod table;

pub use column::{Cell, Column, NULL_CODE, Values};
pub use domain::{Domain, DomainDescription, LANES, MAX_SLOTS, Method, NULL_SLOT};
pub use histograms::{Grid, Histograms, KeyHistograms, PathRange};
pub use key_map::KeyMap;
pub use pair_sketch::PairSketch;
pub use sample::{Codes, MAX_SAMPLE_ROWS, Sample, SampledKey};
pub use table::{Body, KeyColumn, Table, TableDescription};

use crate::format::{Arrays, Span};

/// Whether the span holds exactly `len` amounts, none negative or absurd.
fn holds_amounts(arrays: Arrays<'_>, span: Span<f32>, len: usize) -> bool {
    holds(arrays, span, len, |amount| (0.0..1e18).contains(&amount))
}

/// Whether the span holds exactly `len` elements that are all valid.
fn holds<T: bytemuck::Pod>(arrays: Arrays<'_>, span: Span<T>, len: usize, is_valid: impl Fn(T) -> bool) -> bool {
    arrays.try_get(span).is_some_and(|array| array.len() == len && array.iter().all(|&element| is_valid(element)))
}
