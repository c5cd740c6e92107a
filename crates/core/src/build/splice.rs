//! Joins the synopsis of a table's changed partitions with what an earlier one says of the others.
//!
//! Both count against the same layouts. The earlier sample tells which of each slot's rows lay in
//! the partitions that are kept.

use super::dictionary::{self, Compare, Dictionary, Room};
use super::sampler::SampledValues;
use super::{Earlier, Field, Layout, Source, TableSpec, weights};
use crate::bits::Bits;
use crate::format::{Blob, Writer};
use crate::key;
use crate::synopsis::{Body, Cell, Codes, Column, KeyColumn, PairSketch, Sample, Table, TableDescription};
use std::collections::BTreeMap;

/// One of the two synopses, and what is kept of it.
struct SplicedSynopsis<'a> {
    table: Table<'a>,
    sample: &'a Sample,
    part_column: usize,
    /// For each code of the column that tells the partition, its new value if it is kept.
    parts: Vec<Option<i64>>,
    /// The rows that each sampled row stands for.
    weights: Vec<f32>,
    /// The share of all rows that is kept.
    share: f64,
}

impl<'a> SplicedSynopsis<'a> {
    fn new(table: Table<'a>, part_source: usize, renumber: impl Fn(i64) -> Option<i64>) -> Self {
        let sample = table.sample().expect("both have the default method");
        let part_column = position(table, part_source).expect("both tell their partitions apart");
        let column = &table.columns[part_column];
        let part = |code| if let Cell::Word(part) = column.value(table.arrays, code)? { renumber(part) } else { None };
        let parts: Vec<_> = (0..column.codes()).map(part).collect();
        let share = column.share(table.arrays, &Bits::from_fn(parts.len(), |code| parts[code].is_some()));
        let rows_per_tick = (table.rows / f64::from(sample.total_ticks.max(1))) as f32;
        let weights = table.arrays.get(sample.weights).iter().map(|&ticks| f32::from(ticks) * rows_per_tick).collect();
        Self { table, sample, part_column, parts, weights, share }
    }

    fn part_of(&self, row: usize) -> Option<i64> {
        self.parts[self.sample.codes[self.part_column].of_row(self.table.arrays, row)]
    }

    /// The kept part of `rows`, which holds all rows by cell.
    fn kept(&self, rows: impl Iterator<Item = f64>, cell_of: impl Fn(usize) -> usize) -> Vec<f64> {
        let mut rows: Vec<f64> = rows.collect();
        let mut sampled = vec![[0.0; 2]; rows.len()];
        for (row, &weight) in self.weights.iter().enumerate() {
            sampled[cell_of(row)][usize::from(self.part_of(row).is_some())] += f64::from(weight);
        }
        for (rows, [gone, kept]) in rows.iter_mut().zip(sampled) {
            *rows *= if gone + kept > 0.0 { kept / (gone + kept) } else { self.share };
        }
        let factor = self.share * self.table.rows / rows.iter().sum::<f64>().max(f64::MIN_POSITIVE);
        rows.iter().map(|rows| rows * factor).collect()
    }

    fn rows_by_slot(&self, key: usize) -> Vec<f64> {
        let slots = self.table.arrays.get(self.sample.keys[key].slots);
        self.kept(self.table.counts(key).iter().map(|&rows| rows.into()), |row| slots[row].into())
    }

    /// The value and the kept rows of each code.
    fn entries(&self, column: usize) -> Vec<(Option<Cell<'a>>, f64)> {
        let (stored, arrays) = (&self.table.columns[column], self.table.arrays);
        let rows = (0..stored.codes()).map(|code| stored.share_of_range(arrays, code..code + 1) * self.table.rows);
        if column == self.part_column {
            let entry =
                |(part, rows): (&Option<i64>, f64)| part.map_or((None, 0.0), |part| (Some(Cell::Word(part)), rows));
            return self.parts.iter().zip(rows).map(entry).collect();
        }
        let rows = self.kept(rows, |row| self.sample.codes[column].of_row(arrays, row));
        (0..).zip(rows).map(|(code, rows)| (stored.value(arrays, code).filter(|_| rows > 0.0), rows)).collect()
    }
}

fn position(table: Table<'_>, source: usize) -> Option<usize> {
    table.columns.iter().position(|column| usize::from(column.source) == source)
}

pub struct Splice<'a> {
    sides: [SplicedSynopsis<'a>; 2],
    /// The side and the row of each sampled row that is kept, in the table's order.
    rows: Vec<(usize, usize)>,
}

