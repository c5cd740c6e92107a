//! Spares the partitions that have not changed since a table was last read.

use super::entry::Entry;
use super::extent::WHOLE_ROWS;
use super::plan::Job;
use super::shape::Shape;
use crate::cache::health::Health;
use crate::pg::schema::catalog;
use crate::store::origin::{Origin, PART_COLUMN, Part};
use crate::store::read::Whole;
use pgrx::pg_sys::Oid;
use tkhist_core::build::{Earlier, has_grown};
use tkhist_core::synopsis::MAX_SAMPLE_ROWS;

/// A partition with no more than this share of changed rows is not read. Its changes keep counting.
const TOLERATED_SHARE: f64 = 0.01;
/// The changed partitions are sampled as densely as the others were, but get at least this many rows.
const LEAST_SAMPLE_ROWS: usize = 512;
/// Once the sample has grown to this multiple of its size, the table is read as a whole.
const MOST_SAMPLE_GROWTH: f64 = 1.5;

pub struct Partial {
    earlier: Whole,
    /// By its earlier position, the position of each part that is kept.
    positions: Vec<Option<usize>>,
    pub sample_rows: usize,
    /// The rows that the earlier state has of the other parts.
    removed_rows: f64,
}

impl Partial {
    /// `None` if the whole table must be read.
    pub fn new(entry: &Entry, shape: &Shape, job: &Job) -> Option<Self> {
        let (address, described) = entry.stored.as_ref()?;
        let (then, now) = (&described.origin, shape.origin(Vec::new()));
        let layouts = entry.keys.iter().map(|&(_, domain)| job.domains[domain].layout);
        let is_alike = then.columns.last() == Some(&PART_COLUMN)
            && (&then.columns, &then.keys, &then.attributes) == (&now.columns, &now.keys, &now.attributes)
            && then.computed == now.computed
            && then.domains.iter().map(|key| key.layout).eq(layouts)
            && entry.options.scan_percent.is_none_or(|percent| percent == 100.0 && then.scanned_share == 1.0);
        let health =
            is_alike.then(|| Health::of(entry.table, described))?.filter(|health| !health.has_changed_columns)?;
        let position = |part: &Part| {
            let id = Oid::from(part.table);
            let in_health = health.parts.binary_search_by_key(&part.table, |(id, _)| id.to_u32()).ok()?;
            let is_unchanged = catalog::class(id)?.relfilenode.to_u32() == part.activity.file
                && health.parts[in_health].1.changed_rows() <= TOLERATED_SHARE * part.rows;
            shape.parts.binary_search_by_key(&part.table, |id| id.to_u32()).ok().filter(|_| is_unchanged)
        };
        let positions: Vec<_> = then.parts.iter().map(position).collect();
        let kept_rows: f64 = then
            .parts
            .iter()
            .zip(&positions)
            .filter(|(_, position)| position.is_some())
            .map(|(part, _)| part.rows)
            .sum();
        let removed_rows = then.parts.iter().map(|part| part.rows).sum::<f64>() - kept_rows;

        let earlier = Whole::read(address.build, entry.table)?.ok()?;
        let (sampled, size) = (earlier.table().sample()?.rows(), job.budget.sample_size(shape, &entry.options));
        let wanted = size.usual;
        let earlier_size = if has_grown(earlier.table(), &entry.options.core) { size.most } else { wanted };
        let density = sampled as f64 / earlier.table().rows;
        let sample_rows = if density < 1.0 { (density * (health.freshness.now - kept_rows)) as usize } else { wanted };
        let sample_rows = sample_rows.max(LEAST_SAMPLE_ROWS).min(wanted);
        // Taking rows out by the sample's word adds error. It cannot be done at all once a fold has
        // added rows, whose partitions the sample does not know.
        let is_sound = kept_rows > 0.0
            && then.spliced_rows + removed_rows <= kept_rows
            && (then.tracked_share == 0.0 || removed_rows == 0.0)
            && health.freshness.now - kept_rows <= kept_rows.max(wanted as f64)
            && (health.freshness.now - kept_rows <= WHOLE_ROWS || entry.options.scan_percent.is_some())
            && sampled as f64 <= MOST_SAMPLE_GROWTH * wanted.max(earlier_size) as f64
            && sampled + sample_rows <= MAX_SAMPLE_ROWS;
        is_sound.then_some(Self { earlier, positions, sample_rows, removed_rows })
    }

    /// The record of each of the table's `count` parts that is not read.
    pub fn kept_parts(&self, count: usize) -> Vec<Option<Part>> {
        let mut kept = vec![None; count];
        for (&part, position) in self.earlier.described.origin.parts.iter().zip(&self.positions) {
            position.inspect(|&position| kept[position] = Some(part));
        }
        kept
    }

    pub fn earlier(&self) -> Earlier<'_> {
        Earlier {
            table: self.earlier.table(),
            part_column: self.earlier.described.origin.columns.len() - 1,
            parts: &self.positions,
        }
    }

    /// Carries over what the earlier origin says of the rows that are kept.
    pub fn complete(&self, origin: &mut Origin) {
        /// Fewer rows than this share of the table do not speak for its hot keys.
        const TELLING_SHARE: f64 = 0.2;
        let (then, rows_then) = (&self.earlier.described.origin, self.earlier.table().rows);
        let rows: f64 = origin.parts.iter().map(|part| part.rows).sum();
        origin.tracked_share = then.tracked_share * rows_then / rows.max(rows_then);
        origin.scanned_share = then.scanned_share;
        origin.spliced_rows = then.spliced_rows + self.removed_rows;
        let is_telling = rows - (rows_then - self.removed_rows) >= TELLING_SHARE * rows;
        for (key, column) in origin.domains.iter_mut().zip(&self.earlier.table().keys) {
            key.has_shifted &= is_telling && !column.is_unique;
        }
    }
}
