//! A scanned row as the core sees it.

use super::shape::Shape;
use crate::pg::data::cells::{self, ColumnType, KeyType, Typed};
use crate::pg::data::text;
use crate::pg::storage::scan::Tuple;
use crate::store::origin::PART_COLUMN;
use pgrx::pg_sys::Oid;
use tkhist_core::build::{Draw, Field, Pass, Row};
use tkhist_core::key::Key;
use tkhist_core::synopsis::Cell;

/// A key's label is cut to this many bytes.
const MAX_LABEL_BYTES: usize = 60;

/// The values of one row, counted as in [`Reader::wanted`].
#[derive(Clone, Copy)]
pub enum Values<'r> {
    Stored(Tuple<'r>),
    /// With those of its expressions.
    Computed(&'r [Option<Typed<'r>>]),
}

impl<'r> Values<'r> {
    /// `None` for NULL.
    #[inline]
    pub fn get(self, column: usize) -> Option<Typed<'r>> {
        match self {
            Self::Stored(tuple) => tuple.get(column),
            Self::Computed(values) => values[column],
        }
    }
}

/// Where a pass finds each thing among the columns that it reads.
pub struct Reader {
    /// The number and the type of each.
    pub wanted: Vec<(i16, Oid)>,
    keys: Vec<Vec<(usize, KeyType)>>,
    ages: Vec<Option<(usize, ColumnType)>>,
    /// `None` for the column that tells the part.
    columns: Vec<Option<(usize, ColumnType)>>,
}

impl Reader {
    pub fn new(shape: &Shape, pass: Pass) -> Self {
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
        let ages = shape.keys.iter().map(|key| key.age.filter(|_| pass == Pass::Count));
        let ages = ages.map(|age| age.map(|(number, column_type)| (position(number), column_type))).collect();
        let columns = if pass == Pass::Count { &[] } else { &shape.columns[..] };
        let columns = columns
            .iter()
            .map(|column| (column.number != PART_COLUMN).then(|| (position(column.number), column.column_type)));
        let columns = columns.collect();
        shape.inputs().for_each(|number| _ = position(number));
        let wanted = numbers.into_iter().map(|number| (number, shape.attribute(number).type_id.into())).collect();
        Self { keys, ages, columns, wanted }
    }

    /// Turns the values of the table's part at this position into rows for `visit`.
    pub fn rows<'v>(
        &'v self,
        part: usize,
        mut visit: impl FnMut(&mut dyn Row) + 'v,
    ) -> impl FnMut(Values<'_>, Draw) + 'v {
        let (mut keys, mut buffer) = (vec![None; self.keys.len()], Vec::new());
        move |values, draw| {
            for (key, parts) in keys.iter_mut().zip(&self.keys) {
                *key = cells::composite_key(parts.iter().map(|(column, part)| Some(part.key_of(values.get(*column)?))));
            }
            visit(&mut CurrentRow { reader: self, values, keys: &keys, draw, part, buffer: &mut buffer });
        }
    }
}

struct CurrentRow<'r> {
    reader: &'r Reader,
    values: Values<'r>,
    keys: &'r [Option<Key>],
    draw: Draw,
    part: usize,
    buffer: &'r mut Vec<u64>,
}

impl Row for CurrentRow<'_> {
    fn keys(&self) -> &[Option<Key>] {
        self.keys
    }

    fn draw(&self) -> Draw {
        self.draw
    }

    fn age(&mut self, key: usize) -> Option<f32> {
        let (column, column_type) = self.reader.ages[key]?;
        Some(column_type.word_of(self.values.get(column)?) as f32)
    }

    fn field(&mut self, column: usize) -> Field<'_> {
        let Some((column, column_type)) = &self.reader.columns[column] else {
            return Field::Value(Cell::Word(self.part as i64));
        };
        self.values.get(*column).map_or(Field::Null, |datum| column_type.field(datum, self.buffer))
    }

    fn fingerprints(&mut self, columns: &[usize], out: &mut [Option<u64>]) {
        for (&column, out) in columns.iter().zip(out) {
            *out = match &self.reader.columns[column] {
                Some((column, column_type)) => self.values.get(*column).map(|datum| column_type.fingerprint(datum)),
                None => Some(self.part as u64),
            };
        }
    }

    fn label(&mut self, key: usize) -> Vec<u8> {
        // A part that is cut short still fills the label.
        let most = MAX_LABEL_BYTES + cells::MAX_CHARACTER_BYTES;
        let print = |(column, _): &(usize, KeyType)| Some(self.values.get(*column)?.print_start(most));
        let parts: Vec<Vec<u8>> = self.reader.keys[key].iter().filter_map(print).collect();
        let label = if let [only] = &parts[..] { only.clone() } else { [b"(", &parts.join(&b',')[..], b")"].concat() };
        text::clip(label, MAX_LABEL_BYTES)
    }
}
