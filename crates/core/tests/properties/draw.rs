use tkhist_core::estimate::draw::shuffled;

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
