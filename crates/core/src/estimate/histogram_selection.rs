//! The paper's filters: 2D histograms combined by conditional independence given the key, and
//! DJPCD's exclusion of dominant join paths.

use super::Filter;
use super::vector::{Buffer, Vector};
use crate::synopsis::{Domain, Histograms, KeyHistograms, NULL_CODE, Table};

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
        let on_key = |filter: &&Filter| matches!(filter, Filter::Slots { key: own, .. } if *own == key);
        let (picking, others): (Vec<&Filter>, Vec<&Filter>) = conditions.into_iter().partition(on_key);
        let rates = self.pass_rates(&Filter::All(others.into_iter().cloned().collect()), Some(key));
        let bins = domain.paper_bins();
        let is_picked =
            |slot| picking.iter().all(|filter| matches!(filter, Filter::Slots { slots, .. } if slots.contains(slot)));
        let mut rows = Buffer::from_fn(counts.len(), |slot| {
            if is_picked(slot) { counts[slot] * rates[usize::from(bins[slot])] } else { 0.0 }
        });
        if djpcd {
            for (path, &slot) in self.table.arrays.get(histograms.paths).iter().enumerate() {
                if !self.can_pass(&self.filter, histograms, path) {
                    rows[usize::from(slot)] = 0.0;
                }
            }
        }
        Vector::computed(rows, 1.0)
    }

    /// Chains two keys through their 2D histogram: for each bin of `key`, the mean of `input` over
    /// its rows. `rows` are the passing rows by the slots of `from`.
    pub fn bridge(
        &self,
        key: usize,
        from: usize,
        domains: [Domain<'_>; 2],
        rows: &Vector<'_>,
        input: &Vector<'_>,
    ) -> Vector<'a> {
        let [own_bins, from_bins] = domains.map(Domain::paper_bins);
        let distinct = self.table.distinct(from);
        let mut sums = vec![(0.0, 0.0); usize::from(domains[1].bins.count) + 1];
        for (slot, &bin) in from_bins.iter().enumerate() {
            let (joined, held) = &mut sums[usize::from(bin)];
            *joined += rows[slot] * input[slot];
            // A key outside the container is counted in the bin's background already.
            *held += if distinct[slot] > 0.0 { rows[slot] } else { 0.0 };
        }
        let by_bin: Vec<f32> =
            sums.iter().map(|&(joined, held)| if held > 0.0 { joined / held } else { 0.0 }).collect();
        let means = self.histograms.keys[key].by_key[from].means(self.table.arrays, &by_bin);
        Vector::computed(Buffer::from_fn(own_bins.len(), |slot| means[usize::from(own_bins[slot])]), input.scale)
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
    fn cell_rates(&self, column: usize, codes: &crate::bits::Bits) -> Vec<f32> {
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

    /// Whether some value in the range that the path's rows span can pass.
    fn can_pass(&self, filter: &Filter, key: &KeyHistograms, path: usize) -> bool {
        match filter {
            Filter::All(filters) => filters.iter().all(|filter| self.can_pass(filter, key, path)),
            Filter::Any(filters) => filters.iter().any(|filter| self.can_pass(filter, key, path)),
            Filter::Share(_, inner) => self.can_pass(inner, key, path),
            Filter::Codes { column, codes } => {
                let [low, high, has_null] = self.table.arrays.get(key.path_ranges[*column])[path];
                has_null == 1 && codes.contains(NULL_CODE) || codes.any_in(low.into()..usize::from(high) + 1)
            }
            _ => true,
        }
    }
}
