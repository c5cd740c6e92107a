use crate::support::{Built, q_error};
use crate::{for_seeds, magnitude, table_of};
use tkhist_core::bits::Bits;
use tkhist_core::estimate::{Belief, Filter, Fresher, Judged, Match, Selection};

const ROWS: i64 = 30_000;

/// Half of the rows have the values 0 to 9, and each of the others has its own.
fn table() -> Built {
    table_of((0..ROWS).map(|row| Some(if row % 2 == 0 { row / 2 % 10 } else { 100 + row / 2 })), 4000)
}

fn matching(built: &Built, passes: impl Fn(i64) -> bool) -> Bits {
    let Filter::Codes { codes, .. } = built.filter(0, |value| value.is_some_and(&passes)) else { unreachable!() };
    codes
}

/// As for a function, of which any run may hold values that pass.
fn evaluated(built: &Built, passes: impl Fn(i64) -> bool) -> Match {
    let passing = matching(built, passes);
    Match { column: 0, near: 0..passing.universe(), passing, is_comparison: false }
}

fn compared(built: &Built, values: std::ops::Range<i64>) -> Match {
    let [start, end] = [values.start, values.end].map(|bound| 1 + matching(built, |value| value < bound).count());
    let passing = matching(built, |value| values.contains(&value));
    Match { column: 0, near: start - 1..(end + 1).min(passing.universe()), passing, is_comparison: true }
}

fn rows(built: &Built, judged: &Judged) -> f64 {
    Selection::new(built.table(0), &judged.filter, 1.0).rows()
}

#[test]
fn frequent_values_and_wide_ranges_need_no_host() {
    let built = table();
    for_seeds(50, |random| {
        let (value, start, length) = (random.i64(0..10), random.i64(100..8000), random.i64(2000..7000));
        for (values, truth) in [(value..value + 1, 1500), (start..start + length, length)] {
            let judged = compared(&built, values).judge(built.table(0), None, || unreachable!("the host was asked"));
            assert!(q_error(rows(&built, &judged), truth as f64) < 1.25);
            assert!(!judged.is_stock);
        }
    });
}

#[test]
fn where_no_entry_matches_a_credible_host_stands() {
    let built = table();
    for_seeds(50, |random| {
        let host = magnitude(random, 2.0, 30.0);
        let judged = evaluated(&built, |_| false).judge(built.table(0), None, || host / ROWS as f64);
        assert!(judged.is_stock);
        assert!(q_error(rows(&built, &judged), host) < 1.5, "{host} {}", rows(&built, &judged));
        assert!(judged.share.low() < judged.share.best && judged.share.best < judged.share.high());
    });
}

#[test]
fn a_default_that_the_entries_rule_out_does_not() {
    let built = table();
    for_seeds(50, |random| {
        let salt = random.u64(..);
        let passes = |value: i64| value >= 100 && fastrand::Rng::with_seed(salt ^ value as u64).bool();
        let half = evaluated(&built, passes).judge(built.table(0), None, || 0.005);
        assert!(!half.is_stock && q_error(rows(&built, &half), 7500.0) < 1.4);
    });
    let none = evaluated(&built, |_| false).judge(built.table(0), None, || 1.0 / 3.0);
    assert!(!none.is_stock && rows(&built, &none) < 300.0);
}

#[test]
fn one_value_of_a_run_does_not_get_the_rows_of_all_of_it() {
    let built = table();
    for_seeds(300, |random| {
        let value = random.i64(100..15_100);
        let judged = compared(&built, value..value + 1).judge(built.table(0), None, || 1.0 / ROWS as f64);
        assert!(rows(&built, &judged) < 10.0, "{value}: {}", rows(&built, &judged));
    });
}

#[test]
fn fresher_statistics_decide_a_comparison_but_take_no_rows_from_a_function() {
    let built = table();
    for_seeds(50, |random| {
        let share = if random.bool() { magnitude(random, 0.001, 0.03) } else { magnitude(random, 0.07, 0.5) };
        let judge =
            |found: Match| found.judge(built.table(0), Some(Fresher { share, unlisted: 0.0, changed: 0.5 }), || share);
        assert!(q_error(rows(&built, &judge(compared(&built, 3..4))), share * ROWS as f64) < 1.15);
        assert!(rows(&built, &judge(evaluated(&built, |value| value == 3))) > 1500.0 / 1.15);
    });
}

#[test]
fn one_guess_makes_a_conjunction_doubtful_but_not_the_hosts() {
    let guess = |share| Judged::opaque(Belief::guess(share));
    let both = Judged::all(vec![Judged::new(Filter::EVERYTHING, Belief::ONE), guess(0.1)]);
    assert_eq!((both.share, both.is_stock), (Belief::guess(0.1), false));
    assert!(Judged::all(vec![guess(0.5), guess(0.1)]).is_stock);
    assert!(!Judged::all(Vec::new()).is_stock);
}
