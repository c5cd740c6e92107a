use crate::for_seeds;
use crate::support::q_error;
use tkhist_core::bits::Bits;
use tkhist_core::estimate::draw::{shuffled, thinned};

#[test]
fn every_number_comes_once() {
    for count in (0..70).chain([255, 256, 257, 5000]) {
        let mut order: Vec<usize> = shuffled(count, count as u64).collect();
        order.sort_unstable();
        assert!(order.into_iter().eq(0..count), "{count}");
    }
}

#[test]
fn the_seed_decides_the_order() {
    assert!(shuffled(1000, 7).eq(shuffled(1000, 7)));
    let agreeing = shuffled(1000, 7).zip(shuffled(1000, 8)).filter(|(a, b)| a == b).count();
    assert!(agreeing < 20, "{agreeing}");
}

#[test]
fn a_start_favours_no_stretch_and_no_period() {
    const TAKEN: usize = 128;
    const SEEDS: u64 = 200;
    for count in [600, 4096, 100_000] {
        let classes: [&dyn Fn(usize) -> usize; 2] = [&|number| number * 8 / count, &|number| number % 8];
        for class in classes {
            let chi_squared = |seed| {
                let mut counts = [0.0; 8];
                shuffled(count, seed).take(TAKEN).for_each(|number| counts[class(number)] += 1.0);
                counts.iter().map(|seen: &f64| (seen - 16.0).powi(2) / 16.0).sum::<f64>()
            };
            // A fair draw has a mean of 7.
            let mean = (0..SEEDS).map(chi_squared).sum::<f64>() / SEEDS as f64;
            assert!(mean < 9.0, "{count}: {mean}");
        }
    }
}

#[test]
fn thinning_draws_members_by_their_chance_and_neighbours_by_its_square() {
    for_seeds(40, |random| {
        let (step, halvings) = (random.usize(1..4), random.u32(0..4));
        let rows = Bits::from_fn(random.usize(100_000..200_000), |row| row % step == 0);
        let (drawn, chance) = (thinned(&rows, halvings), 0.5f64.powi(halvings as i32));
        assert!(drawn.is_sorted() && drawn.iter().all(|&row| rows.contains(row as usize)));
        assert!(q_error(drawn.len() as f64, chance * rows.count() as f64) < 1.1);
        let neighbours = drawn.windows(2).filter(|pair| (pair[1] - pair[0]) as usize == step).count();
        assert!(q_error(neighbours as f64, chance * chance * rows.count() as f64) < 1.3);
    });
}
