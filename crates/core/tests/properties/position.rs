use crate::support::Built;
use crate::{for_seeds, magnitude, table_of};
use fastrand::Rng;
use tkhist_core::estimate::Selection;
use tkhist_core::estimate::position::{Contributions, Order, delay, positions};

/// Matches of equal weight, spread from `start` to the end of the scan.
fn matches_from(random: &mut Rng, start: f64, count: usize) -> Vec<(f64, f64)> {
    (0..count).map(|_| (start + (1.0 - start) * random.f64(), 5.0)).collect()
}

#[test]
fn evenly_spread_matches_seldom_delay() {
    let mut delayed = 0;
    for_seeds(1000, |random| {
        let (count, wanted) = (random.usize(1..300), magnitude(random, 1e-4, 0.5));
        delayed += usize::from(delay(&mut matches_from(random, 0.0, count), wanted, false) > 0.0);
    });
    assert!(delayed <= 30, "{delayed} of 1000");
}

#[test]
fn late_matches_delay_by_where_they_start() {
    for_seeds(500, |random| {
        let (start, wanted) = (0.3 + 0.69 * random.f64(), magnitude(random, 1e-4, 0.02));
        let found = delay(&mut matches_from(random, start, 200), wanted, false);
        assert!((found - start).abs() < 0.06, "{start} {found}");
    });
}

#[test]
fn one_late_match_counts_only_if_there_is_no_other() {
    assert_eq!(delay(&mut [(0.9, 1.0)], 0.01, false), 0.0);
    assert!(delay(&mut [(0.9, 1.0)], 0.01, true) > 0.89);
}

#[test]
fn nothing_is_read_in_vain_if_all_rows_are_wanted_or_none_match() {
    assert_eq!(delay(&mut [(0.9, 1.0)], 1.0, true), 0.0);
    assert_eq!(delay(&mut [], 0.1, true), 0.0);
}

fn passing(built: &Built, passes: impl Fn(Option<i64>) -> bool) -> Contributions {
    Selection::new(built.table(0), &built.filter(0, passes), 1.0).passing_rows().expect("the filter leaves rows out")
}

#[test]
fn the_first_match_lies_where_the_order_puts_it() {
    // The values 0 to 79 in turn take the first four fifths of the table, and NULL the rest.
    let built = table_of((0..10_000).map(|row| (row < 8000).then_some(row / 100)), 2000);
    let first = |order, scanned: Option<&Contributions>, matches: &Contributions| {
        positions(built.table(0), order, scanned, matches).into_iter().map(|(place, _)| place).fold(1.0, f64::min)
    };
    let by = |is_descending, has_nulls_first| Order::Column { column: 0, is_descending, has_nulls_first };
    let (nulls, upper_half) = (passing(&built, |value| value.is_none()), passing(&built, |value| value >= Some(40)));
    for_seeds(30, |random| {
        let low = random.i64(40..70);
        let high = random.i64(low + 1..80);
        let matches = passing(&built, |value| value.is_some_and(|value| (low..high).contains(&value)));
        let (before, after) = (low as f64 / 100.0, (80 - high) as f64 / 100.0);
        for (order, scanned, matches, expected) in [
            (Order::Physical, None, &matches, before),
            (by(false, false), None, &matches, before),
            (by(false, true), None, &matches, before + 0.2),
            (by(true, false), None, &matches, after),
            (by(true, true), None, &matches, after + 0.2),
            (by(false, false), Some(&upper_half), &matches, (before - 0.4) / 0.4),
            (by(true, false), None, &nulls, 0.8),
            (by(true, true), None, &nulls, 0.0),
        ] {
            let found = first(order, scanned, matches);
            assert!((found - expected).abs() < 0.05, "{order:?}: {found} for {expected}");
        }
    });
}
