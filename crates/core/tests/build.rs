//! What a build promises whatever the data: the same bytes, bounded state and bounded memory.

mod support;

use support::{Built, Data, q_error, star_rows};
use tkhist_core::bits::Bits;
use tkhist_core::build::Options;
use tkhist_core::estimate::Filter;
use tkhist_core::key::{self, Bins};
use tkhist_core::synopsis::Method;

fn tables(seed: u64, rows: usize, keys: i64) -> [Data; 3] {
    let random = &mut fastrand::Rng::with_seed(seed);
    [Data::referenced(0, keys, |id| id), Data::skewed(random, &[0], rows, keys), Data::skewed(random, &[0], rows, keys)]
}

#[test]
fn the_same_rows_give_the_same_bytes() {
    for method in [Method::Default, Method::Paper] {
        let options = Options { sample_rows: 1000, ..Options::defaults(method) };
        let [first, second] = [(); 2].map(|()| Built::new(&tables(1, 10_000, 5000), &options));
        assert!(first.tables.iter().zip(&second.tables).all(|(a, b)| a.blob == b.blob));
        assert!(first.domains[0].blob == second.domains[0].blob);
    }
}

#[test]
fn state_does_not_grow_with_the_table() {
    let options = Options { sample_rows: 2000, bins: 20, ..Options::defaults(Method::Default) };
    let bytes = |scale: usize| {
        let built = Built::new(&tables(2, 5000 * scale, 3000 * scale as i64), &options);
        built.tables.iter().map(|table| table.blob.len()).sum::<usize>() as f64
    };
    assert!(bytes(20) < 1.1 * bytes(1));
}

#[test]
fn estimates_hold_when_the_keys_do_not_fit_in_memory() {
    let data = tables(3, 100_000, 100_000);
    let built = Built::new(&data, &Options { memory_bytes: 1 << 20, ..Options::defaults(Method::Default) });
    assert!(built.outcome.keys_sampled);
    let counts: Vec<_> = data.iter().map(|table| table.counts(0, |_| true)).collect();
    let mut estimator = built.joined(&[0, 1, 2].map(|table| (table, Filter::EVERYTHING)), true);
    assert!(q_error(estimator.rows(0b011), star_rows(&counts[..2])) < 1.1);
    assert!(q_error(estimator.rows(0b111), star_rows(&counts)) < 1.1);
}

#[test]
fn a_filter_on_the_first_keys_of_a_flat_domain_is_not_lost() {
    // Their slots are too small to expect a sampled row each.
    let data = [Data::referenced(0, 60_000, |id| id / 500)];
    let built = Built::new(&data, &Options { sample_rows: 3000, top_k: 10, ..Options::defaults(Method::Default) });
    let mut estimator = built.unjoined(&[(0, built.filter(0, |value| value < Some(6)))], true);
    assert!(q_error(estimator.rows(1), 3000.0) < 1.2);
}

#[test]
fn empty_and_all_null_tables_build() {
    for method in [Method::Default, Method::Paper] {
        let mut data = tables(4, 100, 50);
        data[1].rows.clear();
        data[2].rows.iter_mut().for_each(|row| *row = (vec![None], None));
        let built = Built::new(&data, &Options::defaults(method));
        assert_eq!(built.table(1).rows, 0.0);
        assert!(built.joined(&[(0, Filter::EVERYTHING), (2, Filter::EVERYTHING)], true).rows(0b11) < 1.0);
    }
}

#[test]
fn far_outliers_leave_the_bins_in_use() {
    let keys: Vec<_> = [i64::MIN].into_iter().chain(0..1000).chain([i64::MAX]).map(key::from_ordinal).collect();
    let bins = Bins::spanning(&keys, 10);
    let mut sizes = [0; 10];
    keys.iter().for_each(|&key| sizes[bins.of(key)] += 1);
    assert!(sizes.iter().all(|size| (100..=101).contains(size)), "{sizes:?}");
}

#[test]
fn bits_agree_with_flags() {
    for seed in 0..200 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let (len, density) = (random.usize(..300), random.f32());
        let flags: Vec<u8> = (0..len).map(|_| (random.f32() < density).into()).collect();
        let (bits, mut rebuilt) = (Bits::from_flags(&flags), Bits::none(len));
        assert!(bits.iter().eq((0..len).filter(|&i| flags[i] == 1)), "seed {seed}");
        assert!(bits.complement().iter().eq((0..len).filter(|&i| flags[i] == 0)), "seed {seed}");
        bits.ranges().into_iter().for_each(|range| rebuilt.insert_range(range));
        assert_eq!(rebuilt, bits, "seed {seed}");
    }
}
