use crate::{for_seeds, is_close, magnitude};
use fastrand::Rng;
use tkhist_core::estimate::{Fresher, Range, Tally};

fn any_range(random: &mut Rng) -> Range {
    let hits = if random.u8(..4) == 0 { 0.0 } else { magnitude(random, 1.0, 1e4).floor() };
    match random.u8(..4) {
        0 => Range::exactly(hits),
        1 => Range::sampled(hits, magnitude(random, 1.0, 1e3)).or_more(magnitude(random, 1.0, 1e5)),
        _ => Range::sampled(hits, magnitude(random, 1.0, 1e3)),
    }
}

fn holds(range: Range, amount: f64) -> bool {
    (range.low..=range.high).contains(&amount)
}

#[test]
fn a_sample_seldom_rules_out_the_truth() {
    const RATE: f64 = 0.02;
    for rows in [20, 100, 500, 5000] {
        let mut misses = 0;
        for_seeds(400, |random| {
            let hits = (0..rows).filter(|_| random.f64() < RATE).count();
            misses += usize::from(!holds(Range::sampled(hits as f64, 1.0 / RATE), rows.into()));
        });
        assert!(misses <= 12, "{rows} rows: {misses} of 400");
    }
}

#[test]
fn more_hits_narrow_the_range() {
    let spread = |hits: u32| Some(Range::sampled(hits.into(), 1.0)).map(|range| range.high / range.low);
    assert!((2..2000).all(|hits| spread(hits + 1) < spread(hits)));
    assert!(Range::sampled(0.0, 10.0).is_wide() && Range::sampled(3.0, 10.0).is_wide());
    assert!(!Range::sampled(50.0, 10.0).is_wide());
}

#[test]
fn the_figure_believed_is_in_the_range_and_says_whose_it_is() {
    for_seeds(5000, |random| {
        let (range, standing) = (any_range(random), magnitude(random, 1.0, 1e7));
        let (believed, stands) = range.weigh(standing);
        assert!(holds(range, believed), "{range:?} {standing} {believed}");
        assert_eq!(stands, believed == standing);
    });
}

#[test]
fn a_figure_that_the_range_allows_is_hardly_moved() {
    for_seeds(5000, |random| {
        let range = any_range(random);
        let standing = range.low + random.f64() * (range.high - range.low);
        assert!((standing / 2.0..=standing * 2.0).contains(&range.weigh(standing).0), "{range:?} {standing}");
        let least = if range.best > 0.0 { standing } else { standing / 2.0 };
        assert!((least..=standing).contains(&range.overrule(standing)), "{range:?} {standing}");
    });
}

#[test]
fn no_hit_is_no_confident_single_row() {
    for_seeds(1000, |random| {
        let (weight, standing) = (magnitude(random, 2.0, 1e4), magnitude(random, 1.0, 1e7));
        assert!(Range::sampled(0.0, weight).weigh(standing).0 >= 0.999 * standing.min(weight));
        assert!(Range::exactly(0.0).overrule(standing) > 0.0);
    });
}

#[test]
fn weighing_does_not_depend_on_the_unit() {
    for_seeds(2000, |random| {
        let (range, standing, unit) = (any_range(random), magnitude(random, 1.0, 1e7), magnitude(random, 1e-9, 1.0));
        assert!(is_close(range.scaled(unit).weigh(standing * unit).0, range.weigh(standing).0 * unit));
    });
}

#[test]
fn unequal_amounts_tell_less_than_equal_ones() {
    for_seeds(500, |random| {
        let count = random.usize(2..200);
        let equal: Tally = std::iter::repeat_n(magnitude(random, 1.0, 1e4), count).collect();
        let unequal: Tally = (0..count).map(|_| magnitude(random, 1.0, 1e4)).collect();
        assert!(is_close(equal.hits(), count as f64));
        assert!((1.0..count as f64).contains(&unequal.hits()));
        assert!(is_close(unequal.range(1.0).best, unequal.sum));
    });
    assert_eq!(Tally::default().range(30.0), Range::sampled(0.0, 30.0));
}

#[test]
fn fresher_statistics_move_a_share_toward_theirs_by_no_more_than_the_rows_changed() {
    for_seeds(5000, |random| {
        let [built, share, changed] = [(); 3].map(|()| magnitude(random, 1e-6, 1.0));
        let now = Fresher { share, unlisted: 0.0, changed }.correct(built);
        assert!((built.min(share)..=built.max(share)).contains(&now));
        assert!((now - built).abs() <= changed * 1.000_001);
        if share > 10.0 * built && share > 0.001 {
            assert!(is_close(now, share.min(built + changed)), "{built} {share} {changed}");
        }
    });
}

#[test]
fn a_value_too_rare_for_the_host_to_list_keeps_its_built_share() {
    for_seeds(1000, |random| {
        let built = magnitude(random, 1e-5, 1e-3);
        assert_eq!(Fresher { share: 1e-6, unlisted: 1e-3, changed: 0.5 }.correct(built), built);
    });
}
