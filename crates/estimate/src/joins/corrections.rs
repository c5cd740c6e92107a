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
