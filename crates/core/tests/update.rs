//! Properties of tracked changes, and of synopses that follow them.

use fastrand::Rng;
use std::cell::RefCell;
use std::cmp::Ordering;
use std::collections::HashMap;
use tkhist_core::build::{
    self, ColumnSpec, Detail, Field, KeySpec, Options, Part, Pass, Row, Schema, Source, TableSpec,
};
use tkhist_core::estimate::{Filter, JoinKey, Jtkh, Selection};
use tkhist_core::format::{self, Blob};
use tkhist_core::key::Key;
use tkhist_core::synopsis::{Cell, Domain, DomainDescription, KeyMap, Method, Table, TableDescription};
use tkhist_core::update::{self, Changes, DomainChange, MOST_WORDS, Standing, Tracked};

type Keys = Vec<Option<Key>>;

/// The domain of each key of: users, posts (id, owner), comments (post), badges (user).
const DOMAINS: [&[usize]; 4] = [&[0], &[1, 0], &[1], &[0]];

struct Forum {
    tables: [Vec<Keys>; 4],
    changes: [Changes; 4],
    blobs: RefCell<Blobs>,
    /// While one table is counted again: its position, and the state that stands.
    recount: Option<(usize, Synopses)>,
    misfits: RefCell<Vec<f32>>,
}

#[derive(Clone, Default)]
struct Blobs {
    tables: [Option<Blob>; 4],
    domains: [Option<Blob>; 2],
    maps: [Option<Blob>; 2],
}

struct Current<'a>(&'a Keys);

impl Row for Current<'_> {
    fn keys(&self) -> &[Option<Key>] {
        self.0
    }

    fn age(&mut self, _key: usize) -> Option<f32> {
        None
    }

    fn field(&mut self, _column: usize) -> Field<'_> {
        self.0[0].map_or(Field::Null, |key| Field::Value(Cell::Word(key as i64 % 5)))
    }

    fn label(&mut self, _key: usize) -> Vec<u8> {
        b"label".to_vec()
    }
}

impl Source for Forum {
    fn scan(&self, table: usize, _pass: Pass, visit: &mut dyn FnMut(&mut dyn Row)) {
        self.tables[self.position(table)].iter().for_each(|keys| visit(&mut Current(keys)));
    }

    fn compare(&self, _table: usize, _column: usize, left: Cell<'_>, right: Cell<'_>) -> Ordering {
        left.cmp(&right)
    }

    fn with_table(&self, _table: usize, work: &mut dyn FnMut()) {
        work();
    }

    fn check_cancel(&self) {}

    fn standing(&self, domain: usize) -> Option<(Domain<'_>, &KeyMap)> {
        let (_, state) = self.recount.as_ref()?;
        Some((state.domain(domain), state.maps[domain].as_ref()?))
    }

    fn origin(&self, _table: usize, misfits: &[f32]) -> Vec<u8> {
        self.misfits.replace(misfits.to_vec());
        Vec::new()
    }

    fn finished(&self, part: Part, blob: Blob) {
        let blobs = &mut *self.blobs.borrow_mut();
        *match part {
            Part::Table(table) => &mut blobs.tables[self.position(table)],
            Part::Domain(domain) => &mut blobs.domains[domain],
            Part::KeyMap(domain) => &mut blobs.maps[domain],
        } = Some(blob);
    }
}

fn no_changes() -> [Changes; 4] {
    DOMAINS.map(|keys| Changes::new(keys.len()))
}

impl Forum {
    fn built(rng: &mut Rng, users: u64, method: Method) -> Self {
        let (tables, blobs, misfits) = Default::default();
        let mut forum = Self { tables, changes: no_changes(), blobs, recount: None, misfits };
        forum.grow(rng, users);
        forum.build(0..4, method);
        forum.changes = no_changes();
        forum
    }

    fn build(&self, tables: std::ops::Range<usize>, method: Method) {
        let spec = |table: usize| TableSpec {
            keys: (0..)
                .zip(DOMAINS[table])
                .map(|(key, &domain)| KeySpec { domain, is_unique: table < 2 && key == 0 })
                .collect(),
            columns: vec![ColumnSpec { host_ordered: false, detail: Detail::Normal }],
        };
        let schema = Schema { tables: tables.map(spec).collect(), labelled: vec![true, false], templates: Vec::new() };
        build::build(&schema, &Options { bins: 20, top_k: 5, sample_rows: 3000, ..Options::defaults(method) }, self);
    }

