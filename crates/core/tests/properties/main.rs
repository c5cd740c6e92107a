//! What must hold of the parts of an estimate, on seeded random input.

mod belief;
mod distribution;
mod draw;
mod groups;
mod matching;
mod position;
#[path = "../support/mod.rs"]
mod support;

use fastrand::Rng;
use support::{Built, Data};
use tkhist_core::build::Options;
use tkhist_core::synopsis::Method;

fn for_seeds(count: u64, mut check: impl FnMut(&mut Rng)) {
    for seed in 0..count {
        // Shown only by a test that fails.
        println!("seed {seed}");
        check(&mut Rng::with_seed(seed));
    }
}

/// From `least` to `most`, with each order of magnitude as likely as any other.
fn magnitude(random: &mut Rng, least: f64, most: f64) -> f64 {
    least * (most / least).powf(random.f64())
}

fn is_close(a: f64, b: f64) -> bool {
    (a - b).abs() <= 1e-9 * a.abs().max(b.abs())
}

/// A table without keys, whose one column has these values in this order.
fn table_of(values: impl IntoIterator<Item = Option<i64>>, sample_rows: usize) -> Built {
    let data = Data { keys: Vec::new(), rows: values.into_iter().map(|value| (Vec::new(), value)).collect() };
    Built::new(&[data], &Options { sample_rows, ..Options::defaults(Method::Default) })
}
