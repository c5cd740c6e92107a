//! The paper's filters: 2D histograms combined by conditional independence given the key, and
//! DJPCD's exclusion of dominant join paths.

use super::Filter;
use super::vector::{Buffer, Vector};
use crate::bits::Bits;
use crate::synopsis::{Domain, Histograms, KeyHistograms, NULL_CODE, NULL_SLOT, Table};
use std::ops::Range;

pub struct HistogramSelection<'a> {
    table: Table<'a>,
    histograms: &'a Histograms,
    filter: Filter,
    /// The share of the table's rows that passes.
    pub share: f64,
}

impl<'a> HistogramSelection<'a> {
    /// Conditions that need rows to be tested on are not for this method, and pass everything.
    pub fn new(table: Table<'a>, histograms: &'a Histograms, conditions: &[&Filter]) -> Self {
        let filter = Filter::All(conditions.iter().map(|&condition| condition.clone()).collect());
        let mut selection = Self { table, histograms, filter, share: 1.0 };
        if conditions.len() > 1 && !histograms.keys.is_empty() {
            let rows = table.arrays.get(histograms.keys[0].bin_rows);
            let passing =
                selection.pass_rates(&selection.filter, Some(0)).into_iter().zip(rows).map(|(rate, rows)| rate * rows);
            selection.share = passing.map(f64::from).sum::<f64>() / table.rows;
        } else {
            selection.share = selection.pass_rates(&selection.filter, None)[0].into();
        }
        selection
    }

    pub fn is_filtered(&self) -> bool {
        self.share < 1.0
    }

