//! Counts how many rows of a page agree on some expressions, as the lines of one order do. A sample
//! of single rows cannot show that.

use super::meter::Meter;
use super::relation::Relation;
use super::sample::Tests;
use crate::pg::data::cells::KeyType;
use crate::pg::executor::evaluate::Program;
use crate::pg::optimizer::expression::Expression;
use crate::pg::probe::heap::Heap;
use tkhist_core::estimate::{draw, groups};
use tkhist_core::key;

const PAGES: usize = 4;
/// With more groups for each row, more pages are not worth reading.
const HOPELESS: f64 = 0.75;

/// At most how many groups the expressions form for each row that passes the filter.
pub fn groups_per_row<'p>(relation: &Relation<'p>, expressions: &[Expression<'p>], meter: &Meter) -> Option<f64> {
    if relation.policies != 0 || !relation.tests_all {
        return None;
    }
    let mut tests = Tests::new(relation.root, relation.conditions.iter().copied())?;
    let compile = |&expression: &Expression| {
        Program::new(expression).zip(KeyType::new(expression.type_id(), expression.collation()))
    };
    let mut programs: Vec<_> = expressions.iter().map(compile).collect::<Option<_>>()?;
    let all_pages = relation.leaves.iter().map(|leaf| leaf.pages() as usize).sum();
    let (mut pages, mut rows) = (Vec::new(), Vec::new());
    for mut page in draw::shuffled(all_pages, 0).take(PAGES) {
        let leaf = relation
            .leaves
            .iter()
            .find(|leaf| page.checked_sub(leaf.pages() as usize).inspect(|&rest| page = rest).is_none())?;
        let mut heap = Heap::open(meter.reading, relation.root, relation.rel, *leaf)?;
        rows.clear();
        meter.counting(|_| heap.read_page(page as u32, usize::MAX, 0.0, &mut rows));
        meter.spend((relation.work_per_row() + programs.len() as f64) * rows.len() as f64);
        let mut hashes = Vec::new();
        for &row in &rows {
            if tests.pass(&[row], meter)? {
                hashes.push(programs.iter_mut().try_fold(0, |hash, (program, key_type)| {
                    Some(key::combine(hash, meter.evaluate(program, &[row])?.key(key_type).unwrap_or(0)))
                })?);
            }
        }
        let passing = hashes.len();
        hashes.sort_unstable();
        hashes.dedup();
        pages.push((passing, hashes.len()));
        let is_promising = groups::per_row(&pages) < HOPELESS;
        if !is_promising {
            return None;
        }
        if meter.is_empty() {
            break;
        }
    }
    Some(groups::per_row(&pages))
}
