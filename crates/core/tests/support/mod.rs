//! Tables in memory, built into synopses without a server.

#![allow(dead_code, reason = "each test binary uses a part")]

use std::cell::RefCell;
use std::cmp::Ordering;
use tkhist_core::bits::Bits;
use tkhist_core::build::{
    self, ColumnSpec, Detail, Field, KeySpec, Options, Outcome, Part, Pass, Row, Schema, Source, TableSpec,
};
use tkhist_core::estimate::{Filter, JoinKey, Jtkh, Selection};
use tkhist_core::format::{self, Blob, Description, Synopsis};
use tkhist_core::key::{self, Key};
use tkhist_core::synopsis::{Cell, Domain, DomainDescription, Table, TableDescription};

pub struct Data {
    pub keys: Vec<KeySpec>,
    /// Each row's keys, and its one filter column.
    pub rows: Vec<(Vec<Option<Key>>, Option<i64>)>,
}

impl Data {
    /// One row for each of the keys below `keys`, with the value `value(key)`.
    pub fn referenced(domain: usize, keys: i64, value: impl Fn(i64) -> i64) -> Self {
        let rows = (0..keys).map(|id| (vec![Some(key::from_ordinal(id))], Some(value(id)))).collect();
        Self { keys: vec![KeySpec { domain, is_unique: true }], rows }
    }

    /// Rows whose keys crowd toward 0, with some NULLs, and values below 10 that follow the first key.
    pub fn skewed(random: &mut fastrand::Rng, domains: &[usize], rows: usize, keys: i64) -> Self {
        let row = |_| {
            let ids: Vec<i64> = domains.iter().map(|_| (keys as f64 * random.f64().powi(4)) as i64).collect();
            let value = (random.u8(..20) > 0).then(|| (ids[0] + random.i64(..4).rem_euclid(4)) % 10);
            (ids.into_iter().map(|id| (random.u8(..20) > 0).then(|| key::from_ordinal(id))).collect(), value)
        };
        Self {
            keys: domains.iter().map(|&domain| KeySpec { domain, is_unique: false }).collect(),
            rows: (0..rows).map(row).collect(),
        }
    }

    /// The rows of each value of a key, among those whose filter column passes.
    pub fn counts(&self, key: usize, passes: impl Fn(Option<i64>) -> bool) -> Counts {
        let mut counts = Counts::new();
        for key in self.rows.iter().filter(|(_, value)| passes(*value)).filter_map(|(keys, _)| keys[key]) {
            *counts.entry(key).or_default() += 1.0;
        }
        counts
    }
}

pub type Counts = std::collections::BTreeMap<Key, f64>;

/// The rows of a star join of columns with these counts.
pub fn star_rows(columns: &[Counts]) -> f64 {
    columns[0].keys().map(|key| columns.iter().map(|counts| counts.get(key).unwrap_or(&0.0)).product::<f64>()).sum()
}

pub fn q_error(estimate: f64, truth: f64) -> f64 {
    let ratio = estimate.max(1.0) / truth.max(1.0);
    ratio.max(1.0 / ratio)
}

pub struct Stored<D> {
    pub blob: Blob,
    pub description: D,
}

impl<D: Description> Stored<D> {
    pub fn new(blob: Blob) -> Self {
        Self { description: format::verify(&blob).expect("the synopsis is valid"), blob }
    }

    pub fn view(&self) -> Synopsis<'_, D> {
        Synopsis::new(&self.description, &self.blob)
    }
}

pub struct Built {
    pub tables: Vec<Stored<TableDescription>>,
    pub domains: Vec<Stored<DomainDescription>>,
    pub outcome: Outcome,
}

impl Built {
    pub fn new(data: &[Data], options: &Options) -> Self {
        let columns = vec![ColumnSpec { host_ordered: false, detail: Detail::Normal }];
        let domains = data.iter().flat_map(|table| &table.keys).map(|key| key.domain + 1).max().unwrap_or(0);
        let tables =
            data.iter().map(|table| TableSpec { keys: table.keys.clone(), columns: columns.clone() }).collect();
        let source = Memory { data, tables: RefCell::default(), domains: RefCell::default() };
        let outcome =
            build::build(&Schema { tables, labelled: vec![false; domains], templates: Vec::new() }, options, &source);
        Self { tables: source.tables.into_inner(), domains: source.domains.into_inner(), outcome }
    }

