//! Types of columns, and whether they can be compared.

use crate::pg::data::text;
use pgrx::pg_sys::{self, Oid};

/// The column's type, seen through domains. `None` if the column was dropped.
pub fn of_column(table: Oid, column: i16) -> Option<Oid> {
    // SAFETY: catalog lookups.
    unsafe {
        let id = pg_sys::get_atttype(table, column);
        (id != pg_sys::InvalidOid).then(|| pg_sys::getBaseType(id))
    }
}

pub fn base(id: Oid) -> Oid {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::getBaseType(id) }
}

pub fn exists(id: Oid) -> bool {
    // SAFETY: a catalog lookup, which gives 0 for a type that is gone.
    unsafe { pg_sys::get_typtype(id) != 0 }
}

pub fn name(id: Oid) -> String {
    // SAFETY: a catalog lookup that returns a C string.
    unsafe { text::from_c(pg_sys::format_type_be(id)) }.unwrap_or_default()
}

/// Whether both types have an equality operator, and one converts to the other implicitly.
pub fn comparable(left: Oid, right: Oid) -> bool {
    // SAFETY: entries of the type cache live as long as the backend.
    let has_equality =
        |id| unsafe { (*pg_sys::lookup_type_cache(id, pg_sys::TYPECACHE_EQ_OPR as i32)).eq_opr != pg_sys::InvalidOid };
    // SAFETY: a catalog lookup on two arrays of one type each.
    let converts = |from: Oid, to: Oid| unsafe {
        pg_sys::can_coerce_type(1, &from, &to, pg_sys::CoercionContext::COERCION_IMPLICIT)
    };
    has_equality(left) && has_equality(right) && (converts(left, right) || converts(right, left))
}
