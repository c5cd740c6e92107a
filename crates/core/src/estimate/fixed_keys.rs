//! A constant for a part of a composite key, such as one tenant of many.
//!
//! Every member of the class is filtered by it. Within a slot of several keys they all keep the
//! same keys, which is neither independent nor left to each member's sample.

use super::vector::{Buffer, Vector};
use super::{Filter, Selection, kernels};
use crate::synopsis::{Domain, Table};

/// What the kept keys suggest counts as much as this many sampled rows.
const PRIOR_ROWS: f32 = 2.0;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FixedBy {
    /// The kept keys are known from a table that may lack some.
    Partial,
    /// They are known from this relation, which the others refer to.
    Referenced(usize),
}

/// The keys of each slot that pass the filter, going by one member's rows.
pub fn kept_keys(table: Table<'_>, key: usize, domain: Domain<'_>, filter: &Filter) -> Buffer {
    let passing = Selection::new(table, filter, 1.0).by_slot(key, domain, true);
    let (counts, keys) = (table.counts(key), domain.distinct());
    let share = |slot: usize| if counts[slot] > 0.0 { passing.amount(slot) as f32 / counts[slot] } else { 1.0 };
    Buffer::from_fn(keys.len(), |slot| keys[slot] * share(slot))
}

/// Moves a referring table's rows to the kept keys, where its own sample is too thin to tell.
pub fn on_kept_keys<'a>(
    rows: &Vector<'a>,
    selection: &Selection<'_>,
    key: usize,
    domain: Domain<'_>,
    kept: &[f32],
) -> Vector<'a> {
    let (counts, keys, referenced) = (selection.keys[key].counts, domain.distinct(), |slot: usize| kept[slot].min(1.0));
    let is_mixed = |slot: usize| kept[slot] < keys[slot];
    let mixed = |amount: &dyn Fn(usize) -> f32| {
        Buffer::from_fn(rows.len(), |slot| if is_mixed(slot) { amount(slot) } else { 0.0 })
    };
    let total = kernels::sum(&mixed(&|slot| rows[slot]));
    let to_total = |mut amounts: Buffer| {
        let sum = kernels::sum(&amounts);
        kernels::scale(&mut amounts, if sum > 0.0 { (total / sum) as f32 } else { 0.0 });
        amounts
    };
    let suggested = to_total(mixed(&|slot| counts[slot] * kept[slot] / keys[slot]));
    let sampled_share = selection.sample().map_or(0.0, |sample| sample.weight().recip() as f32);
    let blended = to_total(mixed(&|slot| {
        let evidence = suggested[slot] * rows.scale as f32 * sampled_share;
        let doubt = (1.0 - sampled_share).sqrt() * PRIOR_ROWS / (PRIOR_ROWS + evidence);
        referenced(slot) * (doubt * suggested[slot] + (1.0 - doubt) * rows[slot])
    }));
    Vector::computed(
        Buffer::from_fn(rows.len(), |slot| if is_mixed(slot) { blended[slot] } else { rows[slot] }),
        rows.scale,
    )
}
