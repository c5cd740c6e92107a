//! The default method's estimates, against counting.

mod support;

use support::{Built, Counts, Data, q_error, star_rows};
use tkhist_core::build::Options;
use tkhist_core::estimate::{Filter, JoinKey, Optional};
use tkhist_core::synopsis::Method;

fn defaults() -> Options {
    Options::defaults(Method::Default)
}

fn below(limit: i64) -> impl Fn(Option<i64>) -> bool + Copy {
    move |value| value.is_some_and(|value| value < limit)
}

/// A table on domain 0, one that bridges it to domain 1, and one on domain 1.
fn chain(random: &mut fastrand::Rng, rows: usize, keys: i64) -> [Data; 3] {
    [&[0][..], &[0, 1], &[1]].map(|domains| Data::skewed(random, domains, rows, keys))
}

fn chain_rows(data: &[Data; 3], limits: [i64; 3]) -> f64 {
    let (left, right) = (data[0].counts(0, below(limits[0])), data[2].counts(0, below(limits[2])));
    let matches = |counts: &Counts, key: Option<u64>| key.and_then(|key| counts.get(&key)).copied().unwrap_or(0.0);
    let bridging = data[1].rows.iter().filter(|(_, value)| below(limits[1])(*value));
    bridging.map(|(keys, _)| matches(&left, keys[0]) * matches(&right, keys[1])).sum()
}

fn filtered(built: &Built, limits: &[i64]) -> Vec<(usize, Filter)> {
    limits.iter().enumerate().map(|(table, &limit)| (table, built.filter(table, below(limit)))).collect()
}

#[test]
fn a_filtered_chain_of_small_tables_is_exact() {
    for seed in 0..40 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let (data, limits) = (chain(random, 600, 80), [(); 3].map(|()| random.i64(1..11)));
        let built = Built::new(&data, &defaults());
        let estimate = built.joined(&filtered(&built, &limits), true).rows(0b111);
        assert!(q_error(estimate, chain_rows(&data, limits)) < 1.001, "seed {seed}");
    }
}

#[test]
fn a_filtered_chain_of_sampled_tables_is_close() {
    let random = &mut fastrand::Rng::with_seed(7);
    let data = chain(random, 40_000, 8000);
    let built = Built::new(&data, &Options { sample_rows: 4000, bins: 40, ..defaults() });
    for _ in 0..50 {
        let limits = [(); 3].map(|()| random.i64(1..11));
        let estimate = built.joined(&filtered(&built, &limits), true).rows(0b111);
        assert!(q_error(estimate, chain_rows(&data, limits)) < 1.5, "{limits:?}");
    }
}

#[test]
fn shared_vectors_change_no_estimate() {
    let random = &mut fastrand::Rng::with_seed(3);
    let data = [&[0][..], &[0, 1], &[1], &[0], &[1, 2], &[2]].map(|domains| Data::skewed(random, domains, 3000, 900));
    let built = Built::new(&data, &Options { sample_rows: 500, bins: 10, ..defaults() });
    let relations = filtered(&built, &[9, 5, 7, 3, 8, 6]);
    let (mut shared, mut sets) = (built.joined(&relations, true), Vec::from_iter(1..64));
    random.shuffle(&mut sets);
    for set in sets {
        assert_eq!(shared.rows(set), built.joined(&relations, true).rows(set), "set {set:b}");
    }
}

#[test]
fn outer_semi_and_anti_joins_of_small_tables_are_exact() {
    for seed in 0..40 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let (data, limit) = ([0, 1].map(|_| Data::skewed(random, &[0], 500, 300)), random.i64(1..11));
        let built = Built::new(&data, &defaults());
        let inner = data[1].counts(0, below(limit));
        let matches =
            || data[0].rows.iter().map(|(keys, _)| keys[0].and_then(|key| inner.get(&key)).copied().unwrap_or(0.0));
        let expected = [
            (Optional::LEFT, matches().map(|rows| rows.max(1.0)).sum::<f64>()),
            (Optional::SEMI, matches().filter(|&rows| rows > 0.0).count() as f64),
            (Optional::ANTI, matches().filter(|&rows| rows == 0.0).count() as f64),
        ];
        for (optional, truth) in expected {
            let mut estimator = built.unjoined(&[(0, Filter::EVERYTHING), (1, built.filter(1, below(limit)))], true);
            estimator.attach(built.domain(0), [0, 1].map(|relation| JoinKey { relation, key: 0 }), optional);
            assert!(q_error(estimator.rows(0b11), truth) < 1.001, "seed {seed}, {optional:?}");
        }
    }
}

#[test]
fn a_join_on_two_correlated_keys_follows_the_sketches() {
    let random = &mut fastrand::Rng::with_seed(5);
    let mut table = Data::referenced(0, 20_000, |_| 0);
    table.keys = Data::skewed(random, &[0, 1], 0, 1).keys;
    table.rows.iter_mut().for_each(|(keys, _)| *keys = vec![Some(random.u64(..2000)), Some(random.u64(..500))]);
    let built = Built::new(&[table], &defaults());
    // Nearly every row matches itself alone. Independent keys would give 450 rows.
    let estimate = built.joined(&[(0, Filter::EVERYTHING), (0, Filter::EVERYTHING)], true).rows(0b11);
    assert!(q_error(estimate, 20_400.0) < 1.2, "{estimate}");
}

#[test]
fn a_thirty_table_star_does_not_overflow() {
    let data = [Data::skewed(&mut fastrand::Rng::with_seed(2), &[0], 2000, 100)];
    let built = Built::new(&data, &defaults());
    let estimate = built.joined(&vec![(0, Filter::EVERYTHING); 30], true).rows((1 << 30) - 1);
    let truth = star_rows(&vec![data[0].counts(0, |_| true); 30]);
    assert!(truth > 1e60 && q_error(estimate, truth) < 1.001, "{estimate} for {truth}");
}

#[test]
fn a_filter_that_no_sampled_row_passes_still_gives_a_row() {
    let data = [Data::skewed(&mut fastrand::Rng::with_seed(4), &[0], 5000, 500)];
    for method in [Method::Default, Method::Paper] {
        let built = Built::new(&data, &Options { sample_rows: 500, ..Options::defaults(method) });
        let mut estimator = built.joined(&[(0, built.filter(0, |_| false)), (0, Filter::EVERYTHING)], true);
        let belief = estimator.selection(0).belief();
        assert_eq!(estimator.rows(0b01), belief.best);
        match method {
            // Fewer than the ten rows that a sampled one stands for, and perhaps only one.
            Method::Default => assert!((1.0..10.0).contains(&belief.best) && belief.low() <= 1.0, "{belief:?}"),
            Method::Paper => assert_eq!(belief.best, 1.0),
        }
        assert!((1.0..5000.0).contains(&estimator.rows(0b11)));
    }
}
