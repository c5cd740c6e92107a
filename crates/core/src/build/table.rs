//! Builds one table's synopsis, once its domains have their slots.

use super::categories::Categories;
use super::dictionary::{self, Compare, Dictionary, Room};
use super::histograms::HistogramCounter;
use super::importance::Importance;
use super::key_tally::KeyTally;
use super::pair_sketch::PairCollector;
use super::rarity::Rarity;
use super::sampler::Sampler;
use super::{Detail, Draw, Field, Layout, Options, Pass, SampleSize, Source, TableSpec, lookups, need, weights};
use crate::format::{Blob, Writer};
use crate::synopsis::{Body, Cell, Column, Method, NULL_CODE, TableDescription};

pub struct Job<'a> {
    pub table: usize,
    pub spec: &'a TableSpec,
    /// For each key, its position among the members of its domain.
    pub positions: &'a [usize],
    pub options: &'a Options,
}

/// What the sampling pass gathers.
struct Scan {
    /// Of the whole table.
    rows: f64,
    scanned_share: f64,
    /// Whether the sample is smaller than usual, since no key is skewed.
    is_thinned: bool,
    tallies: Vec<KeyTally>,
    pairs: Vec<PairCollector>,
    rarity: Rarity,
    /// Its slots are those of the keys, then the buckets of `rarity`.
    sampler: Sampler,
    categories: Vec<Categories>,
}

/// The dictionaries of the columns that are kept, each with its position in the spec.
type Dictionaries<'a> = Vec<(usize, Dictionary<'a>)>;

