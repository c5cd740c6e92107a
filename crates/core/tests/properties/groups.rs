use crate::support::q_error;
use crate::{for_seeds, magnitude, table_of};
use std::collections::BTreeSet;
use tkhist_core::estimate::Selection;
use tkhist_core::estimate::groups::{Drawn, Label, among_some, occupied, of_sample, per_row};

#[test]
fn there_are_no_more_groups_than_rows_or_values_and_more_rows_find_more() {
    for_seeds(2000, |random| {
        let (groups, rows) = (magnitude(random, 1.0, 1e9), magnitude(random, 1.0, 1e9));
        assert!(occupied(groups, rows) <= groups.min(rows));
        assert!(occupied(groups, rows) >= 0.63 * groups.min(rows));
        assert!(occupied(groups, 2.0 * rows) >= occupied(groups, rows));
    });
}

#[test]
fn occupied_groups_agree_with_drawing_rows() {
    for_seeds(40, |random| {
        let (groups, rows) = (random.usize(200..3000), random.usize(200..3000));
        let drawn: BTreeSet<usize> = (0..rows).map(|_| random.usize(..groups)).collect();
        assert!(q_error(occupied(groups as f64, rows as f64), drawn.len() as f64) < 1.1);
    });
}

#[test]
fn groups_among_some_rows_agree_with_choosing_them() {
    for_seeds(40, |random| {
        let (groups, size) = (random.usize(300..1000), random.usize(1..8));
        let mut rows: Vec<usize> = (0..groups * size).map(|row| row % groups).collect();
        random.shuffle(&mut rows);
        let some = random.usize(200..=rows.len());
        let found = rows[..some].iter().collect::<BTreeSet<_>>().len();
        assert!(q_error(among_some(groups as f64, rows.len() as f64, some as f64), found as f64) < 1.1);
    });
}

#[test]
fn a_sample_finds_the_groups_of_a_column_and_of_an_expression() {
    for_seeds(12, |random| {
        let (distinct, skew) = (magnitude(random, 10.0, 200.0), random.i32(1..3));
        let values: Vec<i64> = (0..8000).map(|_| (distinct * random.f64().powi(skew)) as i64).collect();
        let built = table_of(values.iter().copied().map(Some), 1000);
        let (table, kept) = (built.table(0), values.iter().filter(|&&value| value % 3 > 0));
        let selection = Selection::new(table, &built.filter(0, |value| value.is_some_and(|v| v % 3 > 0)), 1.0);
        let count = |label| {
            let rows = selection.passing_rows().expect("the filter leaves rows out");
            of_sample(table, &[label], &Drawn { rows, stride: 1.0 }, selection.rows()).expect("there is a sample")
        };

        let range = count(Label::exact(table, Some(0), None).expect("the dictionary holds every value"));
        assert!(range.low() <= range.best && range.best <= range.high() && range.high() <= selection.rows());
        assert!(q_error(range.best, kept.collect::<BTreeSet<_>>().len() as f64) < 1.15, "{range:?}");
        let parity = Label::Computed(0, (0..table.columns[0].codes() as u64).map(|code| code % 2).collect());
        assert_eq!(count(parity).best, 2.0);
    });
}

#[test]
fn a_dictionary_of_runs_tells_only_of_coarse_expressions() {
    let built = table_of((0..20_000).map(Some), 5000);
    let table = built.table(0);
    let by = |step: u64| Vec::from_iter((0..table.columns[0].codes() as u64).map(|code| Some(code / step)));
    assert!(Label::exact(table, Some(0), None).is_none());
    assert!(!Label::merges_entries(&by(1)));
    assert!(Label::merges_entries(&by(10)));
}

#[test]
fn a_few_rare_values_do_not_stand_for_many() {
    for_seeds(12, |random| {
        let rare = random.i64(1..4);
        let built = table_of((0..8000).map(|row| Some(if row < rare { 10 + row } else { row % 3 })), 8000);
        let rows = (0..8000).map(|row| (row, 1.0)).collect();
        let range = of_sample(built.table(0), &[Label::Column(0)], &Drawn { rows, stride: 30.0 }, 240_000.0);
        assert!(range.expect("there is a sample").best <= 2.0 * (3 + rare) as f64);
    });
}

#[test]
fn pages_never_show_fewer_groups_for_each_row_than_they_have() {
    for_seeds(500, |random| {
        let page = |_| Some(random.usize(0..200)).map(|rows| (rows, random.usize(rows.min(1)..=rows)));
        let pages: Vec<(usize, usize)> = (0..4).filter_map(page).collect();
        let (rows, groups) = pages.iter().fold((0, 0), |sums, page| (sums.0 + page.0, sums.1 + page.1));
        assert!((groups as f64 / rows.max(1) as f64..=1.0).contains(&per_row(&pages)));
    });
    assert_eq!(per_row(&[(0, 0)]), 1.0);
    assert!(per_row(&[(100, 5); 4]) < 0.125);
}
