//! A value that knows its type.

use crate::pg::data::cells::{ColumnType, KeyType, Typed};
use crate::pg::data::value;
use pgrx::pg_sys::{self, Datum, Oid};
use tkhist_core::key::Key;
use tkhist_core::synopsis::Cell;

/// Like the planner's nodes, it is valid for as long as the memory that it was made from.
#[derive(Clone, Copy)]
pub struct Constant {
    datum: Option<Datum>,
    pub type_id: Oid,
}

impl Constant {
    /// # Safety
    /// `datum` is NULL or a value of that type.
    pub unsafe fn new(datum: Option<Datum>, type_id: Oid) -> Self {
        Self { datum, type_id }
    }

    pub fn of_bool(value: bool) -> Self {
        Self { datum: Some(value.into()), type_id: pg_sys::BOOLOID }
    }

    /// A value from a column's dictionary, or NULL.
    pub fn of_cell(cell: Option<Cell<'static>>, column: &ColumnType) -> Self {
        let datum = cell.map(|cell| column.datum(cell).expect("a stored value has its column's form"));
        Self { datum, type_id: column.base }
    }

    /// `None` for NULL.
    pub fn datum(self) -> Option<Datum> {
        self.datum
    }

    /// `None` for NULL.
    pub fn print(self) -> Option<String> {
        // SAFETY: a value of that type.
        self.datum.map(|datum| unsafe { Typed::new(datum, self.type_id) }.print())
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

    /// `key_type` was made from this value's type. `None` for NULL.
    pub fn key(self, key_type: &KeyType) -> Option<Key> {
        // SAFETY: a value of that type.
        self.datum.map(|datum| unsafe { key_type.key(datum) })
    }

    /// The elements of an array.
    pub fn elements(self) -> Option<Vec<Self>> {
        // SAFETY: a type with an element type is an array.
        unsafe {
            let type_id = Some(pg_sys::get_base_element_type(self.type_id)).filter(|&id| id != pg_sys::InvalidOid)?;
            Some(value::array_elements(self.datum?).into_iter().map(|datum| Self { datum, type_id }).collect())
        }
    }

    /// A copy in the current memory context.
    pub fn kept(self) -> Self {
        unsafe extern "C-unwind" {
            fn datumCopy(value: Datum, by_value: bool, length: i32) -> Datum;
        }
        let (mut length, mut by_value) = (0, false);
        // SAFETY: the value is copied as what its type says that it is.
        let copy = |datum| unsafe {
            pg_sys::get_typlenbyval(self.type_id, &mut length, &mut by_value);
            pg_sys::ffi::pg_guard_ffi_boundary(|| datumCopy(datum, by_value, length.into()))
        };
        Self { datum: self.datum.map(copy), ..self }
    }
}
