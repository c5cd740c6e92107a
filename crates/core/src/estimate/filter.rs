//! A condition on one table, in terms of its synopsis. Only rows for which it is true pass, so
//! the host must push negations down to the leaves.

use crate::bits::Bits;
use crate::synopsis::Table;
use serde::{Deserialize, Serialize};
use std::ops::Range;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Filter {
    /// The column has one of these codes.
    Codes {
        column: usize,
        codes: Bits,
    },
    /// The key is in one of these slots.
    Slots {
        key: usize,
        slots: Bits,
    },
    /// Two keys of one domain are equal.
    SameSlot(usize, usize),
    /// For each code of `left`, the codes of `right` that pass with it.
    Pairs {
        left: usize,
        right: usize,
        passing: Vec<Range<u32>>,
    },
    /// These sampled rows pass.
    Rows(Bits),
    /// This share of the inner filter's rows passes, whatever their keys.
    Share(f64, Box<Filter>),
    All(Vec<Filter>),
    Any(Vec<Filter>),
}

impl Filter {
    pub const EVERYTHING: Self = Self::All(Vec::new());

    /// A condition of which only the selectivity is known.
    pub fn opaque(share: f64) -> Self {
        Self::Share(share, Box::new(Self::EVERYTHING))
    }

    /// The rows of some dominant keys, in their exact number. `None` if the table has none.
    pub fn for_slots(table: Table<'_>, key: usize, slots: Bits) -> Option<Self> {
        let share = slots.iter().map(|slot| f64::from(table.counts(key)[slot])).sum::<f64>() / table.rows;
        let sampled = table.sample().map_or(share, |sample| {
            let ticks = table.arrays.get(sample.keys[key].ticks);
            slots.iter().map(|slot| f64::from(ticks[slot])).sum::<f64>() / f64::from(sample.total_ticks)
        });
        let filter = || {
            if sampled > 0.0 {
                Self::Share(share / sampled, Box::new(Self::Slots { key, slots }))
            } else {
                Self::opaque(share)
            }
        };
        (share > 0.0).then(filter)
    }

    /// Adds the conditions that must all hold to `conditions`, and returns the product of the
    /// shares among them.
    pub(super) fn flatten<'f>(&'f self, conditions: &mut Vec<&'f Filter>) -> f64 {
        match self {
            Self::Share(share, inner) => share * inner.flatten(conditions),
            Self::All(filters) => filters.iter().map(|filter| filter.flatten(conditions)).product(),
            Self::Codes { codes, .. } if codes.count() == codes.universe() => 1.0,
            _ => {
                conditions.push(self);
                1.0
            }
        }
    }
}