impl Job<'_> {
    /// Returns the synopsis, and the columns that were left out as too wide.
    pub fn run(&self, source: &dyn Source, layouts: &mut [Layout]) -> (Blob, Vec<usize>) {
        let mut scan = self.scan(source, layouts);
        for ((tally, key), &member) in scan.tallies.iter().zip(&self.spec.keys).zip(self.positions) {
            layouts[key.domain].note_keys(member, tally.keys());
        }
        let layouts: Vec<&Layout> = self.spec.keys.iter().map(|key| &layouts[key.domain]).collect();
        let weights = scan.sampler.finish(scan.scanned_share as f32);
        let dictionaries = self.dictionaries(source, &scan, &weights);

        let mut arrays = Writer::default();
        let (columns, body) = match self.options.method {
            Method::Default => self.store_sample(&scan, &dictionaries, weights, &mut arrays),
            Method::Paper => self.store_histograms(source, &scan, &layouts, &dictionaries, &mut arrays),
        };
        let too_wide =
            (0..self.spec.columns.len()).filter(|&i| dictionaries.iter().all(|(kept, _)| *kept != i)).collect();
        let misfit = |key: usize| layouts[key].misfit(self.positions[key], &scan.tallies[key].rows());
        let misfits: Vec<f32> = (0..layouts.len()).map(misfit).collect();
        let keys = scan.tallies.iter().zip(&layouts).zip(&self.spec.keys);
        let description = TableDescription {
            rows: scan.rows,
            block_rows: 0.0,
            keys: keys.map(|((tally, layout), key)| tally.finish(layout, key.domain, &mut arrays)).collect(),
            columns,
            body,
            pair_sketches: scan.pairs.into_iter().map(|pairs| pairs.finish(&mut arrays)).collect(),
            origin: source.origin(self.table, &misfits),
        };
        (Blob::seal(&description, arrays), too_wide)
    }

    fn scan(&self, source: &dyn Source, layouts: &mut [Layout]) -> Scan {
        let Self { spec, options, .. } = self;
        let keys: Vec<_> =
            spec.keys.iter().zip(self.positions).map(|(key, &member)| (&layouts[key.domain], member)).collect();
        let mut importance = Importance::new(self.table, &keys);
        let extent = source.extent(self.table);
        let threshold = (options.method == Method::Paper).then_some(options.categorical_threshold);
        let rarity = Rarity::new(if options.method == Method::Default { &spec.columns } else { &[] });
        let cells: Vec<usize> = keys.iter().map(|(layout, _)| layout.slots()).chain(rarity.buckets()).collect();
        let size = source.sample_size(self.table).unwrap_or(SampleSize::exactly(options.sample_rows));
        let affordable = Sampler::rows_within(options.memory_bytes / 8 * 3, cells.len(), spec.columns.len());
        let own_layouts: Vec<&Layout> = keys.iter().map(|&(layout, _)| layout).collect();
        let sample_rows = need::sample_rows(size, &own_layouts, options, affordable);
        let mut scan = Scan {
            rarity,
            is_thinned: sample_rows < size.usual,
            rows: 0.0,
            scanned_share: extent.share,
            tallies: keys.iter().map(|&(layout, member)| KeyTally::new(layout, member)).collect(),
            pairs: PairCollector::for_keys(if extent.is_sampled() { &[] } else { &spec.keys }),
            sampler: Sampler::new(sample_rows, &cells, spec.columns.len(), options.memory_bytes / 4),
            categories: spec.columns.iter().map(|column| Categories::new(column.detail, threshold)).collect(),
        };
        let uses_indexes = extent.is_sampled() && options.method == Method::Default;
        let look_up = |layouts: &[Layout], key: usize, most: usize| {
            lookups::count(source, [self.table, key], &layouts[spec.keys[key].domain], self.positions[key], most)
        };
        let unique: Vec<usize> = (0..keys.len()).filter(|&key| uses_indexes && spec.keys[key].is_unique).collect();
        let mut looked_up = vec![Vec::new(); keys.len()];
        // Each unique key with the slots whose rows are yet to come.
        let mut awaited = Vec::new();
        for &key in &unique {
            looked_up[key] = look_up(layouts, key, sample_rows / 2 / unique.len());
            let mut slots = vec![false; cells[key]];
            looked_up[key].iter().for_each(|&(slot, _)| slots[slot] = true);
            awaited.push((key, slots));
        }

        let categorical: Vec<usize> =
            (0..spec.columns.len()).filter(|&i| scan.categories[i].is_categorical()).collect();
        let (mut slots, mut rows) = (vec![0; cells.len()], [0.0; 2]);
        source.scan(self.table, Pass::Sample, &mut |row| {
            let mut draw = row.draw();
            if !awaited.is_empty() || draw == Draw::Fetched {
                let mut is_awaited = false;
                for (key, slots) in &mut awaited {
                    let layout = &layouts[spec.keys[*key].domain];
                    let index = row.keys()[*key].and_then(|key| layout.dominant.binary_search(&key).ok());
                    is_awaited |= index.is_some_and(|index| std::mem::take(&mut slots[index + 1]));
                }
                match is_awaited {
                    true => draw = Draw::Fetched,
                    false if draw == Draw::Fetched => return,
                    false => {}
                }
            }
            let is_fetched = draw == Draw::Fetched;
            rows[usize::from(is_fetched)] += 1.0;
            for (i, (tally, key)) in scan.tallies.iter_mut().zip(&spec.keys).enumerate() {
                let layout = &mut layouts[key.domain];
                let slot = tally.add(layout, row.keys()[i], draw);
                slots[i] = slot as u16;
                if let Some(label @ None) = layout.labels.get_mut(slot.wrapping_sub(1)) {
                    *label = Some(row.label(i));
                }
            }
            scan.pairs.iter_mut().for_each(|pairs| pairs.add(row.keys()));
            for &column in &categorical {
                if scan.categories[column].is_categorical() {
                    scan.categories[column].add(row.field(column), if is_fetched { extent.share } else { 1.0 });
                }
            }
            let rarity = scan.rarity.of_row(row, &mut slots[spec.keys.len()..]);
            let (importance, draw) = importance.of_row(&slots, rarity);
            if is_fetched {
                scan.rarity.note_fetched(&slots[spec.keys.len()..]);
                scan.sampler.keep(row, &slots, importance);
            } else {
                scan.sampler.offer(row, &slots, importance, draw);
            }
        });
        scan.rows = rows[0] / extent.share + rows[1];
        for (key, tally) in scan.tallies.iter_mut().enumerate() {
            if uses_indexes && !spec.keys[key].is_unique {
                looked_up[key] = look_up(layouts, key, usize::MAX);
            }
            tally.settle(&layouts[spec.keys[key].domain], &looked_up[key]);
        }
        scan
    }

    fn dictionaries<'s>(&self, source: &dyn Source, scan: &'s Scan, weights: &[f32]) -> Dictionaries<'s> {
        let pulls = pulls(weights, &scan.sampler.importance);
        let (mut dictionaries, bytes) = (Vec::new(), source.dictionary_bytes(self.table));
        let room = if scan.is_thinned { Room::for_sample(bytes, weights.len()) } else { Room::new(bytes) };
        source.with_table(self.table, &mut || {
            for (column, spec) in self.spec.columns.iter().enumerate() {
                source.check_cancel();
                let categories = scan.categories.get(column).filter(|categories| categories.is_categorical());
                let (extra, detail) =
                    categories.map_or((Vec::new(), spec.detail), |all| (all.values(), Detail::Categorical));
                let compare = |a: Cell<'_>, b: Cell<'_>| source.compare(self.table, column, a, b);
                let compare = spec.host_ordered.then_some(&compare as Compare<'_>);
                let dictionary = Dictionary::new(&scan.sampler.values[column], &extra, &pulls, detail, room, compare);
                dictionaries.extend(dictionary.map(|dictionary| (column, dictionary)));
            }
        });
        dictionaries
    }

    fn store_sample(
        &self,
        scan: &Scan,
        dictionaries: &Dictionaries<'_>,
        mut weights: Vec<f32>,
        arrays: &mut Writer,
    ) -> (Vec<Column>, Body) {
        let rows: Vec<Vec<f32>> = scan.tallies.iter().map(KeyTally::rows).collect();
        let keys: Vec<(&[u16], &[f32])> =
            scan.sampler.slots.iter().zip(&rows).map(|(slots, rows)| (&slots[..], &rows[..])).collect();
        let is_counted = |&i: &usize| scan.scanned_share == 1.0 || !self.spec.keys[i].is_unique;
        let expected = scan.sampler.expected_rows();
        let frequencies: Vec<_> = scan.rarity.frequencies(scan.scanned_share as f32).collect();
        let categories = (keys.len()..).zip(&frequencies).filter_map(|(i, rows)| Some((i, rows.as_deref()?)));
        // The last margin is fitted best, and joins depend most on the keys.
        let margins = categories.chain((0..keys.len()).filter(is_counted).map(|i| (i, keys[i].1)));
        let margin =
            |(i, rows): (usize, _)| weights::Margin { slots: &scan.sampler.slots[i], rows, expected: &expected[i] };
        weights::rake(&mut weights, &margins.map(margin).collect::<Vec<_>>());
        let store = |(column, dictionary): &(usize, Dictionary<'_>)| {
            let by_bucket = || {
                let position = scan.rarity.position(*column)?;
                let buckets = &scan.sampler.slots[keys.len() + position];
                dictionary.rows_by_bucket(buckets, frequencies[position].as_deref()?)
            };
            let counted = match &scan.categories[*column] {
                _ if dictionary.runs.count() > 0 => None,
                categories if categories.is_categorical() => Some(categories.rows(&dictionary.values)),
                _ => by_bucket(),
            };
            let is_counted = counted.is_some();
            let rows = counted.unwrap_or_else(|| dictionary.rows_by_weight(&weights));
            (dictionary.store(*column, &rows, is_counted, arrays), dictionary::store_codes(&dictionary.codes, arrays))
        };
        let (columns, codes) = dictionaries.iter().map(store).unzip();
        (columns, Body::Sample(weights::store(&weights, &keys, codes, arrays)))
    }

    fn store_histograms(
        &self,
        source: &dyn Source,
        scan: &Scan,
        layouts: &[&Layout],
        dictionaries: &Dictionaries<'_>,
        arrays: &mut Writer,
    ) -> (Vec<Column>, Body) {
        let axes: Vec<_> =
            dictionaries.iter().map(|(i, dictionary)| (dictionary, scan.categories[*i].is_categorical())).collect();
        let mut counter = HistogramCounter::new(layouts, &axes);
        let mut codes = vec![NULL_CODE; dictionaries.len()];
        source.scan(self.table, Pass::Histograms, &mut |row| {
            for (code, (column, dictionary)) in codes.iter_mut().zip(dictionaries) {
                let compare = |a: Cell<'_>, b: Cell<'_>| source.compare(self.table, *column, a, b);
                *code = match row.field(*column) {
                    Field::Null => NULL_CODE,
                    Field::TooWide => dictionary.values.len().div_ceil(2),
                    Field::Value(cell) => {
                        dictionary.code_of(cell, self.spec.columns[*column].host_ordered.then_some(&compare))
                    }
                };
            }
            counter.add(row.keys(), &codes);
        });
        let columns = dictionaries
            .iter()
            .zip(&counter.code_rows)
            .map(|((i, dictionary), rows)| dictionary.store(*i, rows, true, arrays));
        (columns.collect(), Body::Histograms(counter.store(scan.scanned_share, arrays)))
    }
}

/// How strongly each sampled row asks for a precise value: its share of the sample, plus its share
/// of the table, plus its share of the joins.
fn pulls(weights: &[f32], importance: &[f32]) -> Vec<f32> {
    let in_joins: Vec<f32> =
        weights.iter().zip(importance).map(|(weight, importance)| weight * importance * importance).collect();
    let (table, joins): (f32, f32) = (weights.iter().sum(), in_joins.iter().sum());
    weights
        .iter()
        .zip(&in_joins)
        .map(|(weight, in_joins)| 1.0 / weights.len() as f32 + weight / table + in_joins / joins)
        .collect()
}
