//! How the rows of any relation fall over the values of one column: a top-k histogram that is made while planning.

use super::groups::{among_some, occupied};
use super::{Belief, kernels};
use crate::key::Key;
use crate::synopsis::{Domain, NULL_SLOT};
use bumpalo::Bump;
use std::ops::RangeInclusive;

#[derive(Clone)]
pub struct Distribution<'a> {
    pub domain: Domain<'a>,
    pub rows: f64,
    /// Each of these has an element for each slot.
    pub(super) shares: Vec<f32>,
    /// The keys that are present.
    pub(super) keys: Vec<f32>,
    /// 1 where the share is only that of an average key.
    pub(super) guessed: Vec<f32>,
}

impl<'a> Distribution<'a> {
    /// Of `rows` that fall over the slots as `amounts` do, by chance among the `held` keys of each.
    pub fn new(domain: Domain<'a>, amounts: &[f32], held: &[f32], rows: f64) -> Self {
        let mut all = Self::of_all_keys(domain, amounts, held, rows);
        for (keys, share) in all.keys.iter_mut().zip(&all.shares).filter(|(keys, _)| **keys > 1.0) {
            *keys = occupied(f64::from(*keys), f64::from(*share) * rows) as f32;
        }
        all
    }

    /// Like [`Self::new`], for rows that have every one of the `held` keys.
    pub fn of_all_keys(domain: Domain<'a>, amounts: &[f32], held: &[f32], rows: f64) -> Self {
        let unit = (1.0 / kernels::sum(amounts).max(1e-30)) as f32;
        let shares: Vec<f32> = amounts.iter().map(|amount| amount * unit).collect();
        let most = rows.min(1e30) as f32;
        let keys = shares.iter().zip(held).map(|(share, held)| held.max(1.0).min(share * most)).collect();
        Self { domain, rows, guessed: vec![0.0; shares.len()], shares, keys }
    }

    /// Of some values, each with its rows, and a `background` of so many rows and keys.
    pub fn of_values(arena: &'a Bump, values: &[(Option<Key>, f64)], background: [f64; 2]) -> Self {
        let domain = Domain::of_keys(arena, values.iter().filter_map(|&(key, _)| key).collect(), background[1]);
        let mut amounts = vec![0.0; domain.slots()];
        amounts[domain.dominant_slots().end] = background[0] as f32;
        for &(key, rows) in values {
            amounts[key.map_or(NULL_SLOT, |key| domain.slot_for(key))] += rows as f32;
        }
        Self::of_all_keys(domain, &amounts, domain.distinct(), kernels::sum(&amounts))
    }

