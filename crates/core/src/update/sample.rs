//! Updates the default method's sample, so that chains through a table see its new keys.
//!
//! Only the keys of a new row are known. It borrows its other values from an old sampled row that
//! matters about as much to the joins.

use super::slots::KeyView;
use super::{ChangedRow, Changes, sampling};
use crate::build::shares;
use crate::build::weights::{self, Margin};
use crate::format::Writer;
use crate::key;
use crate::synopsis::{Codes, Column, MAX_SAMPLE_ROWS, NULL_CODE, NULL_SLOT, Sample, Table};

/// Where keys got new slots, even few inserted rows get this many places in the sample.
const LEAST_NEW_ROWS: usize = 256;
const MOST_NEW_ROWS: usize = 1 << 15;
const MOST_IMPORTANCE: f32 = 1e9;

/// Rows of the table, by column.
struct Rows {
    weights: Vec<f32>,
    /// For each key, the slot of each row.
    slots: Vec<Vec<u16>>,
    importance: Vec<f32>,
}

impl Rows {
    fn new(weights: Vec<f32>, slots: Vec<Vec<u16>>, leverage: &[Vec<f32>]) -> Self {
        let of_row = |row: usize| {
            // A product, because a join through two keys multiplies their fan-outs.
            let factors =
                slots.iter().zip(leverage).map(|(slots, of_slot)| (1.0 + of_slot[usize::from(slots[row])]).sqrt());
            factors.product::<f32>().min(MOST_IMPORTANCE)
        };
        Self { importance: (0..weights.len()).map(of_row).collect(), weights, slots }
    }

    /// At most `wanted` of the rows that `is_live`, each with its position and its new weight.
    fn pick(&self, wanted: usize, is_live: impl Fn(usize) -> bool) -> Vec<(usize, f32)> {
        let live: Vec<usize> = (0..self.weights.len()).filter(|&row| is_live(row)).collect();
        let sizes: Vec<f32> = live.iter().map(|&row| self.weights[row] * self.importance[row]).collect();
        let picked = sampling::pick(&sizes, wanted, sizes.len() as u64).into_iter();
        picked.map(|(i, factor)| (live[i], self.weights[live[i]] * factor)).collect()
    }
}

