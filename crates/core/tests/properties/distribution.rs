use crate::{for_seeds, magnitude};
use bumpalo::Bump;
use fastrand::Rng;
use tkhist_core::estimate::Distribution;
use tkhist_core::synopsis::NULL_SLOT;

/// Some of the keys below 40, perhaps NULLs, and a background.
fn any_distribution<'a>(arena: &'a Bump, random: &mut Rng) -> Distribution<'a> {
    let mut keys: Vec<_> = (0..40).map(Some).chain([None]).collect();
    random.shuffle(&mut keys);
    keys.truncate(random.usize(1..30));
    let values: Vec<_> = keys.into_iter().map(|key| (key, magnitude(random, 2.0, 1e4))).collect();
    let others = magnitude(random, 50.0, 1e4);
    Distribution::of_values(arena, &values, [others * magnitude(random, 1.0, 20.0), others])
}

fn for_distributions(check: impl Fn(Distribution, Distribution, &Bump, &mut Rng)) {
    for_seeds(300, |random| {
        let arena = &Bump::new();
        check(any_distribution(arena, random), any_distribution(arena, random), arena, random);
    });
}

/// Shares have single precision.
fn is_near(a: f64, b: f64) -> bool {
    (a - b).abs() <= 1e-4 * a.max(b)
}

fn rows_in_slots(distribution: &Distribution) -> f64 {
    (0..distribution.domain.slots()).map(|slot| distribution.share_of(slot) * distribution.rows).sum()
}

#[test]
fn other_slots_keep_the_rows_and_the_nulls() {
    for_distributions(|one, other, arena, _| {
        for domain in [other.domain, Distribution::common_domain(arena, &[&one, &other])] {
            let moved = one.onto(domain);
            assert!(moved.rows == one.rows && is_near(rows_in_slots(&moved), one.rows));
            assert!(moved.share_of(NULL_SLOT) >= one.share_of(NULL_SLOT));
        }
    });
}

#[test]
fn a_common_domain_keeps_each_dominant_key_its_share() {
    for_distributions(|one, other, arena, _| {
        let moved = one.onto(Distribution::common_domain(arena, &[&one, &other]));
        for &key in one.domain.dominant_keys() {
            assert_eq!(moved.share_of(moved.domain.slot_for(key)), one.share_of(one.domain.slot_for(key)));
        }
    });
}

#[test]
fn grouping_keeps_every_key_and_gives_no_more_rows_than_there_were() {
    for_distributions(|one, _, _, random| {
        let groups = magnitude(random, 1.0, 2.0 * one.rows);
        let grouped = one.clone().grouped(groups);
        assert!(is_near(grouped.count(), one.count()));
        assert!(is_near(grouped.rows, groups.clamp(one.count(), one.rows)), "{groups} {}", grouped.rows);
    });
}

#[test]
fn thinning_keeps_the_shares_and_no_more_keys_than_rows_or_than_there_were() {
    for_distributions(|one, _, _, random| {
        let rows = magnitude(random, 1.0, one.rows);
        let thinned = one.clone().thinned(rows);
        assert_eq!(thinned.rows, rows);
        assert!((0..one.domain.slots()).all(|slot| is_near(thinned.share_of(slot), one.share_of(slot))));
        let (keys, most) = (thinned.count(), one.count().min(rows));
        assert!(keys > 0.0 && keys <= most * 1.0001, "{keys} keys in {rows} of {} rows", one.rows);
    });
}
