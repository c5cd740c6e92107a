//! Feeds a component's tables to the core, and stores what comes back.

use super::progress::Progress;
use super::scan::{self, Tuple};
use super::shape::Shape;
use crate::pg::data::cells::{self, ColumnType, KeyType};
use crate::pg::data::{text, value};
use crate::pg::process::memory::Scratch;
use crate::pg::schema::relation::Relation;
use crate::pg::schema::{catalog, role};
use crate::store::origin::{PART_COLUMN, Part as StoredPart};
use crate::store::{self, Address, Kind, write};
use pgrx::pg_sys;
use std::cell::{Cell as Counter, RefCell};
use std::cmp::Ordering;
use tkhist_core::build::{Field, Part, Pass, Row, Source};
use tkhist_core::format::Blob;
use tkhist_core::key::Key;
use tkhist_core::synopsis::Cell;

/// A key's label is cut to this many bytes.
const MAX_LABEL_BYTES: usize = 60;

pub struct Tables<'b> {
    shapes: &'b [Shape],
    build: i64,
    stamp: i64,
    first_domain: u32,
    scan_percent: f64,
    progress: &'b Progress,
    /// The parts of the table that was scanned last.
    parts: RefCell<Vec<StoredPart>>,
    comparisons: Counter<usize>,
    scratch: Scratch,
    pub rows: Counter<f64>,
    pub bytes: Counter<usize>,
}

impl<'b> Tables<'b> {
    pub fn new(shapes: &'b [Shape], build: i64, first_domain: u32, scan_percent: f64, progress: &'b Progress) -> Self {
        Self {
            shapes,
            build,
            stamp: store::random_id(),
            first_domain,
            scan_percent,
            progress,
            parts: RefCell::default(),
            comparisons: Counter::new(0),
            scratch: Scratch::new(),
            rows: Counter::new(0.0),
            bytes: Counter::new(0),
        }
    }

    fn scan_part(
        &self,
        shape: &Shape,
        index: usize,
        pass: Pass,
        share: f64,
        visit: &mut dyn FnMut(&mut dyn Row),
    ) -> StoredPart {
        let part = Relation::open(shape.parts[index]).expect("the part is locked");
        let reader = Reader::new(shape, pass);
        let own_number = |&number: &i16| catalog::column_number(part.id(), &catalog::column_name(shape.table, number)?);
        let numbers: Vec<i16> =
            reader.numbers.iter().map(own_number).collect::<Option<_>>().expect("a child has its parent's columns");
        let (mut keys, mut buffer, mut rows) = (vec![None; shape.keys.len()], Vec::new(), 0u64);
        // Read first: rows that commit during the scan must count as changes.
        let observed = StoredPart::observe(&part, 0.0);
        role::run_as(part.class().relowner, || {
            scan::rows(&part, &numbers, share, &mut |tuple| {
                for (key, parts) in keys.iter_mut().zip(&reader.keys) {
                    // SAFETY: the datum is of the column that the type was made for.
                    *key = cells::composite_key(
                        parts.iter().map(|(column, part)| Some(unsafe { part.key(tuple.get(*column)?) })),
                    );
                }
                visit(&mut CurrentRow { reader: &reader, tuple, keys: &keys, part: index, buffer: &mut buffer });
                rows += 1;
                self.progress.count_row();
            });
        });
        StoredPart { rows: rows as f64 / share, ..observed }
    }
}