impl<'a> Splice<'a> {
    pub fn new(earlier: Earlier<'a>, fresh: Table<'a>) -> Self {
        let renumber = |part: i64| earlier.parts.get(part as usize).copied()?.map(|part| part as i64);
        let sides = [
            SplicedSynopsis::new(earlier.table, earlier.part_column, renumber),
            SplicedSynopsis::new(fresh, earlier.part_column, Some),
        ];
        let mut rows: Vec<_> =
            (0..2).flat_map(|side| (0..sides[side].weights.len()).map(move |row| (side, row))).collect();
        rows.retain(|&(side, row)| sides[side].part_of(row).is_some());
        rows.sort_by_key(|&(side, row)| sides[side].part_of(row));
        Self { sides, rows }
    }

    /// Adds to the layouts the keys that the table's unique columns have gained.
    pub fn seal(&self, table: usize, spec: &TableSpec, layouts: &mut [Layout], source: &dyn Source) -> Blob {
        let (mut arrays, [old, fresh]) = (Writer::default(), &self.sides);
        let key = |(key, spec): (usize, &super::KeySpec)| self.key(key, &mut layouts[spec.domain], &mut arrays);
        let (keys, counts): (Vec<KeyColumn>, Vec<Vec<f32>>) = spec.keys.iter().enumerate().map(key).unzip();
        let (mut columns, mut codes) = (Vec::new(), Vec::new());
        source.with_table(table, &mut || {
            for (column, column_spec) in spec.columns.iter().enumerate() {
                let compare = |a: Cell<'_>, b: Cell<'_>| source.compare(table, column, a, b);
                let compare = column_spec.host_ordered.then_some(&compare as Compare<'_>);
                if let Some((column, own_codes)) =
                    self.column(column, column_spec.detail, source.dictionary_bytes(table), compare, &mut arrays)
                {
                    columns.push(column);
                    codes.push(own_codes);
                }
            }
        });
        let slots_of = |key: usize| {
            let slots = self.sides.each_ref().map(|side| side.table.arrays.get(side.sample.keys[key].slots));
            self.rows.iter().map(|&(side, row)| slots[side][row]).collect()
        };
        let slots: Vec<Vec<u16>> = (0..keys.len()).map(slots_of).collect();
        let sampled: Vec<(&[u16], &[f32])> =
            slots.iter().zip(&counts).map(|(slots, rows)| (&slots[..], &rows[..])).collect();
        let weights: Vec<f32> = self.rows.iter().map(|&(side, row)| self.sides[side].weights[row]).collect();
        let description = TableDescription {
            rows: old.share * old.table.rows + fresh.table.rows,
            block_rows: 0.0,
            keys,
            columns,
            body: Body::Sample(weights::store(&weights, &sampled, codes, &mut arrays)),
            pair_sketches: fresh
                .table
                .pair_sketches
                .iter()
                .filter_map(|sketch| self.sketch(sketch, &mut arrays))
                .collect(),
            origin: fresh.table.origin.clone(),
        };
        Blob::seal(&description, arrays)
    }

    /// Also returns the rows by slot.
    fn key(&self, key: usize, layout: &mut Layout, arrays: &mut Writer) -> (KeyColumn, Vec<f32>) {
        let [old, fresh] = self.sides.each_ref().map(|side| side.table);
        let (kept, is_unique) = (self.sides[0].rows_by_slot(key), fresh.keys[key].is_unique);
        let rows: Vec<f32> = kept.iter().zip(fresh.counts(key)).map(|(&kept, fresh)| kept as f32 + fresh).collect();
        let keys = |slot: usize| {
            let (old, fresh) = (old.distinct(key)[slot].min(kept[slot] as f32), fresh.distinct(key)[slot]);
            // The two sets of keys overlap by chance.
            (old + fresh - old * fresh / layout.distinct[slot].max(old).max(fresh).max(1.0)).min(rows[slot])
        };
        let distinct: Vec<f32> = if is_unique { rows.clone() } else { (0..rows.len()).map(keys).collect() };
        for (keys, &in_table) in layout.distinct.iter_mut().zip(&distinct).skip(layout.first_bin_slot) {
            *keys = keys.max(in_table);
        }
        let (share, key_columns) = (self.sides[0].share as f32, [&old.keys[key], &fresh.keys[key]]);
        let by_bin = |spans: [_; 2], join: fn(f32, f32) -> f32| -> Vec<f32> {
            let bins = old.arrays.get::<f32>(spans[0]).iter().zip(fresh.arrays.get::<f32>(spans[1]));
            bins.map(|(old, &fresh)| join(old * share, fresh)).collect()
        };
        let sum: fn(f32, f32) -> f32 = |a, b| a + b;
        let column = KeyColumn {
            counts: arrays.push(&rows),
            distinct: arrays.push(&distinct),
            background_rows: arrays.push(&by_bin(key_columns.map(|key| key.background_rows), sum)),
            background_keys: arrays
                .push(&by_bin(key_columns.map(|key| key.background_keys), if is_unique { sum } else { f32::max })),
            ..key_columns[1].clone()
        };
        (column, rows)
    }

    /// The dictionary is made from the entries of both, as if each were one sampled row.
    fn column(
        &self,
        source: usize,
        detail: super::Detail,
        most_bytes: usize,
        compare: Option<Compare<'_>>,
        arrays: &mut Writer,
    ) -> Option<(Column, Codes)> {
        let positions = [position(self.sides[0].table, source)?, position(self.sides[1].table, source)?];
        let columns = [0, 1].map(|side| &self.sides[side].table.columns[positions[side]]);
        let entries = [0, 1].map(|side| self.sides[side].entries(positions[side])).concat();
        let entry_of = |&(side, row): &(usize, usize)| {
            let SplicedSynopsis { sample, table, .. } = self.sides[side];
            side * columns[0].codes() + sample.codes[positions[side]].of_row(table.arrays, row)
        };
        let total: f64 = entries.iter().map(|(_, rows)| rows).sum();
        let mut pulls: Vec<f32> = entries.iter().map(|(_, rows)| (rows / total.max(1.0)) as f32).collect();
        self.rows.iter().for_each(|row| pulls[entry_of(row)] += 1.0 / self.rows.len() as f32);
        let mut values = SampledValues::default();
        entries.iter().for_each(|(cell, _)| values.push(cell.map_or(Field::Null, Field::Value), 1.0));

        let mut dictionary = Dictionary::new(&values, &[], &pulls, detail, Room::new(most_bytes), compare)?;
        let runs = [0, 1].map(|side| columns[side].runs(self.sides[side].table.arrays));
        let were_runs = runs.iter().flat_map(|runs| (0..runs.universe()).map(|code| runs.contains(code)));
        let mut rows = vec![0.0; dictionary.values.len() + 1];
        for ((&code, (cell, own_rows)), was_run) in dictionary.codes.iter().zip(&entries).zip(were_runs) {
            rows[usize::from(code)] += own_rows;
            if was_run && cell.is_some() {
                dictionary.runs.insert(code.into());
            }
        }
        let is_exact =
            positions[0] == self.sides[0].part_column || self.sides[0].parts.iter().skip(1).all(Option::is_some);
        let codes: Vec<u16> = self.rows.iter().map(|row| dictionary.codes[entry_of(row)]).collect();
        let is_counted = is_exact && columns.iter().all(|column| column.is_counted);
        Some((dictionary.store(source, &rows, is_counted, arrays), dictionary::store_codes(&codes, arrays)))
    }

    fn sketch(&self, fresh: &PairSketch, arrays: &mut Writer) -> Option<PairSketch> {
        let old = self.sides[0].table.pair_sketches.iter().find(|old| old.keys == fresh.keys)?;
        let (limit, mut rows) = (old.limit.min(fresh.limit), BTreeMap::new());
        for (side, sketch) in self.sides.iter().zip([old, fresh]) {
            for &[hash, pair_rows] in side.table.arrays.get(sketch.pairs).iter().filter(|pair| pair[0] <= limit) {
                // Rounding by lot keeps the due share of the pairs that occur once.
                let lot = (key::mix(u64::from(hash) ^ side.table.rows.to_bits()) >> 40) as f64 / f64::from(1 << 24);
                *rows.entry(hash).or_insert(0) += (f64::from(pair_rows) * side.share + lot) as u32;
            }
        }
        let mut pairs: Vec<[u32; 2]> = rows.into_iter().filter(|&(_, rows)| rows > 0).map(Into::into).collect();
        let limit = pairs.get(super::pair_sketch::PAIRS).map_or(limit, |first_dropped| first_dropped[0] - 1);
        pairs.truncate(super::pair_sketch::PAIRS);
        Some(PairSketch { keys: fresh.keys, limit, pairs: arrays.push(&pairs) })
    }
}
