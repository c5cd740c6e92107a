//! Turns a column's sampled values into a dictionary of bounded size, and a code for each row.

use super::Detail;
use super::sampler::{Presence, SampledValues};
use crate::bits::Bits;
use crate::format::{ALIGNMENT, Writer};
use crate::key;
use crate::synopsis::{Cell, Codes, Column, NULL_CODE, Values};
use std::cmp::Ordering;

/// The most bytes of values that a column keeps, unless it was named as categorical.
pub const DICTIONARY_BYTES: usize = 32 << 10;
const CATEGORICAL_BYTES: usize = 1 << 20;
/// Codes take one byte up to the first number of entries. The second is the most.
const NARROW_ENTRIES: usize = 255;
const WIDE_ENTRIES: usize = 1023;
const ROWS_PER_RUN: usize = 16;
/// A column is left out when more than this share of its values are too wide.
const TOLERATED_TOO_WIDE: f64 = 0.2;

pub type Compare<'c> = &'c dyn Fn(Cell<'_>, Cell<'_>) -> Ordering;

/// What bounds a dictionary that is not categorical.
#[derive(Clone, Copy)]
pub struct Room {
    bytes: usize,
    /// Its entries, if it cannot hold every value exactly.
    runs: usize,
}

impl Room {
    pub fn new(bytes: usize) -> Self {
        Self { bytes, runs: WIDE_ENTRIES }
    }

    /// Runs that are finer than a small sample only take space.
    pub fn for_sample(bytes: usize, rows: usize) -> Self {
        Self { bytes, runs: (rows / ROWS_PER_RUN).clamp(NARROW_ENTRIES, WIDE_ENTRIES) }
    }
}

pub struct Dictionary<'a> {
    /// The value of each code from 1.
    pub values: Vec<Cell<'a>>,
    pub runs: Bits,
    /// The code of each sampled row.
    pub codes: Vec<u16>,
}

struct Distinct<'a> {
    cell: Cell<'a>,
    /// Where its rows lie in the sorted list of rows.
    rows: std::ops::Range<usize>,
    pull: f64,
}

impl<'a> Dictionary<'a> {
    /// Runs are cut to hold equal `pulls`, so a row with a strong pull keeps its exact value.
    /// `extra` values get an entry even if no sampled row has them.
    pub fn new(
        sampled: &'a SampledValues,
        extra: &[Cell<'a>],
        pulls: &[f32],
        detail: Detail,
        room: Room,
        compare: Option<Compare<'_>>,
    ) -> Option<Self> {
        let count = |wanted: Presence| sampled.presence.iter().filter(|&&presence| presence == wanted).count();
        if count(Presence::TooWide) as f64 > TOLERATED_TOO_WIDE * (pulls.len() - count(Presence::Null)) as f64 {
            return None;
        }
        let known = sorted_rows(sampled);
        let mut distinct = distinct_values(sampled, &known, pulls);
        let sampled_values = distinct.len();
        for &cell in extra {
            if distinct[..sampled_values].binary_search_by_key(&cell, |value| value.cell).is_err() {
                distinct.push(Distinct { cell, rows: 0..0, pull: 0.0 });
            }
        }
        distinct.sort_by_key(|value| value.cell);
        if let Some(compare) = compare {
            distinct.sort_by(|a, b| compare(a.cell, b.cell));
        }

        let runs = cut_into_runs(&distinct, detail, room);
        let mut codes = vec![NULL_CODE as u16; pulls.len()];
        for (code, run) in (1..=u16::MAX).zip(&runs) {
            run.iter().flat_map(|value| &known[value.rows.clone()]).for_each(|&row| codes[row as usize] = code);
        }
        // A row whose value was not kept borrows that of another row.
        for (row, presence) in sampled.presence.iter().enumerate() {
            if matches!(presence, Presence::Dropped | Presence::TooWide) && !known.is_empty() {
                codes[row] = codes[known[key::mix(row as u64) as usize % known.len()] as usize];
            }
        }
        // Where much was borrowed, no entry can be trusted to be one value, unless it repeats a lot.
        let borrowed = 2 * (count(Presence::Dropped) + count(Presence::TooWide)) > known.len();
        let is_run = |run: &[Distinct<'_>]| run.len() > 1 || borrowed && run[0].rows.len() < 3;
        Some(Self {
            values: runs.iter().map(|run| median(run)).collect(),
            runs: Bits::from_fn(runs.len() + 1, |code| code != NULL_CODE && is_run(runs[code - 1])),
            codes,
        })
    }

    /// The code for any value of the column, sampled or not.
    pub fn code_of(&self, cell: Cell<'_>, compare: Option<Compare<'_>>) -> usize {
        let order = |entry: &Cell<'_>| compare.map_or_else(|| entry.cmp(&cell), |compare| compare(*entry, cell));
        match self.values.binary_search_by(order) {
            Ok(index) => index + 1,
            Err(above) if self.runs.contains(above + 1) && !self.runs.contains(above) => above + 1,
            Err(below) => below.max(1).min(self.values.len()),
        }
    }

    /// The rows of each code, going by the weights of the sampled rows.
    pub fn rows_by_weight(&self, weights: &[f32]) -> Vec<f64> {
        let mut rows = vec![0.0; self.values.len() + 1];
        self.codes.iter().zip(weights).for_each(|(&code, &weight)| rows[usize::from(code)] += f64::from(weight));
        rows
    }

    /// The rows of each code, given the hash bucket of each sampled row and the rows of each bucket.
    /// `None` if two codes share a bucket.
    pub fn rows_by_bucket(&self, buckets: &[u16], bucket_rows: &[f32]) -> Option<Vec<f64>> {
        let (mut rows, mut owners) = (vec![0.0; self.values.len() + 1], vec![None; bucket_rows.len()]);
        for (&code, &bucket) in self.codes.iter().zip(buckets) {
            match owners[usize::from(bucket)].replace(code) {
                None => rows[usize::from(code)] += f64::from(bucket_rows[usize::from(bucket)]),
                Some(owner) if owner != code => return None,
                Some(_) => {}
            }
        }
        Some(rows)
    }

    /// `rows` holds the table's rows for each code.
    pub fn store(&self, source: usize, rows: &[f64], is_counted: bool, arrays: &mut Writer) -> Column {
        let total = rows.iter().sum::<f64>().max(f64::MIN_POSITIVE);
        let accumulate = |sum: &mut f64, rows: &f64| {
            *sum += rows;
            Some((*sum / total) as f32)
        };
        let words: Vec<i64> = self
            .values
            .iter()
            .filter_map(|cell| if let Cell::Word(word) = cell { Some(*word) } else { None })
            .collect();
        let strings =
            self.values.iter().filter_map(|cell| if let Cell::Bytes(bytes) = cell { Some(*bytes) } else { None });
        Column {
            source: source as u16,
            values: if words.is_empty() {
                Values::Bytes(arrays.push_strings(strings))
            } else {
                Values::Words(arrays.push(&words))
            },
            cumulative_share: arrays.push(&rows.iter().scan(0.0, accumulate).collect::<Vec<_>>()),
            is_counted,
            runs: arrays.push(self.runs.words()),
        }
    }
}

/// Stores the codes of the sampled rows as narrowly as they allow.
pub fn store_codes(codes: &[u16], arrays: &mut Writer) -> Codes {
    match codes.iter().map(|&code| u8::try_from(code)).collect::<Result<Vec<u8>, _>>() {
        Ok(narrow) => Codes::Narrow(arrays.push(&narrow)),
        Err(_) => Codes::Wide(arrays.push(codes)),
    }
}

/// The rows that have a value, in the order of their cells.
fn sorted_rows(sampled: &SampledValues) -> Vec<u32> {
    let rows = (0..sampled.presence.len()).filter_map(|row| Some((sampled.cell(row)?, row as u32)));
    if sampled.presence.contains(&Presence::Bytes) {
        let mut rows: Vec<_> = rows.collect();
        rows.sort_unstable_by_key(|&(cell, _)| cell);
        return rows.into_iter().map(|(_, row)| row).collect();
    }
    let mut rows: Vec<_> = rows.map(|(cell, row)| (if let Cell::Word(word) = cell { word } else { 0 }, row)).collect();
    rows.sort_unstable_by_key(|&(word, _)| word);
    rows.into_iter().map(|(_, row)| row).collect()
}

fn distinct_values<'a>(sampled: &'a SampledValues, sorted: &[u32], pulls: &[f32]) -> Vec<Distinct<'a>> {
    let mut distinct: Vec<Distinct<'a>> = Vec::new();
    for (i, &row) in sorted.iter().enumerate() {
        let Some(cell) = sampled.cell(row as usize) else { continue };
        let pull = f64::from(pulls[row as usize]);
        match distinct.last_mut() {
            Some(last) if last.cell == cell => (last.rows.end, last.pull) = (i + 1, last.pull + pull),
            _ => distinct.push(Distinct { cell, rows: i..i + 1, pull }),
        }
    }
    distinct
}

