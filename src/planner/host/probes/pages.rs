//! Samples a table by its pages, where no index helps.

use super::meter::Meter;
use super::relation::Relation;
use super::sample::{Sample, Tests};
use crate::pg::optimizer::query::Rel;
use crate::pg::probe::heap::Heap;
use tkhist_core::estimate::{Tally, draw};
use tkhist_core::key;

/// The rows of one page are alike, so a sample is spread over at least this many, and takes few of
/// the rows that pass from each.
const LEAST_PAGES: usize = 32;
const PASSING_PER_PAGE: f64 = 4.0;

/// `from` has each partition with its first page to read.
pub fn sample<'p>(
    relation: &Relation<'p>,
    from: &[(Rel<'p>, u32)],
    wanted: usize,
    meter: &Meter,
) -> Option<Sample<'p>> {
    if relation.policies != 0 {
        return None;
    }
    let mut tests = Tests::new(relation.root, relation.conditions.iter().copied())?;
    let (mut heaps, mut pages) = (Vec::new(), 0);
    for &(leaf, first) in from {
        let heap = Heap::open(meter.reading, relation.root, relation.rel, leaf)?;
        pages += heap.pages().saturating_sub(first) as usize;
        heaps.push((pages, heap));
    }
    let wants_all = wanted as f64 >= relation.expected / 2.0;
    let per_page = (wanted as f64 / pages.max(1) as f64 * 1.2).max(PASSING_PER_PAGE);
    let (mut sample, mut tally, mut rows) = (Sample::new(1), Tally::default(), Vec::new());
    let (mut read, mut tested, mut strides) = (0, 0, 0.0);
    for page in draw::shuffled(pages, relation.rel.index() as u64) {
        if meter.is_empty() || !wants_all && sample.len() >= wanted && read >= LEAST_PAGES {
            break;
        }
        let rate = (sample.len() as f64 + 8.0 * relation.expected / relation.tuples()) / (tested as f64 + 8.0);
        let most = if wants_all { usize::MAX } else { (per_page / rate).ceil() as usize };
        let position = heaps.partition_point(|&(end, _)| end <= page);
        let (end, heap) = &mut heaps[position];
        let (block, phase) = (
            heap.pages() - (*end - page) as u32,
            (key::mix(page as u64 ^ (relation.rel.index() as u64) << 40) >> 11) as f64 / 2f64.powi(53),
        );
        rows.clear();
        let stride = meter.counting(|_| heap.read_page(block, most, phase, &mut rows));
        meter.spend(relation.work_per_row() * rows.len() as f64);
        let before = sample.len();
        for &row in &rows {
            if tests.pass(&[row], meter)? {
                sample.push(&[], Some(row), stride);
            }
        }
        tally.add((sample.len() - before) as f64 * stride);
        (read, tested, strides) = (read + 1, tested + rows.len(), strides + stride);
    }
    if read == pages && strides == read as f64 {
        return Some(sample.finish(1.0, None).thinned(relation.untested));
    }
    if read < LEAST_PAGES.min(pages) / 4 || read == 0 {
        return None;
    }
    let factor = pages as f64 / read as f64;
    // With all pages read, only the choice of rows within them is left to chance.
    let tally = if read == pages { sample.iter().map(|(_, weight)| weight).collect() } else { tally };
    Some(sample.finish(factor, Some(tally.belief(strides / read as f64) * factor)).thinned(relation.untested))
}