    /// Reads one table against the layouts that stand, and returns how badly they suit its last key.
    fn count_again(&mut self, table: usize) -> f32 {
        self.recount = Some((table, self.state()));
        self.build(table..table + 1, Method::Default);
        self.recount = None;
        self.misfits.take().pop().unwrap()
    }

    /// Of a table of the build in progress.
    fn position(&self, table: usize) -> usize {
        self.recount.as_ref().map_or(table, |(table, _)| *table)
    }

    fn state(&self) -> Synopses {
        Synopses::new(self.blobs.borrow().clone())
    }

    fn insert(&mut self, table: usize, keys: Keys) {
        self.changes[table].insert(&keys);
        self.tables[table].push(keys);
    }

    /// The newest users and posts are by far the most active.
    fn grow(&mut self, rng: &mut Rng, users: u64) {
        let pick = |rng: &mut Rng, rows: &Vec<Keys>| {
            let back = (rng.f64().powi(4) * rows.len() as f64) as usize;
            rows.iter().nth_back(back).and_then(|keys| keys[0]).filter(|_| rng.u8(..) > 10)
        };
        for (table, rows) in [1, 3, 8, 4].into_iter().enumerate() {
            for _ in 0..rows * users {
                let id = self.tables[table].last().and_then(|keys| keys[0]).map_or(Some(0), |last| Some(last + 1));
                let keys = match table {
                    0 => vec![id],
                    1 => vec![id, pick(rng, &self.tables[0])],
                    2 => vec![pick(rng, &self.tables[1])],
                    _ => vec![pick(rng, &self.tables[0])],
                };
                self.insert(table, keys);
            }
        }
    }

    fn delete(&mut self, table: usize, mut is_deleted: impl FnMut() -> bool) {
        self.tables[table].extract_if(.., |_| is_deleted()).for_each(|keys| self.changes[table].delete(&keys));
    }

    /// Folds the changes into the state, and returns the tables that were rewritten.
    fn fold(&mut self) -> Vec<usize> {
        let (mut changes, state) = (std::mem::replace(&mut self.changes, no_changes()), self.state());
        changes.iter_mut().for_each(Changes::merge);
        let mut standing =
            [0, 1].map(|i| Standing { domain: state.domain(i), map: state.maps[i].as_ref(), has_all_members: false });
        for (table, changes) in changes.iter().enumerate().filter(|(_, changes)| !changes.is_empty()) {
            for (key, &domain) in DOMAINS[table].iter().enumerate() {
                standing[domain].has_all_members |=
                    update::needs_all_members(standing[domain], state.table(table), key, changes);
            }
        }
        let tracked = |(i, changes)| Tracked { table: state.table(i), changes, domains: DOMAINS[i].to_vec() };
        let tables: Vec<_> = changes.iter().enumerate().map(tracked).collect();
        let updated = update::apply(&tables, &standing, &|_, _| Vec::new(), &|| ()).unwrap();

        let blobs = self.blobs.get_mut();
        for (domain, change) in updated.domains.into_iter().enumerate() {
            match change {
                DomainChange::None => {}
                DomainChange::Grown(blob) => blobs.domains[domain] = Some(blob),
                DomainChange::Relaid(blob, map) => (blobs.domains[domain], blobs.maps[domain]) = (Some(blob), map),
            }
        }
        let rewritten: Vec<usize> = (0..4).filter(|&i| updated.tables[i].is_some()).collect();
        rewritten.iter().for_each(|&i| blobs.tables[i].clone_from(&updated.tables[i]));
        rewritten
    }

    fn updated(&mut self) -> Synopses {
        self.fold();
        self.state()
    }

    /// The rows of badges, posts and comments in a chain.
    fn chain_rows(&self) -> f64 {
        let count = |table: usize| {
            let mut counts = HashMap::new();
            self.tables[table]
                .iter()
                .filter_map(|keys| keys[0])
                .for_each(|key| *counts.entry(Some(key)).or_default() += 1.0);
            move |key| counts.get(&key).copied().unwrap_or(0.0f64)
        };
        let (comments, badges) = (count(2), count(3));
        self.tables[1].iter().map(|post| comments(post[0]) * badges(post[1])).sum()
    }
}

struct Synopses {
    tables: Vec<(TableDescription, Blob)>,
    domains: Vec<(DomainDescription, Blob)>,
    maps: Vec<Option<KeyMap>>,
}

