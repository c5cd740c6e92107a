//! What the property tests of both crates share.

use fastrand::Rng;

pub fn for_seeds(count: u64, mut check: impl FnMut(&mut Rng)) {
    for seed in 0..count {
        // Shown only by a test that fails.
        println!("seed {seed}");
        check(&mut Rng::with_seed(seed));
    }
}

/// From `least` to `most`, with each order of magnitude as likely as any other.
pub fn magnitude(random: &mut Rng, least: f64, most: f64) -> f64 {
    least * (most / least).powf(random.f64())
}

pub fn is_close(a: f64, b: f64) -> bool {
    (a - b).abs() <= 1e-9 * a.abs().max(b.abs())
}
