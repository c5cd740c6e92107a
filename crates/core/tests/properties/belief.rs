use crate::{for_seeds, is_close, magnitude};
use fastrand::Rng;
use tkhist_core::estimate::{Belief, Fresher, Tally};

fn any_belief(random: &mut Rng) -> Belief {
    let hits = if random.u8(..4) == 0 { 0.0 } else { magnitude(random, 1.0, 1e4).floor() };
    let (amount, factor) = (magnitude(random, 1.0, 1e5), magnitude(random, 1.0, 1e3));
    match random.u8(..5) {
        0 => Belief::exactly(amount),
        1 => Belief::within(amount, factor),
        2 => Belief::guess(1.0 / factor) * amount,
        3 => Belief::sampled(hits, factor).or_more(amount),
        _ => Belief::sampled(hits, factor),
    }
}

fn holds(belief: Belief, amount: f64) -> bool {
    is_between(amount, belief.low(), belief.high())
}

fn is_between(amount: f64, a: f64, b: f64) -> bool {
    (a.min(b)..=a.max(b)).contains(&amount) || is_close(amount, a) || is_close(amount, b)
}

fn is_same(a: Belief, b: Belief) -> bool {
    // A root magnifies the rounding of a variance near 0.
    [a.low() / b.low(), a.best / b.best, a.high() / b.high()].iter().all(|ratio| (ratio - 1.0).abs() < 1e-6)
}

#[test]
fn a_range_holds_its_best_figure_whatever_is_done_to_it() {
    for_seeds(5000, |random| {
        let (a, b, amount) = (any_belief(random), any_belief(random), magnitude(random, 1.0, 1e7));
        let bounded = [a.at_least(amount), a.at_most(amount), a.or_more(amount), a.toward(amount)];
        for one in [a, a * b, a / b, a + b, a.combine(b), a.map(f64::sqrt)].into_iter().chain(bounded) {
            assert!(0.0 < one.low() && one.low() <= one.best && one.best <= one.high(), "{a:?} {b:?} {one:?}");
            assert!(one.high().is_finite(), "{a:?} {b:?} {one:?}");
        }
    });
}

#[test]
fn a_sample_holds_the_truth_about_nine_times_in_ten() {
    const RATE: f64 = 0.02;
    for rows in [20, 100, 500, 2000] {
        let mut held = 0;
        for_seeds(1000, |random| {
            let hits = (0..rows).filter(|_| random.f64() < RATE).count();
            held += usize::from(holds(Belief::sampled(hits as f64, 1.0 / RATE), rows.into()));
        });
        // Of a hit or two there are too few outcomes to leave out a tenth.
        let most = if rows < 500 { 1000 } else { 970 };
        assert!((850..=most).contains(&held), "{rows} rows: {held} of 1000");
    }
}

#[test]
fn more_hits_narrow_the_range() {
    let spread = |hits: u32| Some(Belief::sampled(hits.into(), 1.0)).map(|belief| belief.high() / belief.low());
    assert!((2..2000).all(|hits| spread(hits + 1) < spread(hits)));
    assert!(Belief::sampled(0.0, 10.0).is_wide() && Belief::sampled(3.0, 10.0).is_wide());
    assert!(!Belief::sampled(50.0, 10.0).is_wide());
}

#[test]
fn a_guess_is_wide_and_still_a_share() {
    for_seeds(1000, |random| {
        let share = magnitude(random, 1e-6, 1.0);
        let guess = Belief::guess(share);
        assert!(guess.best == share && (guess * 1e6).is_wide() && is_between(guess.high(), share, 1.0), "{guess:?}");
    });
}

#[test]
fn a_combination_lies_between_its_sources_and_is_no_wider_than_the_first() {
    for_seeds(5000, |random| {
        let (a, b) = (any_belief(random), any_belief(random));
        let both = a.combine(b);
        assert!(is_between(both.best, a.best, b.best), "{a:?} {b:?}");
        assert!(both.doubt().low() >= a.doubt().low() && both.doubt().high() <= a.doubt().high(), "{a:?} {b:?}");
    });
}

#[test]
fn nothing_moves_an_exact_figure() {
    for_seeds(1000, |random| {
        let (exact, other) = (Belief::exactly(magnitude(random, 1.0, 1e7)), any_belief(random));
        assert_eq!([exact.combine(other), exact.toward(other.best)], [exact; 2]);
    });
}

#[test]
fn a_stock_figure_moves_the_best_one_only_within_the_range() {
    for_seeds(5000, |random| {
        let (belief, stock) = (any_belief(random), magnitude(random, 1.0, 1e7));
        let moved = belief.toward(stock);
        assert!(holds(belief, moved.best) && is_between(moved.best, belief.best, stock), "{belief:?} {stock}");
    });
}

#[test]
fn no_hit_is_no_confident_single_row() {
    for_seeds(1000, |random| {
        let (weight, stock) = (magnitude(random, 2.0, 1e4), magnitude(random, 1.0, 1e7));
        let unseen = Belief::sampled(0.0, weight);
        assert!(unseen.is_wide() && holds(unseen, weight));
        assert!(unseen.toward(stock).best >= 0.999 * stock.min(unseen.best) && unseen.best > weight / 3.0);
    });
}

#[test]
fn combining_does_not_depend_on_the_unit() {
    for_seeds(2000, |random| {
        let (a, b, unit) = (any_belief(random), any_belief(random), magnitude(random, 1e-9, 1.0));
        assert!(is_same((a * unit).combine(b * unit), a.combine(b) * unit), "{a:?} {b:?}");
    });
}

#[test]
fn a_division_undoes_a_multiplication() {
    for_seeds(2000, |random| {
        let (a, b) = (any_belief(random), any_belief(random));
        assert!(is_same(a * b / b, a) && is_same(a / b * b, a), "{a:?} {b:?}");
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
        assert!(is_close(unequal.belief(1.0).best, unequal.sum));
    });
    assert_eq!(Tally::default().belief(30.0), Belief::sampled(0.0, 30.0));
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
