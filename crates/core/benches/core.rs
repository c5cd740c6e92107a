//! The build and the estimator without a server: `cargo bench -p tkhist-core`.

#[path = "../tests/support/mod.rs"]
mod support;

use divan::Bencher;
use support::{Built, Data};
use tkhist_core::build::Options;
use tkhist_core::synopsis::Method;

const METHODS: [Method; 2] = [Method::Default, Method::Paper];

/// Two stars, and a table that bridges them.
fn tables() -> [Data; 6] {
    let random = &mut fastrand::Rng::with_seed(1);
    [&[0][..], &[0], &[0, 1], &[1], &[1], &[1]].map(|domains| Data::skewed(random, domains, 150_000, 50_000))
}

#[divan::bench(args = METHODS, sample_count = 5)]
fn build(bencher: Bencher<'_, '_>, method: Method) {
    let data = tables();
    let rows: usize = data.iter().map(|table| table.rows.len()).sum();
    bencher.counter(rows).bench_local(|| Built::new(&data, &Options::defaults(method)));
}

/// Six filters, and then every join that a planner would ask about.
#[divan::bench(args = METHODS)]
fn all_sub_joins(bencher: Bencher<'_, '_>, method: Method) {
    let built = Built::new(&tables(), &Options::defaults(method));
    let relations: Vec<_> = (0..6).map(|table| (table, built.filter(table, |value| value > Some(2)))).collect();
    let probe = built.joined(&relations, true);
    let sets: Vec<u64> =
        (1..64).filter(|&set: &u64| probe.connected(set, set.trailing_zeros() as usize) == set).collect();
    bencher.counter(sets.len()).bench_local(|| {
        let mut estimator = built.joined(&relations, true);
        sets.iter().map(|&set| estimator.rows(set)).sum::<f64>()
    });
}

fn main() {
    divan::main();
}