impl Synopses {
    fn new(Blobs { tables, domains, maps }: Blobs) -> Self {
        let mut all = Self {
            tables: tables.into_iter().flatten().map(|blob| (format::verify(&blob).unwrap(), blob)).collect(),
            domains: domains.into_iter().flatten().map(|blob| (format::verify(&blob).unwrap(), blob)).collect(),
            maps: Vec::new(),
        };
        all.maps = (0..2).map(|i| maps[i].as_ref().map(|map| KeyMap::open(map, all.domain(i)).unwrap())).collect();
        all
    }

    fn table(&self, i: usize) -> Table<'_> {
        Table::new(&self.tables[i].0, &self.tables[i].1)
    }

    fn domain(&self, i: usize) -> Domain<'_> {
        Domain::new(&self.domains[i].0, &self.domains[i].1)
    }

    /// The rows of all four tables joined. Every key that is referred to exists.
    fn chain_rows(&self) -> f64 {
        let mut estimator = Jtkh::new(true);
        for table in (0..4).map(|i| self.table(i)) {
            estimator.add_relation(Selection::new(table, &Filter::EVERYTHING, 1.0));
        }
        let join_key = |(relation, key)| JoinKey { relation, key };
        estimator.add_class(self.domain(0), &[(0, 0), (1, 1), (3, 0)].map(join_key), 1);
        estimator.add_class(self.domain(1), &[(1, 0), (2, 0)].map(join_key), 2);
        estimator.rows(0b1111)
    }
}

fn assert_within(factor: f64, estimate: f64, truth: f64) {
    assert!(estimate <= truth * factor && truth <= estimate * factor, "{estimate} against {truth}");
}

#[test]
fn no_changes_change_no_estimate() {
    for method in [Method::Default, Method::Paper] {
        let mut forum = Forum::built(&mut Rng::with_seed(1), 1000, method);
        let built = forum.state();
        assert_within(1.02, forum.updated().chain_rows(), built.chain_rows());
    }
}

#[test]
fn chains_see_new_keys() {
    for seed in 0..5 {
        let rng = &mut Rng::with_seed(seed);
        let mut forum = Forum::built(rng, 1000, Method::Default);
        forum.grow(rng, 2000);
        assert_within(1.2, forum.updated().chain_rows(), forum.chain_rows());
        forum.delete(2, || rng.u8(..3) == 0);
        assert_within(1.2, forum.updated().chain_rows(), forum.chain_rows());
    }
}

#[test]
fn a_small_change_rewrites_only_its_table() {
    let mut forum = Forum::built(&mut Rng::with_seed(1), 1000, Method::Default);
    let before = forum.state().table(3).rows;
    forum.insert(3, vec![Some(7)]);
    assert_eq!(forum.fold(), [3]);
    assert_eq!(forum.state().table(3).rows, before + 1.0);
}

#[test]
fn many_folds_in_a_row_do_not_drift() {
    for (seed, step) in [(0, 10), (1, 10), (2, 100), (3, 100)] {
        let rng = &mut Rng::with_seed(seed);
        let mut forum = Forum::built(rng, 1000, Method::Default);
        for _ in 0..500 / step {
            forum.grow(rng, step);
            forum.fold();
        }
        assert_within(1.3, forum.state().chain_rows(), forum.chain_rows());
    }
}

#[test]
fn a_table_is_counted_again_alone() {
    for seed in 0..5 {
        let rng = &mut Rng::with_seed(seed);
        let mut forum = Forum::built(rng, 1000, Method::Default);
        let (before, first_misfit) = (forum.blobs.get_mut().clone(), forum.count_again(3));
        forum.tables[3].extend_from_within(..);
        forum.delete(3, || rng.u8(..4) == 0);
        assert!(forum.count_again(3) < 1.5 * first_misfit, "seed {seed}");
        assert_within(1.15, forum.state().chain_rows(), forum.chain_rows());
        assert_eq!(forum.blobs.borrow().tables[..3], before.tables[..3]);
    }
}

#[test]
fn counting_again_tells_when_the_hot_keys_have_shifted() {
    let mut forum = Forum::built(&mut Rng::with_seed(1), 1000, Method::Default);
    let first_misfit = forum.count_again(3);
    let rare = (0..).find(|&user| forum.state().domain(0).slot_of_dominant(user).is_none());
    (0..2000).for_each(|_| forum.insert(3, vec![rare]));
    assert!(forum.count_again(3) > 2.0 * first_misfit);
}

