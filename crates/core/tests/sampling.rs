//! Block samples, and how much detail a build spends on a domain.

mod support;

use support::{Built, Data};
use tkhist_core::build::{Draw, Extent, Options, Pass, Visits};
use tkhist_core::estimate::{Filter, Selection};
use tkhist_core::key;
use tkhist_core::synopsis::{Method, Table, TableDescription};

const ROWS_PER_BLOCK: u32 = 100;

/// The block, the place on it and the draw of each row that a pass visits.
fn visit(blocks: u32, [share, block_share]: [f64; 2], pass: Pass, fetched: &[u32]) -> Vec<(u32, u32, Draw)> {
    let extent = Extent { rows: (blocks * ROWS_PER_BLOCK).into(), share, counted_share: share / 2.0, block_share };
    let (mut visits, mut rows) = (Visits::new(7, blocks, ROWS_PER_BLOCK.into(), extent, pass, fetched), Vec::new());
    while !visits.is_done() {
        for block in visits.next_runs(64).into_iter().flatten() {
            rows.extend((0..ROWS_PER_BLOCK).filter_map(|row| Some((block, row, visits.draw(block)?))));
        }
    }
    assert!(pass == Pass::Count || (visits.rows() - extent.rows).abs() < 0.5);
    rows
}

#[test]
fn every_stretch_of_a_table_gives_its_share_in_order() {
    for shares in [[0.02, 0.02], [0.02, 0.25], [0.9, 0.9]] {
        let rows = visit(20_000, shares, Pass::Sample, &[]);
        assert!(rows.is_sorted_by(|a, b| (a.0, a.1) < (b.0, b.1)));
        for tenth in 0..10 {
            let in_tenth = rows.iter().filter(|row| row.0 / 2000 == tenth).count() as f64;
            assert!((in_tenth / (200_000.0 * shares[0]) - 1.0).abs() < 0.02, "{shares:?}: {in_tenth}");
        }
    }
}

#[test]
fn the_first_pass_reads_the_half_that_is_not_held_out() {
    let [first, mut second] = [Pass::Count, Pass::Sample].map(|pass| visit(5000, [0.05, 0.2], pass, &[]));
    let all = second.len();
    second.retain(|row| row.2 == Draw::Counted);
    assert_eq!(first, second);
    assert!(all.abs_diff(2 * first.len()) < all / 50);
}

#[test]
fn fetched_blocks_are_visited_whole_and_change_no_draw() {
    let fetched: Vec<u32> = (0..1000).step_by(7).collect();
    let mut rows = visit(1000, [0.05, 0.2], Pass::Sample, &fetched);
    assert_eq!(rows.iter().filter(|row| row.0 % 7 == 0).count(), fetched.len() * ROWS_PER_BLOCK as usize);
    rows.retain(|row| row.2 != Draw::Fetched);
    assert_eq!(rows, visit(1000, [0.05, 0.2], Pass::Sample, &[]));
}

#[test]
fn a_small_partition_shows_a_row() {
    assert!(visit(0, [0.001, 0.01], Pass::Sample, &[]).is_empty());
    assert!((1..20).all(|blocks| !visit(blocks, [0.001, 0.01], Pass::Sample, &[]).is_empty()));
}

#[test]
fn slots_follow_the_number_of_heavy_keys() {
    let slots = |heavy: i64| {
        let mut data = Data::referenced(0, 20_000, |id| id);
        data.keys[0].is_unique = false;
        let more = (0..heavy).flat_map(|id| (0..50 + id % 50).map(move |_| (vec![Some(key::from_ordinal(id))], None)));
        data.rows.extend(more);
        let options = Options { bins: 20, uniform_bins: Some(8), ..Options::defaults(Method::Default) };
        let built = Built::new(&[data], &options);
        (built.domain(0).bins.count, built.domain(0).dominant.len())
    };
    assert_eq!(slots(0).0, 8);
    assert!(matches!(slots(30), (20, 60..160)), "{:?}", slots(30));
    assert!(matches!(slots(300), (20, 300..)), "{:?}", slots(300));
}

#[test]
fn ranges_widen_where_blocks_were_sampled() {
    let built = Built::new(&[Data::referenced(0, 20_000, |id| id / 100)], &Options::defaults(Method::Default));
    let range = |block_rows: f64, filter: &Filter| {
        let description = TableDescription { block_rows, ..built.tables[0].description.clone() };
        Selection::new(Table::new(&description, &built.tables[0].blob), filter, 1.0).belief()
    };
    // These rows lie together, and might be those of one block.
    let few = built.filter(0, |value| value == Some(7));
    let (whole, sampled) = (range(0.0, &few), range(200.0, &few));
    assert!(!whole.is_wide() && sampled.is_wide() && sampled.best == whole.best, "{whole:?} {sampled:?}");
    let most = built.filter(0, |value| value > Some(7));
    assert!(!range(200.0, &most).is_wide());
}
