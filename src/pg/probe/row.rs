//! One row of a relation of the query.

use crate::pg::optimizer::expression::Constant;
use pgrx::pg_sys::{self, Datum};

/// Its values lie in the memory context that was current when it was made.
#[derive(Clone, Copy)]
pub struct Row {
    relation: u32,
    /// Where it lies in its table, from 0 to 1.
    pub place: f32,
    fields: &'static [Field],
}

#[derive(Clone, Copy)]
pub(super) enum Field {
    Null,
    Value(Datum),
    Typed(Constant),
    Unreadable,
}

/// A value is withheld, or lies in a TOAST table, where reading has no bound and takes another lock.
#[derive(Clone, Copy, Debug)]
pub struct Unreadable;

impl Row {
    /// The values are those of the relation's columns, in order, with `None` for one not to be read.
    pub fn of_values(relation: usize, values: &[Option<Constant>]) -> Self {
        let field = |value: &Option<Constant>| value.map_or(Field::Unreadable, Field::Typed);
        Self::new(relation, 0.0, values.iter().map(field))
    }

    pub(super) fn new(relation: usize, place: f32, fields: impl ExactSizeIterator<Item = Field>) -> Self {
        let count = fields.len();
        // SAFETY: each field of the allocation is written before the slice is made.
        let fields = unsafe {
            let start = pg_sys::palloc(count * size_of::<Field>()).cast::<Field>();
            let written = fields.take(count).enumerate().map(|(i, field)| start.add(i).write(field)).count();
            std::slice::from_raw_parts(start, written)
        };
        Self { relation: relation as u32, place, fields }
    }

    /// Its relation's range table index.
    pub fn relation(&self) -> usize {
        self.relation as usize
    }

    pub fn get(&self, number: i16) -> Result<Option<Datum>, Unreadable> {
        match self.fields.get(number as usize - 1) {
            Some(Field::Null) => Ok(None),
            Some(&Field::Value(datum)) => Ok(Some(datum)),
            Some(Field::Typed(value)) => Ok(value.datum()),
            Some(Field::Unreadable) | None => Err(Unreadable),
        }
    }

    /// A value of a row that [`Self::of_values`] made.
    pub fn constant(&self, number: usize) -> Option<Constant> {
        if let Field::Typed(value) = self.fields.get(number - 1)? { Some(*value) } else { None }
    }
}
