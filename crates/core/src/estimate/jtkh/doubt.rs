//! How far JTKH's product may be off, given the rows of each relation.

use super::Jtkh;
use crate::bits::ones;
use crate::estimate::graph::Forest;
use crate::estimate::vector::{Buffer, Vector};
use crate::estimate::{Belief, JoinKey, RelationSet, kernels};
use std::rc::Rc;

// Each of these is a standard deviation of the logarithm of a join's rows, for a join that lies wholly where it applies.

/// The keys of a background slot have similar counts, but not the same.
const IN_BACKGROUND: f64 = 0.05;
/// Without a foreign key, a few rows may refer to none.
const DANGLING: f64 = 0.01;
/// A value that only one side knows may be in the other not at all, but not much more often than the average.
const ON_GUESSED_KEYS: [f64; 2] = [2.0, 0.7];
/// Rows that the build did not see may all have one hot key, or none that it knows.
const ON_NEW_ROWS: f64 = 2.0;
/// Two filters may leave the same keys of a slot, or different ones. This is for each unit of the logarithm of their share.
const BETWEEN_FILTERS: f64 = 0.25;
/// A table's sample shows only roughly which of its keys go together, and the less so the fewer of its rows pass.
const ACROSS_BRIDGE: f64 = 0.04;

/// How much chance has to do with a filtered relation's rows in each slot.
pub(super) struct Luck {
    /// The variance of each slot's rows, over their square.
    by_slot: Buffer,
    /// The same for the rows of all slots, which the relation's own estimate allows for.
    in_all: f64,
    /// For each background slot, the odds against a key of it having a row.
    absent: Vec<f32>,
}

impl<'a> Jtkh<'a> {
    /// A factor of 1 for the inner joins within `set`.
    pub fn doubt(&mut self, set: RelationSet) -> Belief {
        let forest = self.graph.forest(set);
        let cycles: Belief = forest.cut.iter().map(|&cut| self.share_closing_cycle(&forest, cut).doubt()).product();
        let joined = forest.kept.iter().enumerate().filter(|(_, members)| members.count_ones() > 1);
        let is_bridge =
            |relation: &usize| joined.clone().filter(|(_, members)| *members & 1 << relation != 0).count() > 1;
        let across = |relation: usize| ACROSS_BRIDGE * (1.0 - self.relations[relation].share().map_or(0.0, f64::ln));
        let bridges: f64 = ones(set).filter(is_bridge).map(|relation| across(relation).powi(2)).sum();
        let classes: Belief = joined.map(|(class, &members)| self.doubt_of_class(class, members)).product();
        cycles * classes * Belief::of_variances(bridges, bridges)
    }

    /// Like [`Self::doubt`], for an inner join of two keys that each have a class.
    pub fn doubt_of_pair(&mut self, keys: [JoinKey; 2]) -> Belief {
        let members = keys.map(|key| (key.relation, self.graph.class_of(key).expect("the key has a class")));
        let (forest, class) = (Forest::default(), members[0].1);
        let [outer, inner] = members.map(|(relation, class)| self.walk(&forest).base_rows(relation, class));
        let mut joined = Buffer::dirty(outer.len());
        kernels::per_key(&mut joined, &inner, &self.classes[class].keys, Some(&outer));
        joined[0] = 0.0;
        self.doubt_of(&Vector::computed(joined, 1.0), &members)
    }

    fn doubt_of_class(&mut self, class: usize, members: RelationSet) -> Belief {
        if let Some(&known) = self.doubts.get(&(class, members)) {
            return known;
        }
        let mut star = Forest::default();
        star.kept = (0..self.classes.len()).map(|other| if other == class { members } else { 0 }).collect();
        let joined = self.walk(&star).rows_by_slot(class);
        let doubt = self.doubt_of(&joined, &ones(members).map(|relation| (relation, class)).collect::<Vec<_>>());
        *self.doubts.entry((class, members)).or_insert(doubt)
    }

