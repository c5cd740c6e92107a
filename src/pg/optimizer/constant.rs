//! A value that knows its type.

use crate::pg::data::cells::{ColumnType, KeyType};
use crate::pg::data::value;
use crate::pg::process::memory::Context;
use pgrx::pg_sys::{self, Datum, Oid};
use std::marker::PhantomData;
use tkhist_core::key::Key;
use tkhist_core::synopsis::Cell;

/// The memory that it lies in lasts for `'v`.
#[derive(Clone, Copy)]
pub struct Constant<'v> {
    datum: Option<Datum>,
    type_id: Oid,
    life: PhantomData<&'v ()>,
}

/// The type that a function takes an argument as.
pub(in crate::pg) struct Parameter {
    type_id: Oid,
    /// The last type that was found to fit, since finding that out takes a catalog lookup.
    fitting: std::cell::Cell<Oid>,
}

impl Parameter {
    pub fn new(type_id: Oid) -> Self {
        Self { type_id, fitting: type_id.into() }
    }

    /// Whether values of that type are stored as this one's are.
    #[inline]
    pub fn takes(&self, type_id: Oid) -> bool {
        // SAFETY: catalog lookups.
        let fits = type_id == self.fitting.get()
            || unsafe { pg_sys::IsBinaryCoercible(type_id, pg_sys::getBaseType(self.type_id)) };
        if fits {
            self.fitting.set(type_id);
        }
        fits
    }

    /// `None` for NULL.
    #[inline]
    pub fn datum(&self, value: Constant) -> Option<Datum> {
        value.datum.inspect(|_| assert!(self.takes(value.type_id), "the value has the parameter's type"))
    }
}

impl<'v> Constant<'v> {
    /// # Safety
    /// `datum` is NULL or a value of that type, which lasts for `'v`.
    pub unsafe fn new(datum: Option<Datum>, type_id: Oid) -> Self {
        Self { datum, type_id, life: PhantomData }
    }

    pub fn of_bool(value: bool) -> Self {
        Self { datum: Some(value.into()), type_id: pg_sys::BOOLOID, life: PhantomData }
    }

    /// A value from a column's dictionary, or NULL.
    pub fn of_cell(cell: Option<Cell<'v>>, column: &ColumnType) -> Self {
        let datum = cell.map(|cell| column.datum(cell).expect("a stored value has its column's form"));
        Self { datum, type_id: column.base, life: PhantomData }
    }

    /// `None` for NULL.
    pub(in crate::pg) fn datum(self) -> Option<Datum> {
        self.datum
    }

    pub fn type_id(self) -> Oid {
        self.type_id
    }

    pub fn is_null(self) -> bool {
        self.datum.is_none()
    }

    /// `None` for NULL.
    pub fn print(self) -> Option<String> {
        // SAFETY: a value of that type.
        self.datum.map(|datum| unsafe { value::output(datum, self.type_id) })
    }

    pub fn is_true(self) -> bool {
        self.datum.is_some_and(|datum| datum.value() as u8 != 0)
    }

    pub fn integer(self) -> Option<i64> {
        match self.type_id {
            pg_sys::INT4OID => Some((self.datum?.value() as i32).into()),
            pg_sys::INT8OID => Some(self.datum?.value() as i64),
            _ => None,
        }
    }

    /// Another whole number of the same type.
    pub fn with_integer(self, value: i64) -> Option<Self> {
        self.integer().map(|_| Self { datum: Some(value.into()), ..self })
    }

    /// `None` for NULL.
    pub fn key(self, key_type: &KeyType) -> Option<Key> {
        let types = [key_type.column.declared(), key_type.column.base];
        assert!(types.contains(&self.type_id), "the key's type was made from the value's");
        // SAFETY: a value of that type.
        self.datum.map(|datum| unsafe { key_type.key(datum) })
    }

    /// The elements of an array.
    pub fn elements(self, memory: Context<'v>) -> Option<Vec<Self>> {
        // SAFETY: a type with an element type is an array. Its elements lie in it, or in an expanded copy.
        memory.run(|| unsafe {
            let type_id = Some(pg_sys::get_base_element_type(self.type_id)).filter(|&id| id != pg_sys::InvalidOid)?;
            Some(value::array_elements(self.datum?).into_iter().map(|datum| Self::new(datum, type_id)).collect())
        })
    }

    /// The number of an array's elements. NULL has none.
    pub fn length(self) -> Option<usize> {
        // SAFETY: a type with an element type is an array, whose header is followed by its dimensions.
        unsafe {
            Some(pg_sys::get_base_element_type(self.type_id)).filter(|&id| id != pg_sys::InvalidOid)?;
            Some(self.datum.map_or(0, |datum| {
                let array = pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
                pg_sys::ArrayGetNItems((*array).ndim, array.add(1).cast()) as usize
            }))
        }
    }

    pub fn copy_to<'m>(self, memory: Context<'m>) -> Constant<'m> {
        unsafe extern "C-unwind" {
            fn datumCopy(value: Datum, by_value: bool, length: i32) -> Datum;
        }
        let (mut length, mut by_value) = (0, false);
        // SAFETY: the value is copied as what its type says that it is.
        memory.run(|| unsafe {
            let copy = |datum| {
                pg_sys::get_typlenbyval(self.type_id, &mut length, &mut by_value);
                pg_sys::ffi::pg_guard_ffi_boundary(|| datumCopy(datum, by_value, length.into()))
            };
            Constant::new(self.datum.map(copy), self.type_id)
        })
    }
}