    pub fn table(&self, table: usize) -> Table<'_> {
        self.tables[table].view()
    }

    pub fn domain(&self, domain: usize) -> Domain<'_> {
        self.domains[domain].view()
    }

    pub fn filter(&self, table: usize, passes: impl Fn(Option<i64>) -> bool) -> Filter {
        let table = self.table(table);
        let column = &table.columns[0];
        let value =
            |code| column.value(table.arrays, code).map(|cell| if let Cell::Word(word) = cell { word } else { 0 });
        Filter::Codes { column: 0, codes: Bits::from_fn(column.codes(), |code| passes(value(code))) }
    }

    /// An estimator over these tables and filters, with all keys of each domain joined.
    pub fn joined(&self, relations: &[(usize, Filter)], djpcd: bool) -> Jtkh<'_> {
        let mut estimator = self.unjoined(relations, djpcd);
        for domain in 0..self.domains.len() {
            let join_key = |(relation, &(table, _)): (usize, &(usize, Filter))| {
                self.table(table)
                    .keys
                    .iter()
                    .position(|key| key.domain as usize == domain)
                    .map(|key| JoinKey { relation, key })
            };
            estimator.add_class(
                self.domain(domain),
                &relations.iter().enumerate().filter_map(join_key).collect::<Vec<_>>(),
                1 << domain,
            );
        }
        estimator
    }

    pub fn unjoined(&self, relations: &[(usize, Filter)], djpcd: bool) -> Jtkh<'_> {
        let mut estimator = Jtkh::new(djpcd);
        for (table, filter) in relations {
            estimator.add_relation(Selection::new(self.table(*table), filter, 1.0));
        }
        estimator
    }

    /// The rows of the join of all tables, without filters.
    pub fn whole_join(&self) -> f64 {
        let relations: Vec<_> = (0..self.tables.len()).map(|table| (table, Filter::EVERYTHING)).collect();
        self.joined(&relations, true).rows((1 << relations.len()) - 1)
    }
}

struct Memory<'d> {
    data: &'d [Data],
    tables: RefCell<Vec<Stored<TableDescription>>>,
    domains: RefCell<Vec<Stored<DomainDescription>>>,
}

impl Source for Memory<'_> {
    fn scan(&self, table: usize, _pass: Pass, visit: &mut dyn FnMut(&mut dyn Row)) {
        self.data[table].rows.iter().for_each(|(keys, value)| visit(&mut MemoryRow { keys, value: *value }));
    }

    fn compare(&self, _table: usize, _column: usize, left: Cell<'_>, right: Cell<'_>) -> Ordering {
        left.cmp(&right)
    }

    fn with_table(&self, _table: usize, work: &mut dyn FnMut()) {
        work();
    }

    fn check_cancel(&self) {}

    fn origin(&self, _table: usize, _misfits: &[f32]) -> Vec<u8> {
        Vec::new()
    }

    fn finished(&self, part: Part, blob: Blob) {
        match part {
            Part::Table(_) => self.tables.borrow_mut().push(Stored::new(blob)),
            Part::Domain(_) => self.domains.borrow_mut().push(Stored::new(blob)),
            Part::KeyMap(_) => {}
        }
    }
}

struct MemoryRow<'d> {
    keys: &'d [Option<Key>],
    value: Option<i64>,
}

impl Row for MemoryRow<'_> {
    fn keys(&self) -> &[Option<Key>] {
        self.keys
    }

    fn age(&mut self, _key: usize) -> Option<f32> {
        None
    }

    fn field(&mut self, _column: usize) -> Field<'_> {
        self.value.map_or(Field::Null, |value| Field::Value(Cell::Word(value)))
    }

    fn label(&mut self, _key: usize) -> Vec<u8> {
        Vec::new()
    }
}