    pub fn by_slot(&self, key: usize, domain: Domain<'_>, djpcd: bool) -> Vector<'a> {
        let (counts, histograms) = (self.table.counts(key), &self.histograms.keys[key]);
        if matches!(&self.filter, Filter::All(conditions) if conditions.is_empty()) {
            return Vector::stored(counts, 1.0);
        }
        let mut conditions = Vec::new();
        self.filter.flatten(&mut conditions);
        // A condition on this very key picks slots, and needs no histogram.
        let on_key = |filter: &&Filter| matches!(filter, Filter::Slots { key: filtered, .. } if *filtered == key);
        let (picking, others): (Vec<&Filter>, Vec<&Filter>) = conditions.into_iter().partition(on_key);
        let rates = self.pass_rates(&Filter::All(others.into_iter().cloned().collect()), Some(key));
        let mut rows = times_bins(counts, domain, &rates);
        for filter in picking {
            if let Filter::Slots { slots, .. } = filter {
                slots.complement().ranges().into_iter().for_each(|others| rows[others].fill(0.0));
            }
        }
        if djpcd {
            let paths = self.table.arrays.get(histograms.paths);
            self.open_paths(&self.filter, histograms)
                .complement()
                .iter()
                .for_each(|path| rows[usize::from(paths[path])] = 0.0);
        }
        Vector::computed(rows, 1.0)
    }

    /// Chains two keys through their 2D histogram: multiplies `rows`, by the slots of `key`, with
    /// the mean of `input` over each bin's rows. `entering` are the rows by the slots of `from`.
    pub fn bridge(
        &self,
        [key, from]: [usize; 2],
        domains: [Domain<'_>; 2],
        rows: &Vector<'_>,
        entering: &Vector<'_>,
        input: &Vector<'_>,
    ) -> Vector<'a> {
        let distinct = self.table.distinct(from);
        let mean = |(dominant, background): (Range<usize>, usize)| {
            let slots = entering[dominant.clone()].iter().zip(&input[dominant.clone()]).zip(&distinct[dominant]);
            // A key outside the container, whose `distinct` is 0, is in the background's rows already.
            let add = |(joined, held), ((rows, input), distinct): ((&f32, &f32), &f32)| {
                (joined + rows * input, held + rows * distinct)
            };
            let (joined, held): (f32, f32) =
                slots.fold((entering[background] * input[background], entering[background]), add);
            if held > 0.0 { joined / held } else { 0.0 }
        };
        let by_bin: Vec<f32> = domains[1].bin_slots().map(mean).chain([input[NULL_SLOT]]).collect();
        let means = self.histograms.keys[key].by_key[from].means(self.table.arrays, &by_bin);
        Vector::computed(times_bins(rows, domains[0], &means), rows.scale * input.scale)
    }

    /// The share of each bin of the key that passes; without a key, of the whole table.
    fn pass_rates(&self, filter: &Filter, key: Option<usize>) -> Vec<f32> {
        let bins = key.map_or(1, |key| self.histograms.keys[key].bin_rows.len());
        let combine = |filters: &[Filter], start: f32, step: fn(f32, f32) -> f32| {
            let add = |so_far: Vec<f32>, filter| {
                so_far.iter().zip(self.pass_rates(filter, key)).map(|(&a, b)| step(a, b)).collect()
            };
            filters.iter().fold(vec![start; bins], add)
        };
        match (filter, key) {
            (Filter::All(filters), _) => combine(filters, 1.0, |a, b| a * b),
            (Filter::Any(filters), _) => combine(filters, 0.0, |a, b| a + b - a * b),
            (Filter::Share(share, inner), _) => {
                self.pass_rates(inner, key).iter().map(|rate| (rate * *share as f32).min(1.0)).collect()
            }
            (Filter::Codes { column, codes }, None) => {
                vec![self.table.columns[*column].share(self.table.arrays, codes) as f32]
            }
            (Filter::Codes { column, codes }, Some(key)) => {
                self.histograms.keys[key].by_column[*column].means(self.table.arrays, &self.cell_rates(*column, codes))
            }
            (Filter::Slots { key, slots }, _) => {
                let rows: f32 = slots.iter().map(|slot| self.table.counts(*key)[slot]).sum();
                vec![rows / self.table.rows as f32; bins]
            }
            (Filter::SameSlot(..) | Filter::Pairs { .. } | Filter::Rows(_), _) => vec![1.0; bins],
        }
    }

    /// The share of each cell of the column's axis that passes, by the 1D histogram.
    fn cell_rates(&self, column: usize, codes: &Bits) -> Vec<f32> {
        let (arrays, ranges) = (self.table.arrays, codes.ranges());
        let starts = arrays.get(self.histograms.cell_starts[column]);
        let column = &self.table.columns[column];
        let rate = |cell: usize| {
            let (start, end) =
                (usize::from(starts[cell]), starts.get(cell + 1).map_or(column.codes(), |&end| end.into()));
            let overlaps = ranges.iter().filter(|range| range.start < end && start < range.end);
            let passing: f64 =
                overlaps.map(|range| column.share_of_range(arrays, range.start.max(start)..range.end.min(end))).sum();
            (passing / column.share_of_range(arrays, start..end).max(f64::MIN_POSITIVE)) as f32
        };
        (0..starts.len()).map(rate).collect()
    }

    /// The paths for which some value in the range that their rows span can pass.
    fn open_paths(&self, filter: &Filter, key: &KeyHistograms) -> Bits {
        let paths = key.paths.len();
        let combine = |filters: &[Filter], mut open: Bits, step: fn(&mut Bits, &Bits)| {
            filters.iter().for_each(|filter| step(&mut open, &self.open_paths(filter, key)));
            open
        };
        match filter {
            Filter::All(filters) => combine(filters, Bits::all(paths), Bits::intersect),
            Filter::Any(filters) => combine(filters, Bits::none(paths), Bits::unite),
            Filter::Share(_, inner) => self.open_paths(inner, key),
            Filter::Codes { column, codes } => {
                let (spans, passing) = (self.table.arrays.get(key.path_ranges[*column]), codes.ranges());
                Bits::from_fn(paths, |path| {
                    let [low, high, has_null] = spans[path].map(usize::from);
                    let first_above = passing.get(passing.partition_point(|range| range.end <= low));
                    has_null == 1 && codes.contains(NULL_CODE) || first_above.is_some_and(|range| range.start <= high)
                })
            }
            _ => Bits::all(paths),
        }
    }
}

/// Multiplies each slot by its bin's factor. The last factor is that of NULL.
fn times_bins(amounts: &[f32], domain: Domain<'_>, factors: &[f32]) -> Buffer {
    let mut product = Buffer::dirty(amounts.len());
    product.copy_from_slice(amounts);
    product[NULL_SLOT] *= factors[factors.len() - 1];
    for ((dominant, background), factor) in domain.bin_slots().zip(factors) {
        product[dominant].iter_mut().for_each(|amount| *amount *= factor);
        product[background] *= factor;
    }
    product
}
