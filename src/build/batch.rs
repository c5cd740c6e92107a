//! Adds the values of expressions to scanned rows. Rows wait in batches, since a subtransaction for
//! each would cost more than the scan.

use super::memory::RowMemory;
use super::row::Values;
use crate::pg::data::cells::{ColumnType, Typed};
use crate::pg::data::copies::Copies;
use crate::pg::process::memory::Scratch;
use crate::terms::computation::Computation;
use pgrx::pg_sys::{self, Oid};
use tkhist_core::build::Draw;

const MOST_ROWS: usize = 256;
/// For the rows that wait, and again for the values of their expressions.
const MOST_BYTES: usize = 4 << 20;

pub struct Batch<'b> {
    /// The table's number and the type of each column.
    columns: Vec<(i16, ColumnType)>,
    /// Each with the position of the column that it fills.
    computations: Vec<(usize, &'b Computation)>,
    /// Row by row.
    values: Copies,
    draws: Vec<Draw>,
    /// How many rows to compute at once. Wide results lower it.
    stride: usize,
    results: Scratch,
    memory: RowMemory,
}

impl<'b> Batch<'b> {
    /// `columns` are the numbers and types of the rows' columns, among them those that are
    /// `computed` and their inputs. `None` if none is computed.
    pub fn new(columns: &[(i16, Oid)], computed: &'b [(i16, Computation)]) -> Option<Self> {
        let position = |(number, computation): &'b (i16, Computation)| {
            Some((columns.iter().position(|&column| column == (*number, computation.type_id))?, computation))
        };
        let computations: Vec<_> = computed.iter().filter_map(position).collect();
        (!computations.is_empty()).then(|| Self {
            columns: columns.iter().map(|&(number, id)| (number, ColumnType::new(id, pg_sys::InvalidOid))).collect(),
            computations,
            values: Copies::new(),
            draws: Vec::new(),
            stride: MOST_ROWS,
            results: Scratch::new(),
            memory: RowMemory::new(),
        })
    }

    pub fn add(&mut self, row: Values<'_>, draw: Draw, visit: &mut impl FnMut(Values<'_>, Draw)) {
        for (position, (_, column)) in self.columns.iter().enumerate() {
            self.values.push(column, row.get(position));
        }
        self.draws.push(draw);
        if self.draws.len() >= MOST_ROWS || self.values.bytes() > MOST_BYTES {
            self.flush(visit);
        }
    }

    /// Call this before the scan's snapshot ends, since wide values are still in the table.
    pub fn flush(&mut self, visit: &mut impl FnMut(Values<'_>, Draw)) {
        let mut first = 0;
        while first < self.draws.len() {
            let rows = self.pass_on(first, visit);
            self.results.clear();
            self.stride = MOST_ROWS.min(2 * rows);
            first += rows;
        }
        self.values.clear();
        self.draws.clear();
    }

    /// Visits as many rows from the `first` as there is room to compute, and returns their number.
    fn pass_on(&mut self, first: usize, visit: &mut impl FnMut(Values<'_>, Draw)) -> usize {
        let (width, room) = (self.columns.len(), MOST_BYTES / self.computations.len());
        let stored = |row: usize, position: usize| self.values.get((first + row) * width + position);
        let input = |row: usize, number: i16| stored(row, self.columns.iter().position(|column| column.0 == number)?);
        let (mut rows, mut results) = (self.stride.min(self.draws.len() - first), Vec::new());
        for &(position, computation) in &self.computations {
            let values = computation.run_within(room, rows, input, &self.results);
            rows = values.len();
            results.push((position, values));
        }
        let mut whole: Vec<Option<Typed<'_>>> = Vec::with_capacity(width);
        for row in 0..rows {
            whole.clear();
            whole.extend((0..width).map(|position| stored(row, position)));
            results.iter().for_each(|(position, values)| whole[*position] = values[row]);
            self.memory.run(|| visit(Values::Computed(&whole), self.draws[first + row]));
        }
        rows
    }
}
