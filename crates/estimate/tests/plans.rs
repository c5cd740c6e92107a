//! What must hold of a plan's worst case and of a statement's history, on seeded random input.

#[path = "../../core/tests/support/seeded.rs"]
mod seeded;

use fastrand::Rng;
use seeded::{for_seeds, is_close, magnitude};
use std::time::Duration;
use tkhist_estimate::plans::{Advice, Amount, History, Node, Run};

const BOUNDS: usize = 4;
const MILLISECOND: Duration = Duration::from_millis(1);

fn scan(bound: usize) -> Node {
    Node::Scan { rows: Amount::Bound(bound), per_row: 1.0 }
}

fn nested_loop(outer: Node, inner: Node, keeps_rows: bool) -> Node {
    Node::Join { outer: Box::new(outer), inner: Box::new(inner), is_loop: true, keeps_rows, adds_no_rows: false }
}

fn plan(random: &mut Rng, depth: usize) -> Node {
    let below = |random: &mut Rng| plan(random, depth - 1);
    match if depth == 0 { 0 } else { random.usize(..5) } {
        0 => scan(random.usize(..BOUNDS)),
        1 => below(random).pass(Amount::Fixed(random.f64()), random.bool()),
        2 => below(random).limit(Amount::Bound(random.usize(..BOUNDS))),
        3 => Node::Append(vec![below(random), below(random)]),
        _ => {
            let [is_loop, keeps_rows, adds_no_rows] = [(); 3].map(|()| random.bool());
            let (outer, inner) = (Box::new(below(random)), Box::new(below(random)));
            Node::Join { outer, inner, is_loop, keeps_rows, adds_no_rows }
        }
    }
}

#[test]
fn a_larger_bound_never_lowers_the_worst_case_and_a_limit_never_raises_it() {
    for_seeds(2000, |random| {
        let (plan, mut bounds) = (plan(random, 4), [(); BOUNDS].map(|()| magnitude(random, 1.0, 1e4)));
        let before = plan.worst_work(&bounds);
        bounds[random.usize(..BOUNDS)] *= 1.0 + 9.0 * random.f64();
        let after = plan.worst_work(&bounds);
        assert!(before <= after);
        assert!(plan.limit(Amount::Fixed(magnitude(random, 1.0, 1e4))).worst_work(&bounds) <= after);
    });
}

#[test]
fn a_limit_ends_only_what_returns_each_row_that_it_reads() {
    for_seeds(200, |random| {
        let (bounds @ [outer, inner], limit) = ([(); 2].map(|()| magnitude(random, 100.0, 1e5)), random.f64() * 100.0);
        let work = |plan: Node| plan.limit(Amount::Fixed(limit)).worst_work(&bounds);
        assert!(is_close(work(scan(0)), limit));
        assert!(is_close(work(scan(0).pass(Amount::Fixed(1.0), true)), 2.0 * outer));
        assert!(is_close(work(nested_loop(scan(0), scan(1), true)), limit * (1.0 + inner)));
        assert!(is_close(work(nested_loop(scan(0), scan(1), false)), outer * (1.0 + inner)));
    });
}

#[test]
fn planning_again_stops_once_it_has_cost_as_much_as_the_worst_case() {
    for_seeds(200, |random| {
        let (mut history, worst) = (History::default(), magnitude(random, 1.0, 100.0));
        let run = |values: u64| Run { values, notable_values: 0, worst };
        let mut plannings = 0;
        while history.advise(run(plannings)) == Advice::PlanAgain {
            history.note_planning(run(plannings), MILLISECOND, false);
            assert_eq!(history.advise(run(plannings)), Advice::Keep);
            plannings += 1;
        }
        assert_eq!(plannings as f64, worst.ceil());
        assert_eq!(history.advise(Run { notable_values: 1, ..run(0) }), Advice::PlanAgain);
        assert_eq!(history.advise(Run { worst: 20.0 * worst, ..run(0) }), Advice::PlanAgain);
        history.note_planning(run(0), MILLISECOND, true);
        assert_eq!(history.advise(run(0)), Advice::PlanAgain);
    });
}

#[test]
fn slow_planning_is_repeated_only_for_a_value_whose_runs_are_slower_still() {
    for_seeds(200, |random| {
        let (mut history, planning) = (History::default(), MILLISECOND.mul_f64(magnitude(random, 10.0, 1000.0)));
        // The plannings for the value that needs them, and for hundreds of others.
        let mut plannings = [0; 2];
        for turn in 0..1000 {
            let value = if turn % 2 == 0 { 0 } else { random.u64(1..500) };
            let run = Run { values: value, notable_values: value, worst: 1e9 };
            if history.advise(run) == Advice::PlanAgain {
                history.note_planning(run, planning, true);
                plannings[usize::from(value != 0)] += 1;
            } else {
                history.note_run(run, if value == 0 { 20 * planning } else { planning / 2 });
            }
        }
        assert!(plannings[0] > 450 && plannings[1] < 10, "{plannings:?}");
    });
}
