//! Replays the queries of tests/golden, and compares their estimates with the files in its `expected`.
//!
//! With `ACCEPT` set it rewrites those files. `make golden` records the queries again first.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::panic::catch_unwind;
use std::path::{Path, PathBuf};
use tkhist_core::format::{Blob, codec};
use tkhist_estimate::query::{LevelId, Set};
use tkhist_estimate::recording::{Node, Recording};
use tkhist_estimate::{Belief, Estimate, Source};

fn folder(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/golden").join(name)
}

/// The files with this extension, by their names without it.
fn files(folder: &Path, extension: &str) -> BTreeMap<String, PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.filter_map(|path| Some((path.file_name()?.to_str()?.strip_suffix(extension)?.to_owned(), path))).collect()
}

fn recordings() -> BTreeMap<String, PathBuf> {
    let recordings = files(&folder("recorded"), ".recording");
    assert!(!recordings.is_empty(), "nothing is recorded; run `make golden`");
    recordings
}

fn read(path: &Path) -> Recording {
    let mut recording: Recording =
        codec::decode(&fs::read(path).unwrap()).expect("the format has changed; run `make golden`");
    let blob = |name: &String| (name.clone(), Blob::copy_of(&fs::read(path.with_file_name(name)).unwrap()));
    recording.blobs = recording.block_rows.keys().map(blob).collect();
    recording
}

/// Gives the query's result PostgreSQL's estimate and its true rows.
fn with_result(mut recording: Recording, name: &str) -> Recording {
    let results = fs::read_to_string(folder("recorded/results.txt")).unwrap();
    let figures = results.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.split_once(' '));
    let (stock, truth) = figures.expect("each query has a line");
    if let Some(result) = recording.nodes.iter_mut().find(|node| node.sets.is_none()) {
        (result.stock_rows, result.true_rows) = (stock.parse().ok(), truth.parse().ok());
    }
    recording
}

fn line([stock, rows, range, truth, source, node]: [&str; 6]) -> String {
    format!("{stock:>7} {rows:>8} {range:>16} {truth:>7}  {source:<10}  {node}\n")
}

fn describe((node, estimate): &(Node, Option<Estimate>)) -> String {
    let figure = |rows: Option<f64>| rows.map_or("-".into(), |rows| format!("{rows:.0}"));
    let range = estimate.map(|estimate| estimate.range());
    let is_missed =
        range.zip(node.true_rows).is_some_and(|([low, high], truth)| !(low..=high).contains(&truth.round()));
    let reason = estimate.and_then(|estimate| estimate.reason).map(|reason| format!(" ({})", reason.text()));
    line([
        &figure(node.stock_rows),
        &figure(estimate.map(|estimate| estimate.rows)),
        &range.map_or("-".into(), |[low, high]| format!("{low:.0}..{high:.0}")),
        &figure(node.true_rows),
        estimate.and_then(|estimate| estimate.source).map_or("-", Source::name),
        &format!("{}{}{}", node.label, reason.unwrap_or_default(), if is_missed { "  <- out of range" } else { "" }),
    ])
}

fn report(recording: Recording) -> String {
    // Shown only if the test fails.
    println!("replaying {}", recording.sql);
    let head = format!("{}\n\n{}", recording.sql, line(["stock", "estimate", "range", "true", "source", "node"]));
    head + &recording.replay().unwrap().iter().map(describe).collect::<String>()
}

#[test]
fn estimates_are_as_expected() {
    let folder = folder("expected");
    let replay = |(name, path): (String, PathBuf)| (name.clone(), report(with_result(read(&path), &name)));
    let reports: BTreeMap<_, _> = recordings().into_iter().map(replay).collect();
    if std::env::var_os("ACCEPT").is_some_and(|value| !value.is_empty()) {
        fs::create_dir_all(&folder).unwrap();
        files(&folder, ".txt").values().for_each(|path| fs::remove_file(path).unwrap());
        reports.iter().for_each(|(name, report)| fs::write(folder.join(format!("{name}.txt")), report).unwrap());
    }
    let expected = files(&folder, ".txt");
    assert!(expected.keys().eq(reports.keys()), "other queries are expected than recorded; run `make golden`");
    let change = |(name, report): (&String, &String)| {
        let expected = fs::read_to_string(&expected[name]).unwrap();
        (expected != *report).then(|| format!("--- {name}, expected\n{expected}+++ {name}, now\n{report}\n"))
    };
    let changes: String = reports.iter().filter_map(change).collect();
    assert!(changes.is_empty(), "estimates have changed; if that is meant, run `make golden`\n\n{changes}");
}

/// A level, and some of its relations or its result.
type Place = (LevelId, Option<[Set; 2]>);

fn estimates(path: &Path, places: &[Place]) -> BTreeMap<Place, Option<(f64, Belief, Option<Source>)>> {
    let node = |&(level, sets): &Place| Node { label: String::new(), level, sets, stock_rows: None, true_rows: None };
    let mut recording = read(path);
    recording.nodes = places.iter().map(node).collect();
    let figures = |(node, estimate): (Node, Option<Estimate>)| {
        ((node.level, node.sets), estimate.map(|one| (one.rows, one.belief, one.source)))
    };
    recording.replay().unwrap().into_iter().map(figures).collect()
}

/// The plan's nodes, and the other sets of their relations that the recording has the answers for.
fn places(path: &Path) -> Vec<Place> {
    let mut places: BTreeSet<Place> = read(path).nodes.iter().map(|node| (node.level, node.sets)).collect();
    let subsets = |&(level, sets): &Place| {
        let [all, _] = sets.unwrap_or_default();
        (1..all).filter(move |set| set & !all == 0).map(move |set| (level, Some([set, 1 << set.ilog2()])))
    };
    let others: BTreeSet<Place> = places.iter().flat_map(subsets).collect();
    places.extend(others.into_iter().filter(|&place| catch_unwind(|| estimates(path, &[place])).is_ok()));
    places.into_iter().collect()
}

#[test]
fn the_order_of_asking_changes_no_estimate() {
    for path in recordings().values() {
        let mut places = places(path);
        let smallest_first = estimates(path, &places);
        for seed in 0..8 {
            fastrand::Rng::with_seed(seed).shuffle(&mut places);
            assert_eq!(estimates(path, &places), smallest_first, "{}, seed {seed}", path.display());
        }
    }
}
