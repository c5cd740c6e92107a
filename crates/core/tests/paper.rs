//! The paper's method, against its formulas written out plainly.

mod support;

use support::{Built, Counts, Data, q_error, star_rows};
use tkhist_core::build::Options;
use tkhist_core::estimate::Filter;
use tkhist_core::key::{self, Bins, Key};
use tkhist_core::synopsis::Method;

fn paper(bins: u16, top_k: usize) -> Options {
    Options { bins, top_k, ..Options::defaults(Method::Paper) }
}

fn star(random: &mut fastrand::Rng, tables: usize) -> (Vec<Data>, Vec<Counts>) {
    let keys = random.i64(5..400);
    let sizes: Vec<usize> = (0..tables).map(|_| random.usize(50..800)).collect();
    let data: Vec<Data> = sizes.into_iter().map(|rows| Data::skewed(random, &[0], rows, keys)).collect();
    let counts = data.iter().map(|table| table.counts(0, |_| true)).collect();
    (data, counts)
}

fn in_bin(counts: &Counts, bins: Bins, bin: usize) -> Vec<(Key, f64)> {
    counts.iter().filter(|(key, _)| bins.of(**key) == bin).map(|(&key, &rows)| (key, rows)).collect()
}

fn rows_and_keys(keys: &[(Key, f64)]) -> (f64, f64) {
    (keys.iter().map(|(_, rows)| rows).sum(), keys.len() as f64)
}

/// Selinger's estimate, as rows and distinct keys.
fn selinger((left_rows, left_keys): (f64, f64), (right_rows, right_keys): (f64, f64)) -> (f64, f64) {
    (left_rows * right_rows / left_keys.max(right_keys).max(1.0), left_keys.min(right_keys))
}

#[test]
fn without_containers_it_is_join_histogram() {
    for seed in 0..60 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let (data, counts) = star(random, 2 + seed as usize % 4);
        let built = Built::new(&data, &paper(random.u16(1..40), 0));
        let bins = built.domain(0).bins;
        let of_bin =
            |bin| counts.iter().map(|counts| rows_and_keys(&in_bin(counts, bins, bin))).reduce(selinger).unwrap().0;
        let expected: f64 = (0..bins.count.into()).map(of_bin).sum();
        assert!(q_error(built.whole_join(), expected) < 1.0001, "seed {seed}: {} for {expected}", built.whole_join());
    }
}

#[test]
fn with_every_key_in_a_container_a_star_is_exact() {
    for (seed, method) in (0..60).zip([Method::Paper, Method::Default].into_iter().cycle()) {
        let random = &mut fastrand::Rng::with_seed(seed);
        let (data, counts) = star(random, 2 + seed as usize % 5);
        let built = Built::new(&data, &Options { method, ..paper(random.u16(1..40), 401) });
        assert!(q_error(built.whole_join(), star_rows(&counts)) < 1.0001, "seed {seed}");
    }
}

#[test]
fn two_tables_join_by_jtkh() {
    for seed in 0..60 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let ((data, counts), top_k) = (star(random, 2), random.usize(1..6));
        let built = Built::new(&data, &paper(random.u16(1..20), top_k));
        let (domain, mut expected) = (built.domain(0), 0.0);
        for bin in 0..domain.bins.count.into() {
            let [(top_a, rest_a), (top_b, rest_b)] = [0, 1].map(|table| {
                let container: Vec<Key> =
                    built.table(table).top_keys(0, domain).filter_map(|(slot, _)| domain.key_of(slot)).collect();
                let (top, rest): (Vec<_>, Vec<_>) =
                    in_bin(&counts[table], domain.bins, bin).into_iter().partition(|(key, _)| container.contains(key));
                assert_eq!(top.len(), top_k.min(top.len() + rest.len()), "seed {seed}");
                assert!(top.iter().all(|(_, rows)| rest.iter().all(|(_, other)| rows >= other)), "seed {seed}");
                (Counts::from_iter(top), rows_and_keys(&rest))
            });
            let bac = |(rows, keys): (f64, f64)| rows / keys.max(1.0);
            expected += selinger(rest_a, rest_b).0;
            expected +=
                top_a.iter().map(|(key, rows)| rows * top_b.get(key).copied().unwrap_or(bac(rest_b))).sum::<f64>();
            expected += top_b
                .iter()
                .filter(|(key, _)| !top_a.contains_key(key))
                .map(|(_, rows)| rows * bac(rest_a))
                .sum::<f64>();
        }
        assert!(q_error(built.whole_join(), expected) < 1.0001, "seed {seed}: {} for {expected}", built.whole_join());
    }
}

#[test]
fn djpcd_excludes_the_dominant_paths_that_a_filter_rejects() {
    let random = &mut fastrand::Rng::with_seed(1);
    let is_ordinary = |value: Option<i64>| value == Some(0);
    let data = [
        Data::referenced(0, 5000, |id| (id < 5).into()),
        Data::skewed(random, &[0], 20_000, 5000),
        Data::skewed(random, &[0], 20_000, 5000),
    ];
    let truth = star_rows(&[data[0].counts(0, is_ordinary), data[1].counts(0, |_| true), data[2].counts(0, |_| true)]);
    let built = Built::new(&data, &paper(50, 20));
    let relations = [(0, built.filter(0, is_ordinary)), (1, Filter::EVERYTHING), (2, Filter::EVERYTHING)];
    let [with, without] = [true, false].map(|djpcd| q_error(built.joined(&relations, djpcd).rows(0b111), truth));
    assert!(with < 1.2 && without > 10.0, "{with} with DJPCD, {without} without");
}

#[test]
fn a_path_stays_while_any_value_in_its_range_can_pass() {
    // The one dominant key has the values 0 and 9. Its minimum alone would fail `>= 9`.
    let mut table = Data::referenced(0, 100, |_| 0);
    table.keys[0].is_unique = false;
    table.rows.extend((0..1000).map(|i| (vec![Some(key::from_ordinal(7))], Some(i % 2 * 9))));
    let built = Built::new(&[table], &paper(1, 1));
    let relations = [(0, built.filter(0, |value| value >= Some(9))), (0, Filter::EVERYTHING)];
    assert!(q_error(built.joined(&relations, true).rows(0b11), 500.0 * 1001.0) < 1.2);
}

#[test]
fn epsilon_chooses_the_least_k_that_reaches_it() {
    for seed in 0..20 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let ((data, _), epsilon) = (star(random, 2), 0.1 + random.f64());
        let bound =
            |built: &Built| (0..2).map(|table| built.table(table).error_bound(0, built.domain(0))).fold(0.0, f64::max);
        let built = Built::new(&data, &Options { epsilon: Some(epsilon), ..paper(8, 0) });
        assert!(bound(&built) < epsilon, "seed {seed}");
        assert!(bound(&Built::new(&data, &paper(8, built.outcome.top_k - 1))) >= epsilon * 0.9999, "seed {seed}");
    }
}
