//! Carries what was measured of some joins over to the larger joins that contain them.

/// A bit for each relation.
type Set = u128;

struct Correction {
    set: Set,
    reach: Set,
    factor: f64,
}

/// By falling size, and then by falling effect.
#[derive(Default)]
pub struct Corrections(Vec<Correction>);

impl Corrections {
    /// `factor` is the set's measured rows over those estimated without any measurement. `reach` is
    /// the set, and any relations that its clause stands for too.
    pub fn add(&mut self, set: Set, reach: Set, factor: f64) {
        if factor.is_finite() && factor > 0.0 && self.0.iter().all(|known| known.set != set) {
            let rank = |set: Set, factor: f64| (set.count_ones(), factor.ln().abs());
            let position = self.0.partition_point(|known| rank(known.set, known.factor) >= rank(set, factor));
            self.0.insert(position, Correction { set, reach, factor });
        }
    }

    /// The product over measured sets that form a tree, so that no correlation counts twice. It
    /// depends on the set alone, and not on the order of its joins.
    pub fn of(&self, set: Set) -> f64 {
        let (mut trees, mut product) = (Vec::<Set>::new(), 1.0);
        for known in self.0.iter().filter(|known| known.set & !set == 0) {
            if trees.iter().all(|tree| (tree & known.set).count_ones() <= 1) {
                let reach = known.reach & set;
                let joined = trees.iter().filter(|&tree| tree & reach != 0).fold(reach, |all, tree| all | tree);
                trees.retain(|tree| tree & reach == 0);
                trees.push(joined);
                product *= known.factor;
            }
        }
        product
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