impl Source for Tables<'_> {
    fn scan(&self, table: usize, pass: Pass, visit: &mut dyn FnMut(&mut dyn Row)) -> f64 {
        let shape = &self.shapes[table];
        let share = shape.scan_share(self.scan_percent, self.shapes);
        self.progress.start_scan(shape.table, pass);
        *self.parts.borrow_mut() =
            (0..shape.parts.len()).map(|part| self.scan_part(shape, part, pass, share, visit)).collect();
        share
    }

    fn compare(&self, table: usize, column: usize, left: Cell<'_>, right: Cell<'_>) -> Ordering {
        let column_type = &self.shapes[table].columns[column].column_type;
        self.comparisons.set(self.comparisons.get() + 1);
        if self.comparisons.get().is_multiple_of(1024) {
            self.check_cancel();
            // SAFETY: what a comparison allocates is not used after it.
            unsafe { self.scratch.reset() };
        }
        let datum = |cell| column_type.datum(cell).expect("the build keeps cells aligned");
        // SAFETY: the core asks only about ordered columns, with cells that `field` made.
        self.scratch.run(|| unsafe { column_type.compare(datum(left), datum(right)) })
    }

    fn with_table(&self, table: usize, work: &mut dyn FnMut()) {
        role::run_as(self.shapes[table].owner, work);
    }

    fn check_cancel(&self) {
        pg_sys::check_for_interrupts!();
    }

    fn origin(&self, table: usize) -> Vec<u8> {
        self.shapes[table].origin(self.parts.borrow().clone(), self.first_domain).encode()
    }

    fn finished(&self, part: Part, blob: Blob) {
        self.bytes.set(self.bytes.get() + blob.len());
        let address = |kind, object| Address { build: self.build, kind, object, stamp: self.stamp };
        match part {
            Part::Table(table) => {
                let shape = &self.shapes[table];
                let address = address(Kind::Table, shape.table.to_u32());
                write::put_blob(address, shape.table, &blob);
                write::put_members(address, &shape.family, shape.is_home);
                self.rows.set(self.rows.get() + self.parts.borrow().iter().map(|part| part.rows).sum::<f64>());
                self.progress.finish_table();
            }
            Part::Domain(domain) => {
                let is_member = |shape: &&Shape| shape.keys.iter().any(|key| key.domain == domain);
                let is_referenced = |shape: &&Shape| shape.keys.iter().any(|key| key.domain == domain && key.is_unique);
                let shape = self
                    .shapes
                    .iter()
                    .find(is_referenced)
                    .or(self.shapes.iter().find(is_member))
                    .expect("a domain has a key");
                write::put_blob(address(Kind::Domain, self.first_domain + domain as u32), shape.table, &blob);
            }
        }
    }
}

/// Where a pass finds each thing among the columns that it reads.
struct Reader {
    numbers: Vec<i16>,
    keys: Vec<Vec<(usize, KeyType)>>,
    ages: Vec<Option<(usize, ColumnType)>>,
    /// `None` for the column that tells the part.
    columns: Vec<Option<(usize, ColumnType)>>,
}

impl Reader {
    fn new(shape: &Shape, pass: Pass) -> Self {
        let mut numbers = Vec::new();
        let mut position = |number: i16| {
            numbers.iter().position(|&known| known == number).unwrap_or_else(|| {
                numbers.push(number);
                numbers.len() - 1
            })
        };
        let keys = shape
            .keys
            .iter()
            .map(|key| key.columns.iter().map(|&(number, part)| (position(number), part)).collect())
            .collect();
        let ages =
            shape.keys.iter().map(|key| key.age.map(|(number, column_type)| (position(number), column_type))).collect();
        let columns = if pass == Pass::Count { &[] } else { &shape.columns[..] };
        let columns = columns
            .iter()
            .map(|column| (column.number != PART_COLUMN).then(|| (position(column.number), column.column_type)));
        Self { keys, ages, columns: columns.collect(), numbers }
    }
}

struct CurrentRow<'r> {
    reader: &'r Reader,
    tuple: Tuple<'r>,
    keys: &'r [Option<Key>],
    part: usize,
    buffer: &'r mut Vec<u64>,
}

impl Row for CurrentRow<'_> {
    fn keys(&self) -> &[Option<Key>] {
        self.keys
    }

    fn age(&mut self, key: usize) -> Option<f32> {
        let (column, column_type) = self.reader.ages[key]?;
        Some(column_type.word(self.tuple.get(column)?) as f32)
    }

    fn field(&mut self, column: usize) -> Field<'_> {
        let Some((column, column_type)) = &self.reader.columns[column] else {
            return Field::Value(Cell::Word(self.part as i64));
        };
        // SAFETY: the datum is of this column, and lives until the next row.
        self.tuple.get(*column).map_or(Field::Null, |datum| unsafe { column_type.field(datum, self.buffer) })
    }

    fn fingerprints(&mut self, columns: &[usize], out: &mut [Option<u64>]) {
        for (&column, out) in columns.iter().zip(out) {
            *out = match &self.reader.columns[column] {
                Some((column, column_type)) => {
                    // SAFETY: the datum is of this column.
                    self.tuple.get(*column).map(|datum| unsafe { column_type.fingerprint(datum) })
                }
                None => Some(self.part as u64),
            };
        }
    }

    fn label(&mut self, key: usize) -> Vec<u8> {
        let print = |(column, part): &(usize, KeyType)| {
            // SAFETY: the datum is of the column that the type was made for.
            self.tuple.get(*column).map(|datum| unsafe { value::output(datum, part.column.base) })
        };
        let parts: Vec<String> = self.reader.keys[key].iter().filter_map(print).collect();
        text::clip(
            text::encode(&if let [only] = &parts[..] { only.clone() } else { format!("({})", parts.join(",")) }),
            MAX_LABEL_BYTES,
        )
    }
}