#[test]
fn sampled_changes_still_serve() {
    for seed in 0..5 {
        let rng = &mut Rng::with_seed(seed);
        let mut forum = Forum::built(rng, 1000, Method::Default);
        forum.grow(rng, 3000);
        for table in [0, 2, 3] {
            forum.changes[table].shrink(2000);
        }
        assert_within(1.5, forum.updated().chain_rows(), forum.chain_rows());
    }
}

#[test]
fn a_key_that_grows_gets_its_own_counter() {
    for (method, user) in [(Method::Default, 3), (Method::Default, 5000), (Method::Paper, 3), (Method::Paper, 5000)] {
        let mut forum = Forum::built(&mut Rng::with_seed(2), 1000, method);
        (0..900).for_each(|_| forum.insert(3, vec![Some(user)]));
        let updated = forum.updated();
        let slot = updated.domain(0).slot_of_dominant(user).expect("the key is dominant");
        assert_within(1.05, updated.table(3).counts(0)[slot].into(), 900.0);
    }
}

#[test]
fn any_history_gives_valid_synopses_with_the_right_totals() {
    for seed in 0..60 {
        let rng = &mut Rng::with_seed(seed);
        let method = if seed % 3 == 0 { Method::Paper } else { Method::Default };
        let users = [0, 1, 20, 400][rng.usize(..4)];
        let mut forum = Forum::built(rng, users, method);
        for _ in 0..rng.usize(..6) {
            let (table, users, share) = (rng.usize(..4), rng.u64(..300), rng.f64() * 1.2);
            match rng.u8(..4) {
                0 => {
                    forum.tables[table].clear();
                    forum.changes[table].truncate(0.0);
                }
                1 => forum.delete(table, || rng.f64() < share),
                _ => forum.grow(rng, users),
            }
            if rng.bool() {
                forum.fold();
            }
        }
        let updated = forum.updated();
        assert!(updated.chain_rows().is_finite(), "seed {seed}");
        for (i, rows) in forum.tables.iter().enumerate() {
            let (table, key) = (updated.table(i), DOMAINS[i].len() - 1);
            assert_eq!(table.rows, rows.len() as f64);
            assert!(table.lines_up(key, updated.domain(DOMAINS[i][key])));
            if method == Method::Default && i > 0 {
                let counted: f32 = table.counts(key).iter().sum();
                assert!((f64::from(counted) - table.rows).abs() <= 3.0 + table.rows / 100.0, "seed {seed}: {counted}");
            }
        }
    }
}

#[test]
fn changes_stay_bounded_and_keep_their_weight() {
    let mut changes = Changes::new(7);
    for row in 0..600_000 {
        changes.insert(&[Some(if row % 10 == 0 { 0 } else { row }); 7]);
        assert!(changes.words() <= MOST_WORDS);
    }
    let weight = |rows: &dyn Fn(Key) -> bool| {
        changes.rows().filter(|row| rows(row.key(0).unwrap())).map(|row| f64::from(row.weight())).sum::<f64>()
    };
    assert_eq!(weight(&|key| key == 0), 60_000.0);
    assert_within(1.02, weight(&|key| (1..300_000).contains(&key)), 270_000.0);
}

#[test]
fn pieces_add_up_and_damage_is_refused() {
    let rng = &mut Rng::with_seed(3);
    let mut changes = Changes::new(2);
    changes.truncate(0.0);
    (0..500).for_each(|_| changes.insert(&[Some(rng.u64(..)), rng.bool().then_some(0)]));
    changes.delete(&[None, None]);
    let mut joined = Changes::new(2);
    for piece in changes.encode_pieces(300) {
        assert!(piece.len() <= 300);
        joined.append(&Changes::decode(&piece).unwrap());
    }
    assert_eq!(joined, changes);

    let bytes = changes.encode();
    assert!(Changes::decode(&bytes[..bytes.len() - 8]).is_err());
    for _ in 0..2000 {
        let mut damaged = bytes.clone();
        damaged[rng.usize(..100)] = rng.u8(..);
        if let Ok(read) = Changes::decode(&damaged) {
            assert!(read.rows().all(|row| row.weight().is_finite()) && read.rows_after(1.0).is_finite());
        }
    }
}
