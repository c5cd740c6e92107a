//! The parts of a table that a scan reads, against those that its state knows.

use crate::Reason;
use crate::query::{self, Part};
use tkhist_core::bits::Bits;
use tkhist_core::estimate::{Filter, Selection};
use tkhist_core::synopsis::Table;

/// With fewer sampled rows than this, the partitions' own statistics tell more about a filter.
const TELLING_SAMPLE_ROWS: f64 = 500.0;
/// PostgreSQL's way of sharing rows among partitions counts as much as this many sampled rows.
const STOCK_SAY: f64 = 5.0;

/// All figures are of the parts that the state describes.
pub struct Parts {
    pub now: f64,
    /// The rows that were added, removed or rewritten since the build, and those rewritten alone.
    pub changed: f64,
    pub rewritten: f64,
    pub growth: f64,
    pub stock_rows: f64,
    /// The estimates of the other parts, which stay PostgreSQL's.
    pub other_rows: f64,
    /// Keeps the rows of the described parts.
    pub filter: Filter,
    /// Whether the sample has too few of their rows to tell about a filter.
    pub is_thinly_sampled: bool,
}

impl Parts {
    pub fn new(table: &query::Table, synopsis: Table<'_>) -> Result<Self, Reason> {
        let described = || table.parts.iter().filter(|part| part.code.is_some());
        let sum = |amount: fn(&Part) -> f64| described().map(amount).sum::<f64>();
        let (built, now, rewritten, stock_rows) =
            (sum(|part| part.built), sum(|part| part.now), sum(|part| part.rewritten), sum(|part| part.stock_rows));
        let other_rows = table.parts.iter().map(|part| part.stock_rows).sum::<f64>() - stock_rows;
        let mut parts = Self {
            now,
            changed: (now - built).abs() + rewritten,
            rewritten,
            growth: if built > 0.0 { now.max(1.0) / built } else { 1.0 },
            stock_rows,
            other_rows,
            filter: Filter::EVERYTHING,
            is_thinly_sampled: built == 0.0,
        };
        if synopsis.rows == 0.0 {
            return Err(Reason::NothingToAdd);
        }
        // Partitions that are all new take the keys of their siblings.
        if let Some(column) = table.part_column.filter(|_| built > 0.0) {
            let mut codes = Bits::none(synopsis.columns[column].codes());
            described().filter_map(|part| part.code).for_each(|code| codes.insert(code));
            let share = synopsis.columns[column].share(synopsis.arrays, &codes);
            if codes.count() + 1 < codes.universe() {
                parts.filter =
                    Filter::Share(built / (share * synopsis.rows), Box::new(Filter::Codes { column, codes }));
            }
            let sampled = synopsis.rows / synopsis.weight();
            parts.is_thinly_sampled = share < 0.5 && synopsis.weight() > 1.0 && share * sampled < TELLING_SAMPLE_ROWS;
        }
        Ok(parts)
    }

    pub fn changed_share(&self) -> f64 {
        (self.changed / self.now.max(self.now / self.growth).max(1.0)).min(1.0)
    }

    /// Shares a scan's `rows` among its parts. One that the state does not describe keeps PostgreSQL's.
    pub fn share_out(
        &self,
        table: &query::Table,
        synopsis: Table<'_>,
        filtered: Option<&Selection<'_>>,
        rows: f64,
    ) -> Vec<f64> {
        let by_code =
            table.part_column.filter(|_| table.parts.len() > 1).and_then(|column| filtered?.rows_by_code(column));
        let stock_say = STOCK_SAY * synopsis.weight() / self.stock_rows;
        let weight = |part: &Part| match (&by_code, part.code) {
            (_, None) => 0.0,
            _ if filtered.is_none() => part.now.max(1.0),
            (Some(rows), Some(code)) => rows[code] * part.now / part.built + stock_say * part.stock_rows,
            _ => part.stock_rows,
        };
        let unit = (rows - self.other_rows).max(0.0) / table.parts.iter().map(weight).sum::<f64>();
        table.parts.iter().map(|part| if part.code.is_some() { unit * weight(part) } else { part.stock_rows }).collect()
    }
}