    /// The slots on which all can be joined or added: a stored domain if one has that, or else all their dominant keys.
    pub fn common_domain(arena: &'a Bump, all: &[&Self]) -> Domain<'a> {
        let domains = all.iter().map(|one| one.domain);
        let users = |domain: &Domain| domains.clone().filter(|other| other.is(*domain)).count();
        let usable = domains.clone().filter(|domain| domain.is_stored() || users(domain) == all.len());
        usable.rev().max_by_key(users).unwrap_or_else(|| {
            let background = domains.clone().map(Domain::background_keys).fold(0.0, f64::max);
            Domain::of_keys(arena, domains.clone().flat_map(Domain::dominant_keys).copied().collect(), background)
        })
    }

    /// The same rows on other slots. As in the paper, a key that only one side has as dominant gets the
    /// average of the other's background. Rows that no slot has a key for count as NULL, which joins nothing.
    pub fn onto(&self, domain: Domain<'a>) -> Self {
        if self.domain.is(domain) {
            return self.clone();
        }
        let none = vec![0.0; domain.slots()];
        let mut moved = Self { domain, rows: self.rows, shares: none.clone(), keys: none.clone(), guessed: none };
        // Shares and keys: of the dominant keys that the other domain lacks, and of the background.
        let (mut stray, mut background) = ([0.0; 2], [0.0; 2]);
        let mut open = domain.distinct().to_vec();
        for (slot, to) in self.domain.slots_in(domain).into_iter().enumerate().skip(1) {
            let (share, keys) = (self.shares[slot], self.keys[slot]);
            if domain.dominant_slots().contains(&to) {
                (moved.shares[to], moved.keys[to], moved.guessed[to], open[to]) =
                    (share, keys, self.guessed[slot], 0.0);
            } else {
                let sums = if self.domain.dominant_slots().contains(&slot) { &mut stray } else { &mut background };
                *sums = [sums[0] + share, sums[1] + keys];
            }
        }
        open[NULL_SLOT] = 0.0;
        let each_background = 1.0 / kernels::sum(&open).max(self.domain.background_keys()).max(1.0) as f32;
        let each_stray = 1.0 / (domain.background_keys() as f32).max(stray[1]).max(1.0);
        for (slot, &keys) in open.iter().enumerate().filter(|(_, keys)| **keys > 0.0) {
            let each_stray = if domain.dominant_slots().contains(&slot) { 0.0 } else { each_stray };
            [moved.shares[slot], moved.keys[slot]] =
                [0, 1].map(|i| keys * (background[i] * each_background + stray[i] * each_stray));
            moved.guessed[slot] = f32::from(moved.shares[slot] > 0.0);
        }
        moved.shares[NULL_SLOT] = (1.0 - kernels::sum(&moved.shares) as f32).max(self.shares[NULL_SLOT]);
        moved
    }

    /// With the rows of another on the same slots, which mostly has the same keys.
    pub fn united(mut self, other: &Self) -> Self {
        self.rows += other.rows;
        let weight = (other.rows / self.rows.max(f64::MIN_POSITIVE)) as f32;
        for slot in 0..self.shares.len() {
            self.shares[slot] += weight * (other.shares[slot] - self.shares[slot]);
            self.keys[slot] = self.keys[slot].max(other.keys[slot]);
            self.guessed[slot] = self.guessed[slot].max(other.guessed[slot]);
        }
        self
    }

    /// Says that no slot's share is known.
    pub fn as_guess(mut self) -> Self {
        self.guessed.fill(1.0);
        self
    }

    pub fn is_guess(&self) -> bool {
        self.guessed.iter().all(|&guessed| guessed > 0.0)
    }

    /// The distinct values.
    pub fn count(&self) -> f64 {
        kernels::sum(&self.keys)
    }

    pub fn share_of(&self, slot: usize) -> f64 {
        self.shares[slot].into()
    }

    /// The chance that a key of the slot is present.
    pub fn presence(&self, slot: usize) -> f64 {
        f64::from(self.keys[slot] / self.domain.distinct()[slot].max(1.0)).min(1.0)
    }

    /// The share of rows that passes, if those of each slot do by some chance.
    pub fn share(&self, chance: impl Fn(usize) -> f64) -> Belief {
        let (mut sure, mut best, mut possible) = (0.0, 0.0, 0.0);
        for (slot, &share) in self.shares.iter().enumerate().filter(|(_, share)| **share > 0.0) {
            let (share, chance) = (f64::from(share), chance(slot));
            // A chance that is neither 0 nor 1 is an average, and the slot's keys may differ from it.
            let odds = if self.guessed[slot] > 0.0 { 1.0 } else { 1.0 - chance };
            sure += share * chance * (1.0 - odds / 2.0);
            best += share * chance;
            possible += share * chance * (1.0 + odds);
        }
        Belief::between(sure, best, possible.min(1.0))
    }

    /// The rows that pass, as for [`Self::share`].
    pub fn filtered(self, chance: impl Fn(usize) -> f64) -> Self {
        self.with(|slot, keys, rows| (keys * chance(slot), rows * chance(slot)))
    }

    /// The rows of the keys that have so many.
    pub fn having(self, sizes: &RangeInclusive<f64>) -> Self {
        self.with(|_, keys, rows| {
            let mean = rows / keys;
            let at_least =
                |size| if keys <= 1.0 { f64::from(mean.round() >= size) } else { share_at_least(mean, size) };
            let keys = keys * (at_least(*sizes.start()) - at_least(*sizes.end() + 1.0)).max(0.0);
            (keys, keys * mean.min(*sizes.end()).max(*sizes.start()))
        })
    }

    /// What is left when the rows are merged into so many groups, none of which has two keys.
    pub fn grouped(self, groups: f64) -> Self {
        let least = self.count();
        let kept = if self.rows > least { ((groups - least) / (self.rows - least)).clamp(0.0, 1.0) } else { 1.0 };
        self.with(|_, keys, rows| (keys, keys + kept * (rows - keys)))
    }

    /// At least so many rows. Those that are added join nothing.
    pub fn padded(mut self, rows: f64) -> Self {
        let kept = (self.rows / rows).min(1.0) as f32;
        kernels::scale(&mut self.shares, kept);
        self.shares[NULL_SLOT] += 1.0 - kept;
        Self { rows: self.rows.max(rows), ..self }
    }

    /// So many of its rows, drawn by chance.
    pub fn thinned(mut self, rows: f64) -> Self {
        if rows < 0.9 * self.rows {
            let kept = rows / self.rows;
            self = self.with(|_, keys, all| (among_some(keys, all, all * kept).min(all * kept), all));
        }
        Self { rows, ..self }
    }

    /// `change` makes a slot's new keys and rows from those that it has.
    fn with(mut self, change: impl Fn(usize, f64, f64) -> (f64, f64)) -> Self {
        for (slot, (keys, share)) in self.keys.iter_mut().zip(&mut self.shares).enumerate() {
            if *keys > 0.0 {
                let (left, rows) = change(slot, f64::from(*keys), f64::from(*share) * self.rows);
                (*keys, *share) = (left as f32, (rows / self.rows) as f32);
            }
        }
        let kept = kernels::sum(&self.shares);
        kernels::scale(&mut self.shares, (1.0 / kept.max(1e-30)) as f32);
        Self { rows: self.rows * kept, ..self }
    }
}

/// The share of a slot's groups that have at least `size` rows. Keys share a slot because they have
/// about as many rows, so the sizes lie the closer to their mean the larger that is.
fn share_at_least(mean: f64, size: f64) -> f64 {
    /// Even large groups of one slot differ by about a quarter.
    const MOST_STEEPNESS: f64 = 8.0;
    let (extra, needed) = (mean - 1.0, size - 1.0);
    if needed <= 0.0 {
        1.0
    } else if extra < 1.0 {
        (extra.max(0.0) / mean).powf(needed)
    } else {
        1.0 / (1.0 + ((needed - 0.5) / extra).powf((2.0 * extra.sqrt()).min(MOST_STEEPNESS)))
    }
}
