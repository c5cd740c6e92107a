//! One row of a relation of the query.

use crate::pg::optimizer::expression::Constant;
use crate::pg::version;
use pgrx::pg_sys::{self, Datum};
use pgrx::varlena;

/// Its values lie in the memory context that was current when it was made.
#[derive(Clone, Copy)]
pub struct Row {
    relation: u32,
    /// Where it lies in its table, from 0 to 1.
    pub place: f32,
    values: Values,
}

#[derive(Clone, Copy)]
enum Values {
    Listed(&'static [Option<Constant>]),
    /// Most columns are never asked for, so each is found only then.
    Stored(pg_sys::HeapTuple, &'static Layout),
}

/// Where the columns of a base relation are in the rows of one of its tables.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    descriptor: pg_sys::TupleDesc,
    numbers: &'static [Option<i16>],
}

/// A value is withheld, or lies in a TOAST table, where reading has no bound and takes another lock.
#[derive(Clone, Copy, Debug)]
pub struct Unreadable;

impl Layout {
    /// # Safety
    /// `descriptor` is valid, and has an attribute of each number.
    pub(super) unsafe fn new(descriptor: pg_sys::TupleDesc, numbers: &[Option<i16>]) -> &'static Self {
        // SAFETY: the caller's promise. Rows outlive the open table, so they need a copy, which
        // includes the defaults of columns that were added later.
        let descriptor = unsafe { pg_sys::CreateTupleDescCopyConstr(descriptor) };
        &kept(&[Self { descriptor, numbers: kept(numbers) }])[0]
    }
}

impl Row {
    /// The values are those of the relation's columns, in order, with `None` for one not to be read.
    pub fn of_values(relation: usize, values: &[Option<Constant>]) -> Self {
        Self { relation: relation as u32, place: 0.0, values: Values::Listed(kept(values)) }
    }

    /// # Safety
    /// `tuple` is a copy of a row of the layout's table.
    pub(super) unsafe fn new(relation: usize, place: f32, tuple: pg_sys::HeapTuple, layout: &'static Layout) -> Self {
        Self { relation: relation as u32, place, values: Values::Stored(tuple, layout) }
    }

    /// Its relation's range table index.
    pub fn relation(&self) -> usize {
        self.relation as usize
    }

    pub fn get(&self, number: i16) -> Result<Option<Datum>, Unreadable> {
        let Values::Stored(tuple, layout) = self.values else {
            return self.constant(number as usize).map(|value| value.datum()).ok_or(Unreadable);
        };
        let number = layout.numbers.get(number as usize - 1).copied().flatten().ok_or(Unreadable)?;
        let mut is_null = false;
        // SAFETY: the descriptor is the row's and has the attribute, and a varlena starts with its header.
        unsafe {
            let datum = pg_sys::heap_getattr(tuple, number.into(), layout.descriptor, &mut is_null);
            let is_varlena = version::attribute(layout.descriptor, number as usize - 1).attlen == -1;
            let is_external = !is_null && is_varlena && varlena::varatt_is_1b_e(datum.cast_mut_ptr());
            if is_external { Err(Unreadable) } else { Ok((!is_null).then_some(datum)) }
        }
    }

    /// A value of a row that [`Self::of_values`] made.
    pub fn constant(&self, number: usize) -> Option<Constant> {
        if let Values::Listed(values) = self.values { *values.get(number - 1)? } else { None }
    }
}

/// A copy in the current memory context.
fn kept<T: Copy>(values: &[T]) -> &'static [T] {
    const { assert!(align_of::<T>() <= pg_sys::MAXIMUM_ALIGNOF as usize) };
    // SAFETY: the allocation has room for the values, and is aligned for them.
    unsafe {
        let start = pg_sys::palloc(size_of_val(values)).cast::<T>();
        start.copy_from_nonoverlapping(values.as_ptr(), values.len());
        std::slice::from_raw_parts(start, values.len())
    }
}