/// Also returns, for each column, the rows of each code.
pub fn update(
    table: Table<'_>,
    built: &Sample,
    changes: &Changes,
    keys: &[KeyView<'_>],
    is_relaid: bool,
    arrays: &mut Writer,
) -> (Sample, Vec<Vec<f64>>) {
    let leverage: Vec<Vec<f32>> = keys.iter().map(leverage).collect();
    let (old, new) = (old_rows(table, built, keys, &leverage), new_rows(changes, keys, &leverage));
    let has_rows = |rows: &Rows, row: usize| {
        keys.iter().zip(&rows.slots).all(|(key, slots)| key.counts.rows[usize::from(slots[row])] > 0.0)
    };
    // New rows are sampled about as densely as the old ones were.
    let density = (built.rows() as f64 + 1.0) / (table.rows + 1.0);
    let least = if is_relaid { LEAST_NEW_ROWS } else { 1 };
    let wanted = ((changes.inserted * density * 2.0) as usize).clamp(least, MOST_NEW_ROWS);
    let added = new.pick(wanted, |row| has_rows(&new, row));
    // A sample that the build made larger keeps its size.
    let most = built.rows().clamp(2 * MOST_NEW_ROWS, MAX_SAMPLE_ROWS);
    let kept = old.pick(most - added.len(), |row| changes.kept_share > 0.0 && has_rows(&old, row));

    let old_share = (changes.rows_after(table.rows) - added.iter().map(|row| f64::from(row.1)).sum::<f64>())
        / kept.iter().map(|row| f64::from(row.1)).sum::<f64>().max(1.0);
    let weights = kept.iter().map(|row| row.1 * old_share as f32).chain(added.iter().map(|row| row.1));
    let mut weights: Vec<f32> = weights.map(|weight| weight.max(1.0)).collect();
    let slots_of = |(old, new): (&Vec<u16>, &Vec<u16>)| {
        kept.iter().map(|row| old[row.0]).chain(added.iter().map(|row| new[row.0])).collect()
    };
    let slots: Vec<Vec<u16>> = old.slots.iter().zip(&new.slots).map(slots_of).collect();
    let fitted: Vec<(&[u16], &[f32])> =
        slots.iter().zip(keys).map(|(slots, key)| (&slots[..], &key.counts.rows[..])).collect();
    let sizes = kept.iter().map(|row| old.importance[row.0]).chain(added.iter().map(|row| new.importance[row.0]));
    let size: f64 = sizes.zip(&weights).map(|(importance, weight)| f64::from(importance * weight)).sum();
    let chance = |leverage: f32| ((1.0 + leverage).sqrt() * (weights.len() as f64 / size) as f32).min(1.0);
    let expected: Vec<Vec<f32>> = (keys.iter().zip(&leverage))
        .map(|(key, leverage)| {
            key.counts.rows.iter().zip(leverage).map(|(rows, &of_slot)| rows * chance(of_slot)).collect()
        })
        .collect();
    let margins = fitted.iter().zip(&expected).map(|(&(slots, rows), expected)| Margin { slots, rows, expected });
    weights::rake(&mut weights, &margins.collect::<Vec<_>>());

    let sources: Vec<Option<usize>> = kept.iter().map(|row| Some(row.0)).chain(donors(&old, &new, &added)).collect();
    let column = |(&codes, column): (&Codes, &Column)| {
        let code = |source: &Option<usize>| source.map_or(NULL_CODE, |row| codes.of_row(table.arrays, row));
        let mut rows = vec![0.0; column.codes()];
        sources.iter().zip(&weights).for_each(|(source, &weight)| rows[code(source)] += f64::from(weight));
        let all = sources.iter().map(code);
        let codes = match codes {
            Codes::Narrow(_) => Codes::Narrow(arrays.push(&all.map(|code| code as u8).collect::<Vec<_>>())),
            Codes::Wide(_) => Codes::Wide(arrays.push(&all.map(|code| code as u16).collect::<Vec<_>>())),
        };
        (codes, rows)
    };
    let (codes, code_rows) = built.codes.iter().zip(&table.columns).map(column).unzip();
    (weights::store(&weights, &fitted, codes, arrays), code_rows)
}

fn leverage(key: &KeyView<'_>) -> Vec<f32> {
    let mut rows = key.counts.rows.clone();
    let null_rows = std::mem::take(&mut rows[NULL_SLOT]);
    // Where most keys are NULL, the few rows that can join carry the whole join.
    let boost = 1.0 + null_rows / super::slots::sum(&rows).max(1.0) as f32;
    let mut leverage = shares::leverage(&rows, &key.slots.partners);
    leverage.iter_mut().for_each(|leverage| *leverage = (*leverage + 0.25) * boost);
    leverage[NULL_SLOT] = 0.0;
    leverage
}

/// The sampled rows of the build. Of each slot's rows, the due share leaves with its keys.
fn old_rows(table: Table<'_>, built: &Sample, keys: &[KeyView<'_>], leverage: &[Vec<f32>]) -> Rows {
    let rows_per_tick = (table.rows / f64::from(built.total_ticks.max(1))) as f32;
    let weights = table.arrays.get(built.weights).iter().map(|&ticks| f32::from(ticks) * rows_per_tick);
    let slots = built.keys.iter().zip(keys).zip(0..).map(|((sampled, key), seed)| {
        let follow = |(&slot, row): (&u16, u64)| {
            let (keys, departed) = &key.slots.departures[usize::from(slot)];
            let drawn = (sampling::draw(seed, row) * keys) as usize;
            departed.get(drawn).or(key.slots.renumbered.get(usize::from(slot))).copied().unwrap_or(NULL_SLOT as u16)
        };
        table.arrays.get(sampled.slots).iter().zip(0..).map(follow).collect()
    });
    Rows::new(weights.collect(), slots.collect(), leverage)
}

fn new_rows(changes: &Changes, keys: &[KeyView<'_>], leverage: &[Vec<f32>]) -> Rows {
    // A row that stands for several is split, so that they do not all borrow the same values.
    let most_copies = (2 * MOST_NEW_ROWS / changes.rows().len().max(1)).max(1);
    let copies = |row: ChangedRow<'_>| (row.weight().ceil() as usize).min(most_copies);
    let inserted = changes.rows().flat_map(|row| std::iter::repeat_n(row, copies(row)));
    let slots = keys.iter().enumerate().map(|(index, key)| {
        let slot =
            |row: ChangedRow<'_>| row.key(index).map_or(NULL_SLOT as u16, |value| key.slots.changed[&value] as u16);
        inserted.clone().map(slot).collect()
    });
    Rows::new(inserted.clone().map(|row| row.weight() / copies(row) as f32).collect(), slots.collect(), leverage)
}

/// For each added row, the old row at the same quantile of importance. Every column thereby keeps
/// its distribution.
fn donors(old: &Rows, new: &Rows, added: &[(usize, f32)]) -> Vec<Option<usize>> {
    let order = |importance: f32, row: usize| (importance.to_bits(), key::mix(row as u64));
    let mut lenders: Vec<usize> = (0..old.weights.len()).collect();
    lenders.sort_by_cached_key(|&row| order(old.importance[row], row));
    let mut total = 0.0;
    let mut add = |&row: &usize| {
        total += f64::from(old.weights[row]);
        total
    };
    let ends: Vec<f64> = lenders.iter().map(&mut add).collect();

    let mut borrowers: Vec<usize> = (0..added.len()).collect();
    borrowers.sort_by_cached_key(|&i| order(new.importance[added[i].0], i));
    let unit = total / added.iter().map(|row| f64::from(row.1)).sum::<f64>();
    let (mut donors, mut so_far) = (vec![None; added.len()], 0.0);
    for i in borrowers {
        let weight = f64::from(added[i].1) * unit;
        let position = ends.partition_point(|&end| end < so_far + weight / 2.0);
        donors[i] = lenders.get(position).or(lenders.last()).copied();
        so_far += weight;
    }
    donors
}
