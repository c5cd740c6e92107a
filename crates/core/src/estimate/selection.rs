//! The rows of one table that pass its filter, under either method.

use super::groups::Drawn;
use super::histogram_selection::HistogramSelection;
use super::position::Contributions;
use super::sample_selection::SampleSelection;
use super::vector::Vector;
use super::{Filter, Range};
use crate::synopsis::{Body, Domain, Sample, Table};

pub(super) enum Evidence<'a> {
    Sample(SampleSelection<'a>),
    Histograms(HistogramSelection<'a>),
}

pub struct Selection<'a> {
    pub(super) table: Table<'a>,
    pub(super) evidence: Evidence<'a>,
    /// What the evidence's vectors are multiplied by.
    pub(super) scale: f64,
    /// How many times its size at the build the table has now.
    pub(super) growth: f64,
    rows: f64,
    range: Range,
}

impl<'a> Selection<'a> {
    /// `host_rows` is the host's own estimate, which has a say where the synopsis knows little.
    pub fn new(table: Table<'a>, filter: &Filter, growth: f64, host_rows: f64) -> Self {
        let mut conditions = Vec::new();
        let factor = filter.flatten(&mut conditions) * growth;
        let (evidence, share) = match &table.description.body {
            Body::Sample(sample) => {
                let selection = SampleSelection::new(table, sample, &conditions);
                let share = selection.share;
                (Evidence::Sample(selection), share)
            }
            Body::Histograms(histograms) => {
                let selection = HistogramSelection::new(table, histograms, &conditions);
                let share = selection.share;
                (Evidence::Histograms(selection), share)
            }
        };
        let base_rows = share * table.rows;
        let counted = match conditions[..] {
            [Filter::Codes { column, codes }] if table.columns[*column].is_counted => {
                Some(table.columns[*column].share(table.arrays, codes))
            }
            _ => None,
        };
        let rows = match &evidence {
            _ if let Some(share) = counted.filter(|&share| share > 0.0) => share * table.rows * factor,
            Evidence::Sample(sample) => sample.believed_rows((base_rows * factor).max(1.0), host_rows),
            Evidence::Histograms(_) => base_rows * factor,
        };
        // Like the host, assume that someone who asks has a row in mind.
        let rows = rows.min(table.rows * growth).max(1.0);
        if base_rows == 0.0 && table.rows > 0.0 && matches!(evidence, Evidence::Histograms(_)) {
            return Self::new(table, &Filter::opaque(rows / (table.rows * growth)), growth, host_rows);
        }
        let range = match &evidence {
            Evidence::Sample(sample) if counted.is_none_or(|share| share == 0.0) || table.block_rows > 0.0 => {
                sample.range().scaled(factor)
            }
            _ => Range::exactly(rows),
        };
        let range = Range { low: range.low.min(rows), best: rows, high: range.high.max(rows) };
        Self { table, evidence, scale: if base_rows > 0.0 { rows / base_rows } else { rows }, growth, rows, range }
    }

    pub fn rows(&self) -> f64 {
        self.rows
    }

    /// What the synopsis alone knows of the rows.
    pub fn range(&self) -> Range {
        self.range
    }

    /// The sampled rows that pass. `None` if the method has none, or the filter leaves none out.
    pub fn passing_rows(&self) -> Option<Contributions> {
        let Evidence::Sample(sample) = &self.evidence else { return None };
        sample.is_filtered().then(|| sample.contributions(&[], usize::MAX).rows)
    }

    /// About `enough` of the sampled rows that pass, or all. `None` if the method has none.
    pub fn draw(&self, enough: usize) -> Option<Drawn> {
        let Evidence::Sample(sample) = &self.evidence else { return None };
        Some(sample.contributions(&[], enough))
    }

    /// Replaces the number of rows, and keeps how they are spread over keys.
    pub fn set_rows(&mut self, rows: f64) {
        self.scale *= rows / self.rows;
        self.rows = rows;
    }

    /// The passing rows by the code of a column, if the method can tell.
    pub fn rows_by_code(&self, column: usize) -> Option<Vec<f64>> {
        let Evidence::Sample(sample) = &self.evidence else { return None };
        Some(sample.by_code(column).iter().map(|share| share * self.table.rows * self.scale).collect())
    }

    /// The rows of a join to other rows, on a column of each. `equal` has, for each of this column's
    /// codes from 1 on, the other's codes of the same value.
    pub fn join_by_codes(&self, other: &Self, columns: [usize; 2], equal: &[std::ops::Range<usize>]) -> Option<Range> {
        let [own, others] = [self.rows_by_code(columns[0])?, other.rows_by_code(columns[1])?];
        let matches: Vec<f64> = equal.iter().map(|codes| others[codes.clone()].iter().sum()).collect();
        let best: f64 = own[1..].iter().zip(&matches).map(|(own, matches)| own * matches).sum();
        // Rows that a sample missed may have the other side's most frequent value.
        let missed = |selection: &Self| {
            let weight = selection.table.rows / selection.table.sample().map_or(1, Sample::rows) as f64;
            Range::sampled(0.0, (weight - 1.0).max(0.0)).high + selection.table.unread_rows()
        };
        let most = |rows: &[f64]| rows[1..].iter().copied().fold(0.0, f64::max);
        let doubt = missed(self) * most(&others) + missed(other) * most(&own);
        Some(Range { low: (best - doubt).max(0.0), best, high: best + doubt })
    }

    /// The table's rows for each sampled one, or 1 if the filter leaves nothing to chance.
    pub(super) fn coarseness(&self) -> f64 {
        self.table.sample().filter(|_| self.is_filtered()).map_or(1.0, |sample| self.table.rows / sample.rows() as f64)
    }

    /// Whether no sampled row passes.
    pub fn is_empty(&self) -> bool {
        matches!(&self.evidence, Evidence::Sample(sample) if sample.matches() == 0)
    }

    pub fn is_filtered(&self) -> bool {
        match &self.evidence {
            Evidence::Sample(sample) => sample.is_filtered(),
            Evidence::Histograms(histograms) => histograms.is_filtered(),
        }
    }

    pub(super) fn by_slot(&self, key: usize, domain: Domain<'_>, djpcd: bool) -> Vector<'a> {
        match &self.evidence {
            Evidence::Sample(sample) if djpcd => sample.by_slot(key).scaled(self.scale),
            Evidence::Sample(_) => Vector::stored(self.table.counts(key), self.rows / self.table.rows),
            Evidence::Histograms(histograms) => histograms.by_slot(key, domain, djpcd).scaled(self.scale),
        }
    }
}
