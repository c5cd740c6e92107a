use crate::{for_seeds, is_close, magnitude};
use fastrand::Rng;
use tkhist_core::estimate::Corrections;

const RELATIONS: u32 = 7;
const EVERYTHING: u128 = (1 << RELATIONS) - 1;

/// Different sets of two to four relations, with a factor each.
fn measurements(random: &mut Rng) -> Vec<(u128, f64)> {
    let mut sets: Vec<u128> = (0..=EVERYTHING).filter(|set| (2..=4).contains(&set.count_ones())).collect();
    random.shuffle(&mut sets);
    sets.truncate(random.usize(1..12));
    sets.into_iter().map(|set| (set, magnitude(random, 1e-3, 1e3))).collect()
}

fn corrections(measurements: &[(u128, f64)]) -> Corrections {
    let mut corrections = Corrections::default();
    measurements.iter().for_each(|&(set, factor)| corrections.add(set, set, factor));
    corrections
}

#[test]
fn a_measured_set_gets_its_own_factor_and_an_untouched_one_none() {
    for_seeds(200, |random| {
        let measured = measurements(random);
        let all = corrections(&measured);
        measured.iter().for_each(|&(set, factor)| assert!(is_close(all.of(set), factor)));
        let is_untouched = |set: &u128| measured.iter().all(|(known, _)| known & !set != 0);
        (0..=EVERYTHING).filter(is_untouched).for_each(|set| assert_eq!(all.of(set), 1.0));
    });
}

#[test]
fn the_order_of_measuring_does_not_matter() {
    for_seeds(200, |random| {
        let mut measured = measurements(random);
        let expected = corrections(&measured).of(EVERYTHING);
        random.shuffle(&mut measured);
        assert!(is_close(corrections(&measured).of(EVERYTHING), expected));
    });
}

#[test]
fn the_pairs_of_a_tree_multiply_and_one_that_closes_a_cycle_does_not() {
    for_seeds(200, |random| {
        let edge = |relation: u32| (1 << relation | 1 << random.u32(..relation), magnitude(random, 2.0, 100.0));
        let mut measured: Vec<(u128, f64)> = (1..RELATIONS).map(edge).collect();
        let product: f64 = measured.iter().map(|&(_, factor)| factor).product();
        measured.extend((1..RELATIONS).map(|relation| (1 << relation | 1, 1.5)));
        assert!(is_close(corrections(&measured).of(EVERYTHING), product));
    });
}

#[test]
fn one_clause_is_corrected_once_for_all_the_relations_that_it_reaches() {
    let mut all = Corrections::default();
    all.add(0b011, 0b111, 50.0);
    all.add(0b101, 0b111, 40.0);
    assert_eq!([0b011, 0b101, 0b111].map(|set| all.of(set)), [50.0, 40.0, 50.0]);
}

#[test]
fn a_factor_that_is_no_positive_number_is_ignored() {
    for factor in [0.0, -1.0, f64::NAN, f64::INFINITY] {
        assert_eq!(corrections(&[(0b11, factor)]).of(0b11), 1.0);
    }
}
