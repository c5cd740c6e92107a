//! Values that outlast the rows that they came from.

use super::cells::{ColumnType, Typed};
use crate::pg::process::memory::Scratch;
use pgrx::pg_sys::{Datum, Oid};

/// A list of values, each of which may be NULL.
pub struct Copies {
    values: Vec<Option<(Datum, Oid)>>,
    memory: Scratch,
}

impl Copies {
    pub fn new() -> Self {
        Self { values: Vec::new(), memory: Scratch::new() }
    }

    #[inline]
    pub fn push(&mut self, column: &ColumnType, value: Option<Typed<'_>>) {
        self.values.push(value.map(|value| (column.checked(column.copy(value, &self.memory)), column.declared())));
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<Typed<'_>> {
        // SAFETY: a value of that type, which lasts until the list is cleared.
        self.values[index].map(|(datum, type_id)| unsafe { Typed::new(datum, type_id) })
    }

    pub fn bytes(&self) -> usize {
        self.memory.bytes()
    }

    pub fn clear(&mut self) {
        self.values.clear();
        self.memory.clear();
    }
}
