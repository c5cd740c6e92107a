use crate::for_seeds;
use crate::support::{Built, Data};
use tkhist_core::build::Options;
use tkhist_core::estimate::Counts;
use tkhist_core::synopsis::Method;

#[test]
fn no_key_has_more_rows_than_its_bound() {
    for_seeds(20, |random| {
        let keys = random.i64(100..5000);
        let data = [Data::referenced(0, keys, |id| id), Data::skewed(random, &[0], 20_000, keys)];
        let built = Built::new(&data, &Options::defaults(Method::Default));
        let counts = Counts::of_key(built.table(1), 0, built.domain(0));
        let truth = data[1].counts(0, |_| true);
        for (&key, &rows) in &truth {
            let bound = counts.of_frequent(key).or(counts.of_other()).unwrap_or(0.0);
            assert!(rows <= bound && bound <= counts.largest(), "{rows} {bound}");
        }
        assert_eq!(counts.largest(), truth.values().copied().fold(0.0, f64::max));
        assert!(counts.of_other().unwrap_or(0.0) < counts.largest() / 10.0);
    });
}