fn cut_into_runs<'d, 'a>(distinct: &'d [Distinct<'a>], detail: Detail, room: Room) -> Vec<&'d [Distinct<'a>]> {
    let (most_entries, most_bytes) = match detail {
        Detail::Coarse => (NARROW_ENTRIES, room.bytes),
        Detail::Normal if distinct.len() <= WIDE_ENTRIES => (WIDE_ENTRIES, room.bytes),
        Detail::Normal => (room.runs, room.bytes),
        Detail::Categorical => (usize::from(u16::MAX), CATEGORICAL_BYTES),
    };
    let most_entries = most_entries.min(most_bytes / ALIGNMENT);
    let width = |cell| if let Cell::Bytes(bytes) = cell { <[u8]>::len(bytes).next_multiple_of(ALIGNMENT) } else { 8 };
    let fits = |runs: &[&[Distinct<'a>]]| {
        runs.len() <= 1
            || runs.len() <= most_entries && runs.iter().map(|run| width(median(run))).sum::<usize>() <= most_bytes
    };
    let mut runs: Vec<_> = distinct.chunks(1).collect();
    let total: f64 = distinct.iter().map(|value| value.pull).sum();
    // Frequent values take less than their pull's worth of entries, so start well below the mean.
    let mut step = (total / most_entries as f64 / 8.0).max(f64::MIN_POSITIVE);
    while !fits(&runs) {
        runs.clear();
        let (mut start, mut pull) = (0, 0.0);
        for (i, value) in distinct.iter().enumerate() {
            pull += value.pull;
            if pull >= step || distinct.get(i + 1).is_none_or(|next| next.pull >= step) {
                runs.push(&distinct[start..=i]);
                (start, pull) = (i + 1, 0.0);
            }
        }
        step *= (runs.len() as f64 / most_entries as f64).max(1.1);
    }
    runs
}

fn median<'a>(run: &[Distinct<'a>]) -> Cell<'a> {
    let mut remaining = run.iter().map(|value| value.pull).sum::<f64>() / 2.0;
    let middle = run.iter().find(|value| {
        remaining -= value.pull;
        remaining <= 0.0
    });
    middle.unwrap_or(&run[0]).cell
}
