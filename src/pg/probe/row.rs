//! One row of a relation of the query.

use crate::pg::optimizer::expression::Constant;
use crate::pg::process::memory::Context;
use crate::pg::version;
use pgrx::{pg_sys, varlena};

/// Its values last for `'m`.
#[derive(Clone, Copy)]
pub struct Row<'m> {
    relation: u32,
    /// Where it lies in its table, from 0 to 1.
    pub place: f32,
    values: Values<'m>,
}

#[derive(Clone, Copy)]
enum Values<'m> {
    Listed(&'m [Option<Constant<'m>>]),
    /// Most columns are never asked for, so each is found only then.
    Stored(pg_sys::HeapTuple, &'m Layout<'m>),
}

/// Where the columns of a base relation are in the rows of one of its tables.
#[derive(Clone, Copy)]
pub(super) struct Layout<'m> {
    descriptor: pg_sys::TupleDesc,
    numbers: &'m [Option<i16>],
}

/// A value is withheld, or lies in a TOAST table, where reading has no bound and takes another lock.
#[derive(Clone, Copy, Debug)]
pub struct Unreadable;

impl<'m> Layout<'m> {
    /// # Safety
    /// `descriptor` is valid, and has an attribute of each number.
    pub(super) unsafe fn new(descriptor: pg_sys::TupleDesc, numbers: &[Option<i16>], memory: Context<'m>) -> &'m Self {
        // SAFETY: the caller's promise. Rows outlive the open table, so they need a copy, which
        // includes the defaults of columns that were added later.
        let descriptor = memory.run(|| unsafe { pg_sys::CreateTupleDescCopyConstr(descriptor) });
        &memory.copy(&[Self { descriptor, numbers: memory.copy(numbers) }])[0]
    }
}

impl<'m> Row<'m> {
    /// The values are those of the relation's columns, in order, with `None` for one not to be read.
    pub fn of_values(relation: usize, values: &[Option<Constant<'m>>], memory: Context<'m>) -> Self {
        Self { relation: relation as u32, place: 0.0, values: Values::Listed(memory.copy(values)) }
    }

    /// # Safety
    /// `tuple` is a copy of a row of the layout's table, and lasts for `'m`.
    pub(super) unsafe fn new(relation: usize, place: f32, tuple: pg_sys::HeapTuple, layout: &'m Layout<'m>) -> Self {
        Self { relation: relation as u32, place, values: Values::Stored(tuple, layout) }
    }

    /// Its relation's range table index.
    pub fn relation(&self) -> usize {
        self.relation as usize
    }

    pub fn get(&self, number: i16) -> Result<Constant<'m>, Unreadable> {
        let position = usize::try_from(number - 1).map_err(|_| Unreadable)?;
        let (tuple, layout) = match self.values {
            Values::Listed(values) => return values.get(position).copied().flatten().ok_or(Unreadable),
            Values::Stored(tuple, layout) => (tuple, layout),
        };
        let number = layout.numbers.get(position).copied().flatten().ok_or(Unreadable)?;
        let mut is_null = false;
        // SAFETY: the descriptor is the row's and has the attribute, and a varlena starts with its header.
        unsafe {
            let datum = pg_sys::heap_getattr(tuple, number.into(), layout.descriptor, &mut is_null);
            let attribute = version::attribute(layout.descriptor, number as usize - 1);
            if !is_null && attribute.attlen == -1 && varlena::varatt_is_1b_e(datum.cast_mut_ptr()) {
                return Err(Unreadable);
            }
            Ok(Constant::new((!is_null).then_some(datum), attribute.atttypid))
        }
    }
}
