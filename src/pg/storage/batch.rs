//! Adds the values of expressions to scanned rows. Rows wait in batches, since a subtransaction for
//! each would cost more than the scan.

use super::scan::Tuple;
use crate::pg::data::cells::{ColumnType, Typed};
use crate::pg::executor::computation::Computation;
use crate::pg::process::memory::Scratch;
use pgrx::pg_sys::{self, Datum, Oid};

const MOST_ROWS: usize = 256;

/// Each row comes with a `T`, and is passed on with it.
pub struct Batch<'b, T> {
    /// The table's number of each column.
    numbers: Vec<i16>,
    types: Vec<ColumnType>,
    /// As a [`Tuple`] wants them.
    positions: Vec<(i16, Oid)>,
    /// Each with the position of the column that it fills.
    computations: Vec<(usize, &'b Computation)>,
    /// Row by row.
    values: Vec<Datum>,
    nulls: Vec<bool>,
    tags: Vec<T>,
    memory: Scratch,
}

impl<'b, T> Batch<'b, T> {
    /// `columns` are the numbers and types of the rows' columns, among them those that are
    /// `computed` and their inputs. `None` if none is computed.
    pub fn new(columns: &[(i16, Oid)], computed: &'b [(i16, Computation)]) -> Option<Self> {
        let position = |(number, own): &'b (i16, Computation)| {
            Some((columns.iter().position(|&column| column == (*number, own.type_id))?, own))
        };
        let computations: Vec<_> = computed.iter().filter_map(position).collect();
        (!computations.is_empty()).then(|| Self {
            numbers: columns.iter().map(|column| column.0).collect(),
            types: columns.iter().map(|column| ColumnType::new(column.1, pg_sys::InvalidOid)).collect(),
            positions: (1..).zip(columns.iter().map(|column| column.1)).collect(),
            computations,
            values: Vec::new(),
            nulls: Vec::new(),
            tags: Vec::new(),
            memory: Scratch::new(),
        })
    }

    pub fn add(&mut self, tuple: Tuple<'_>, tag: T, visit: &mut impl FnMut(Tuple<'_>, T)) {
        for (position, column) in self.types.iter().enumerate() {
            let value = tuple.get(position);
            self.nulls.push(value.is_none());
            self.values.push(value.map_or(Datum::null(), |own| self.memory.run(|| column.copy(own))));
        }
        self.tags.push(tag);
        if self.tags.len() >= MOST_ROWS {
            self.flush(visit);
        }
    }

    /// Call this before the scan's snapshot ends, since wide values are still in the table.
    pub fn flush(&mut self, visit: &mut impl FnMut(Tuple<'_>, T)) {
        let width = self.numbers.len();
        for &(position, computation) in &self.computations {
            let input = |row: usize, number: i16| {
                let column = self.numbers.iter().position(|&own| own == number)?;
                let index = row * width + column;
                // SAFETY: a copy of a value of this column, which lives until the reset below.
                (!self.nulls[index]).then(|| unsafe { Typed::new(self.values[index], self.positions[column].1) })
            };
            for (row, value) in computation.run(self.tags.len(), input, &self.memory).into_iter().enumerate() {
                self.nulls[row * width + position] = value.is_none();
                self.values[row * width + position] =
                    value.map_or(Datum::null(), |own| self.types[position].checked(own));
            }
        }
        for ((values, nulls), tag) in self.values.chunks(width).zip(self.nulls.chunks(width)).zip(self.tags.drain(..)) {
            let tuple = Tuple { values: values.as_ptr(), nulls: nulls.as_ptr(), columns: &self.positions };
            self.memory.run(|| visit(tuple, tag));
        }
        self.values.clear();
        self.nulls.clear();
        // SAFETY: no row is left.
        unsafe { self.memory.reset() };
    }
}