    /// `joined` has the rows by slot of the join of some relations, each by its class.
    fn doubt_of(&mut self, joined: &Vector<'_>, members: &[(usize, usize)]) -> Belief {
        let total = kernels::sum(joined).max(1e-30);
        let lucks: Vec<Rc<Luck>> = members.iter().filter_map(|&(relation, class)| self.luck(relation, class)).collect();
        let class = &self.classes[members[0].1];
        let start = class.domain.dominant_slots().end;
        let in_background = f64::from(joined[start..].iter().sum::<f32>()) / total;

        // A hot key that a relation has only by a small chance, or keys that several must have by chance.
        let of_member =
            |luck: &Rc<Luck>| (kernels::dot_squares(&luck.by_slot, joined) / (total * total) - luck.in_all).max(0.0);
        let by_chance = lucks.iter().map(of_member).sum::<f64>()
            + coincidence(&lucks, &joined[start..], &class.keys[start..]) / (total * total);

        let top_k = |&(relation, class): &(usize, usize)| self.top_k_in(relation, class);
        // Any row has its one match in a whole table that it refers to.
        let is_referenced = |member: &&(usize, usize)| {
            top_k(member).is_unique && self.relations[member.0].share().is_none_or(|share| share == 1.0)
        };
        let has_other_filter_or_skew = members.len() - members.iter().filter(is_referenced).count() > 1;
        let is_guessed = |member: &&(usize, usize)| !top_k(member).guessed.is_empty();
        let guessed = members
            .iter()
            .filter(is_guessed)
            .map(|member| kernels::dot(top_k(member).guessed, joined) / total)
            .fold(0.0, f64::max);
        let new = members.iter().map(|&(relation, _)| self.relations[relation].new_share).fold(0.0, f64::max);
        let mut shares: Vec<f64> =
            members.iter().filter_map(|&(relation, _)| self.relations[relation].share()).collect();
        shares.sort_by(f64::total_cmp);
        let deviations = [
            if has_other_filter_or_skew {
                IN_BACKGROUND * in_background + ON_NEW_ROWS * new * new
            } else {
                DANGLING * in_background
            },
            BETWEEN_FILTERS
                * in_background
                * shares.get(1).filter(|_| class.fixed_by.is_none()).map_or(0.0, |share| -share.ln()),
        ];
        let by_model: f64 = deviations.iter().map(|deviation| deviation * deviation).sum();
        let [below, above] = ON_GUESSED_KEYS.map(|deviation| by_model + (deviation * guessed).powi(2));
        // A sum of rare events is far more likely to be near 0 than far above its mean.
        Belief::of_variances(below + by_chance.min(100.0), above + by_chance.ln_1p())
    }

    /// `None` for a whole table.
    fn luck(&mut self, relation: usize, class: usize) -> Option<Rc<Luck>> {
        self.relations[relation].share()?;
        if let Some(known) = self.lucks.get(&(relation, class)) {
            return Some(known.clone());
        }
        let (rows, top_k) = (self.walk(&Forest::default()).base_rows(relation, class), self.top_k_in(relation, class));
        let is_sampled = self.relations[relation].sample().is_some_and(|sample| sample.is_filtered());
        let mut by_slot = Buffer::dirty(rows.len());
        kernels::luck(&mut by_slot, &rows, rows.scale as f32, top_k.counts, is_sampled.then_some(top_k.sampled));
        let in_all = kernels::dot_squares(&by_slot, &rows) / kernels::sum(&rows).max(1e-30).powi(2);
        let start = self.classes[class].domain.dominant_slots().end;
        let absent =
            |(rows_here, keys): (&f32, &f32)| (keys / (rows_here * rows.scale as f32).max(1e-6) - 1.0).max(0.0);
        let absent = rows[start..].iter().zip(&self.classes[class].keys[start..]).map(absent).collect();
        Some(self.lucks.entry((relation, class)).or_insert(Rc::new(Luck { by_slot, in_all, absent })).clone())
    }
}

/// The variance of the background's rows that is due to which of a slot's keys each filter leaves.
fn coincidence(lucks: &[Rc<Luck>], joined: &[f32], keys: &[f32]) -> f64 {
    if lucks.len() < 2 {
        return 0.0;
    }
    // The odds against a key being in all relations so far, and the part of them that involves two or more.
    let (mut odds, mut shared) = (lucks[0].absent.clone(), vec![0.0f32; joined.len()]);
    for luck in &lucks[1..] {
        for ((odds, shared), absent) in odds.iter_mut().zip(&mut shared).zip(&luck.absent) {
            *shared = (*shared + *odds * absent).min(1e20);
            *odds = (*odds + absent + *odds * absent).min(1e20);
        }
    }
    joined
        .iter()
        .zip(shared)
        .zip(keys)
        .map(|((rows, shared), keys)| rows * rows * shared / keys.max(1.0))
        .sum::<f32>()
        .into()
}
