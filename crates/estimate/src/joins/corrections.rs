//! Carries what was measured of some joins over to the larger joins that contain them.

use crate::Belief;
use crate::query::Set;

struct Correction {
    set: Set,
    reach: Set,
    factor: Belief,
}

/// By falling size, and then by falling effect.
#[derive(Default)]
pub struct Corrections(Vec<Correction>);

impl Corrections {
    /// `factor` is the set's measured rows over those estimated without any measurement. `reach` is
    /// the set, and any relations that its clause stands for too.
    pub fn add(&mut self, set: Set, reach: Set, factor: Belief) {
        if factor.best.is_finite() && factor.best > 0.0 && self.0.iter().all(|known| known.set != set) {
            let rank = |set: Set, factor: Belief| (set.count_ones(), factor.best.ln().abs());
            let position = self.0.partition_point(|known| rank(known.set, known.factor) >= rank(set, factor));
            self.0.insert(position, Correction { set, reach, factor });
        }
    }

    /// The product over measured sets that form a tree, so that no correlation counts twice.
    pub fn of(&self, set: Set) -> Belief {
        let (mut trees, mut product) = (Vec::<Set>::new(), Belief::ONE);
        for known in self.0.iter().filter(|known| known.set & !set == 0) {
            if trees.iter().all(|tree| (tree & known.set).count_ones() <= 1) {
                let reach = known.reach & set;
                let joined = trees.iter().filter(|&tree| tree & reach != 0).fold(reach, |all, tree| all | tree);
                trees.retain(|tree| tree & reach == 0);
                trees.push(joined);
                product = product * known.factor;
            }
        }
        product
    }
}

#[cfg(test)]
#[path = "../../../core/tests/support/seeded.rs"]
mod seeded;

#[cfg(test)]
mod tests {
    use super::seeded::{for_seeds, is_close, magnitude};
    use super::*;
    use fastrand::Rng;

    const RELATIONS: u32 = 7;
    const EVERYTHING: Set = (1 << RELATIONS) - 1;

    /// Different sets of two to four relations, with a factor each.
    fn measurements(random: &mut Rng) -> Vec<(Set, f64)> {
        let mut sets: Vec<Set> = (0..=EVERYTHING).filter(|set| (2..=4).contains(&set.count_ones())).collect();
        random.shuffle(&mut sets);
        sets.truncate(random.usize(1..12));
        sets.into_iter().map(|set| (set, magnitude(random, 1e-3, 1e3))).collect()
    }

    fn corrections(measurements: &[(Set, f64)]) -> Corrections {
        let mut corrections = Corrections::default();
        measurements.iter().for_each(|&(set, factor)| corrections.add(set, set, Belief::exactly(factor)));
        corrections
    }

    #[test]
    fn a_measured_set_gets_its_own_factor_and_an_untouched_one_none() {
        for_seeds(200, |random| {
            let measured = measurements(random);
            let all = corrections(&measured);
            measured.iter().for_each(|&(set, factor)| assert!(is_close(all.of(set).best, factor)));
            let is_untouched = |set: &Set| measured.iter().all(|(known, _)| known & !set != 0);
            (0..=EVERYTHING).filter(is_untouched).for_each(|set| assert_eq!(all.of(set), Belief::ONE));
        });
    }

    #[test]
    fn the_order_of_measuring_does_not_matter() {
        for_seeds(200, |random| {
            let mut measured = measurements(random);
            let expected = corrections(&measured).of(EVERYTHING).best;
            random.shuffle(&mut measured);
            assert!(is_close(corrections(&measured).of(EVERYTHING).best, expected));
        });
    }

    #[test]
    fn the_pairs_of_a_tree_multiply_and_one_that_closes_a_cycle_does_not() {
        for_seeds(200, |random| {
            let edge = |relation: u32| (1 << relation | 1 << random.u32(..relation), magnitude(random, 2.0, 100.0));
            let mut measured: Vec<(Set, f64)> = (1..RELATIONS).map(edge).collect();
            let product: f64 = measured.iter().map(|&(_, factor)| factor).product();
            measured.extend((1..RELATIONS).map(|relation| (1 << relation | 1, 1.5)));
            assert!(is_close(corrections(&measured).of(EVERYTHING).best, product));
        });
    }

    #[test]
    fn one_clause_is_corrected_once_for_all_the_relations_that_it_reaches() {
        let mut all = Corrections::default();
        all.add(0b011, 0b111, Belief::exactly(50.0));
        all.add(0b101, 0b111, Belief::exactly(40.0));
        assert_eq!([0b011, 0b101, 0b111].map(|set| all.of(set).best), [50.0, 40.0, 50.0]);
    }

    #[test]
    fn a_factor_that_is_no_positive_number_is_ignored() {
        for factor in [0.0, -1.0, f64::NAN, f64::INFINITY] {
            assert_eq!(corrections(&[(0b11, factor)]).of(0b11), Belief::ONE);
        }
    }
}
