//! What must hold of the parts of an estimate, on seeded random input.

mod belief;
mod counts;
mod distribution;
mod draw;
mod groups;
mod matching;
mod position;
#[path = "../support/seeded.rs"]
mod seeded;
#[path = "../support/mod.rs"]
mod support;

use seeded::{for_seeds, is_close, magnitude};
use support::{Built, Data};
use tkhist_core::build::Options;
use tkhist_core::synopsis::Method;

/// A table without keys, whose one column has these values in this order.
fn table_of(values: impl IntoIterator<Item = Option<i64>>, sample_rows: usize) -> Built {
    let data = Data { keys: Vec::new(), rows: values.into_iter().map(|value| (Vec::new(), value)).collect() };
    Built::new(&[data], &Options { sample_rows, ..Options::defaults(Method::Default) })
}
