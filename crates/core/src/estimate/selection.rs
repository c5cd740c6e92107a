//! The rows of one relation that pass its filter.

use super::groups::Drawn;
use super::histogram_selection::HistogramSelection;
use super::position::Contributions;
use super::sample_selection::SampleSelection;
use super::vector::Vector;
use super::{Belief, Filter, TopK};
use crate::synopsis::{Body, Domain, NULL_SLOT, Table};
use bumpalo::Bump;

/// An empty relation has this many rows, which keeps the ratios of estimates finite.
const NEXT_TO_NONE: f64 = 1e-6;

pub(super) enum Evidence<'a> {
    Sample(SampleSelection<'a>),
    /// The paper's method.
    Histograms(HistogramSelection<'a>),
    /// Only the top-k histogram of each key, which says nothing of the others.
    Keys,
}

pub struct Selection<'a> {
    pub(super) table: Option<Table<'a>>,
    /// A table's stored keys come first.
    pub(super) keys: Vec<TopK<'a>>,
    pub(super) evidence: Evidence<'a>,
    /// What the evidence's vectors are multiplied by.
    pub(super) scale: f64,
    /// How many times its size at the build the table has now.
    pub(super) growth: f64,
    /// The share of its rows that the build did not see, and whose keys may be any.
    pub new_share: f64,
    rows: f64,
    belief: Belief,
}

impl<'a> Selection<'a> {
    pub fn new(table: Table<'a>, filter: &Filter, growth: f64) -> Self {
        let mut conditions = Vec::new();
        let factor = filter.flatten(&mut conditions) * growth;
        let (evidence, share, belief) = match &table.description.body {
            Body::Sample(sample) => {
                let selection = SampleSelection::new(table, sample, &conditions);
                let (share, belief) = (selection.share, selection.belief());
                (Evidence::Sample(selection), share, belief)
            }
            Body::Histograms(histograms) => {
                let selection = HistogramSelection::new(table, histograms, &conditions);
                let share = selection.share;
                if share == 0.0 && table.rows > 0.0 {
                    return Self::new(table, &Filter::opaque(1.0 / (table.rows * growth)), growth);
                }
                (Evidence::Histograms(selection), share, Belief::exactly(share * table.rows))
            }
        };
        let belief = match conditions[..] {
            [Filter::Codes { column, codes }] if table.columns[*column].is_counted => {
                let counted = table.columns[*column].share(table.arrays, codes) * table.rows;
                // The count is only of the blocks that were read.
                let doubt = if table.block_rows > 0.0 { belief.doubt() } else { Belief::ONE };
                if counted > 0.0 { doubt * counted } else { belief }
            }
            [Filter::Slots { .. }] if table.block_rows == 0.0 => Belief::exactly(belief.best),
            _ => belief,
        };
        let belief = (belief * factor).at_most(table.rows * growth);
        let rows = belief.best.max(NEXT_TO_NONE);
        Self {
            table: Some(table),
            keys: (0..table.keys.len()).map(|key| TopK::stored(table, key)).collect(),
            evidence,
            scale: if share > 0.0 { rows / (share * table.rows) } else { rows },
            growth,
            new_share: 0.0,
            rows,
            belief,
        }
    }

    /// Of a relation that has no synopsis, and so far no key.
    pub fn of_rows(rows: f64) -> Self {
        let (rows, evidence, belief) = (rows.max(NEXT_TO_NONE), Evidence::Keys, Belief::exactly(rows));
        Self { table: None, keys: Vec::new(), evidence, scale: 1.0, growth: 1.0, new_share: 0.0, rows, belief }
    }

    pub fn rows(&self) -> f64 {
        self.rows
    }

    /// What the synopsis alone knows of the rows.
    pub fn belief(&self) -> Belief {
        self.belief
    }

    pub fn key(&self, key: usize) -> TopK<'a> {
        self.keys[key]
    }

    /// The sampled rows that pass. `None` if it has no sample, or the filter leaves none out.
    pub fn passing_rows(&self) -> Option<Contributions> {
        self.draw(usize::MAX).filter(|_| self.is_filtered()).map(|drawn| drawn.rows)
    }

    /// About `enough` of the sampled rows that pass, or all.
    pub fn draw(&self, enough: usize) -> Option<Drawn> {
        Some(self.sample()?.contributions(&[], enough))
    }

    /// Replaces the number of rows, and keeps how they are spread over keys.
    pub fn set_rows(&mut self, rows: f64) {
        self.scale *= rows.max(NEXT_TO_NONE) / self.rows;
        self.rows = rows.max(NEXT_TO_NONE);
    }

    /// Says that the key is NULL in every row that passes.
    pub fn keep_nulls(&mut self, arena: &'a Bump, key: usize) {
        let top_k = &mut self.keys[key];
        let counts = arena.alloc_slice_fill_copy(top_k.counts.len(), 0.0);
        counts[NULL_SLOT] = top_k.counts[NULL_SLOT].max(1.0);
        top_k.counts = counts;
    }

    /// The passing rows by the code of a column, if a sample tells.
    pub fn rows_by_code(&self, column: usize) -> Option<Vec<f64>> {
        let unit = self.table?.rows * self.scale;
        Some(self.sample()?.by_code(column).iter().map(|share| share * unit).collect())
    }

    /// Whether no sampled row passes.
    pub fn is_empty(&self) -> bool {
        self.sample().is_some_and(|sample| sample.matches() == 0)
    }

    pub fn is_filtered(&self) -> bool {
        match &self.evidence {
            Evidence::Sample(sample) => sample.is_filtered(),
            Evidence::Histograms(histograms) => histograms.is_filtered(),
            Evidence::Keys => true,
        }
    }

    /// The share of its table's rows that it has. `None` if that is all of them.
    pub(super) fn share(&self) -> Option<f64> {
        let share = self.table.map_or(1.0, |table| self.rows / (table.rows * self.growth));
        (self.is_filtered() || share < 0.99).then_some(share.min(1.0))
    }

    pub(super) fn sample(&self) -> Option<&SampleSelection<'a>> {
        if let Evidence::Sample(sample) = &self.evidence { Some(sample) } else { None }
    }

    pub(super) fn by_slot(&self, key: usize, domain: Domain<'_>, djpcd: bool) -> Vector<'a> {
        let top_k = self.keys[key];
        match &self.evidence {
            Evidence::Sample(sample) if djpcd => sample.by_slot(top_k).scaled(self.scale),
            Evidence::Histograms(histograms) => histograms.by_slot(key, domain, djpcd).scaled(self.scale),
            _ => Vector::stored(top_k.counts, self.rows / top_k.rows),
        }
    }
}
