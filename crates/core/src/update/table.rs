//! Rewrites a table's synopsis around the new counts of its keys.

use super::slots::KeyView;
use super::{Changes, Tracked, histograms, sample};
use crate::format::{Arrays, Blob, Writer};
use crate::key;
use crate::synopsis::{Body, Column, KeyColumn, PairSketch, TableDescription, Values};
use std::collections::BTreeMap;

/// A sketch grows to this many pairs before its limit is lowered.
const MOST_PAIRS: usize = 1024;

pub fn update(tracked: &Tracked<'_>, keys: &[KeyView<'_>], is_relaid: bool, origin: Vec<u8>) -> Blob {
    let (table, changes) = (tracked.table, tracked.changes);
    let mut arrays = Writer::default();
    let (body, code_rows) = match &table.description.body {
        Body::Sample(built) => {
            let (sample, code_rows) = sample::update(table, built, changes, keys, is_relaid, &mut arrays);
            (Body::Sample(sample), if changes.is_empty() { Vec::new() } else { code_rows })
        }
        Body::Histograms(built) => {
            (Body::Histograms(histograms::update(table, built, changes, keys, &mut arrays)), Vec::new())
        }
    };
    let columns = table.columns.iter().enumerate();
    let columns = columns.map(|(i, built)| column(built, table.arrays, code_rows.get(i), &mut arrays)).collect();
    let key = |(built, key): (&KeyColumn, &KeyView<'_>)| KeyColumn {
        counts: arrays.push(&key.counts.rows),
        distinct: arrays.push(&key.counts.distinct),
        background_rows: arrays.push(&key.counts.background_rows),
        background_keys: arrays.push(&key.counts.background_keys),
        ..built.clone()
    };
    let description = TableDescription {
        rows: changes.rows_after(table.rows),
        block_rows: table.block_rows,
        keys: table.keys.iter().zip(keys).map(key).collect(),
        columns,
        body,
        pair_sketches: table
            .pair_sketches
            .iter()
            .map(|built| sketch(built, table.arrays, changes, &mut arrays))
            .collect(),
        origin,
    };
    Blob::seal(&description, arrays)
}

/// The same dictionary, with shares by `code_rows` if there are any.
fn column(built: &Column, from: Arrays<'_>, code_rows: Option<&Vec<f64>>, arrays: &mut Writer) -> Column {
    let values = match built.values {
        Values::Words(words) => Values::Words(arrays.push(from.get(words))),
        Values::Bytes(strings) => {
            Values::Bytes(arrays.push_strings((0..strings.len()).filter_map(|index| from.try_string(strings, index))))
        }
    };
    let mut shares = from.get(built.cumulative_share).to_vec();
    if let Some(rows) = code_rows {
        let (total, mut so_far) = (rows.iter().sum::<f64>().max(f64::MIN_POSITIVE), 0.0);
        for (share, rows) in shares.iter_mut().zip(rows) {
            so_far += rows;
            *share = (so_far / total) as f32;
        }
    }
    Column {
        source: built.source,
        values,
        cumulative_share: arrays.push(&shares),
        is_counted: built.is_counted && code_rows.is_none(),
        runs: arrays.push(from.get(built.runs)),
    }
}

fn sketch(built: &PairSketch, from: Arrays<'_>, changes: &Changes, arrays: &mut Writer) -> PairSketch {
    let kept = from.get(built.pairs).iter().map(|&[hash, rows]| (hash, f64::from(rows) * changes.kept_share));
    let mut rows: BTreeMap<u32, f64> = kept.collect();
    for row in changes.rows() {
        let [Some(first), Some(second)] = built.keys.map(|key| row.key(key.into())) else { continue };
        let hash = (key::combine(first, second) >> 32) as u32;
        if hash <= built.limit {
            *rows.entry(hash).or_default() += f64::from(row.weight());
        }
    }
    let mut pairs: Vec<[u32; 2]> = rows.into_iter().map(|(hash, rows)| [hash, rows.round() as u32]).collect();
    pairs.retain(|&[_, rows]| rows > 0);
    let limit = pairs.get(MOST_PAIRS).map_or(built.limit, |first_dropped| first_dropped[0] - 1);
    pairs.truncate(MOST_PAIRS);
    PairSketch { limit, pairs: arrays.push(&pairs), ..built.clone() }
}
