//! Whose code a function is.

use crate::pg::data::text;
use pgrx::pg_sys::{self, Oid};

/// Whether the function is built in or written in C, and runs no SQL that it is given.
pub fn is_native(function: Oid) -> bool {
    const INTERNAL_AND_C: [u32; 2] = [12, 13];
    // SAFETY: the tuple is read before it is released.
    unsafe {
        let tuple = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::PROCOID as i32, function.into());
        if tuple.is_null() {
            return false;
        }
        let form = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(tuple);
        // The stable functions that read tables by name, and so run views and policies, return XML.
        let is_native = INTERNAL_AND_C.contains(&form.prolang.to_u32()) && form.prorettype != pg_sys::XMLOID;
        pg_sys::ReleaseSysCache(tuple);
        is_native
    }
}

pub fn is_immutable(function: Oid) -> bool {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::func_volatile(function) as u8 == pg_sys::PROVOLATILE_IMMUTABLE }
}

pub fn name(function: Oid) -> String {
    // SAFETY: a catalog lookup, which returns a C string or null.
    unsafe { text::from_c(pg_sys::get_func_name(function)) }.unwrap_or_default()
}

/// Whether built-in functions on values of this type call no code of users: the constraint of a
/// domain, or the operators and casts of a type within it.
pub fn is_native_type(type_id: Oid) -> bool {
    if type_id.to_u32() < pg_sys::FirstGenbkiObjectId {
        return ![pg_sys::RECORDOID, pg_sys::RECORDARRAYOID].contains(&type_id);
    }
    // SAFETY: catalog lookups; entries of the type cache live as long as the backend.
    unsafe {
        let element = pg_sys::get_element_type(type_id);
        match pg_sys::get_typtype(type_id) as u8 {
            _ if element != pg_sys::InvalidOid => {
                pg_sys::get_typtype(element) as u8 != pg_sys::TYPTYPE_DOMAIN && is_native_type(element)
            }
            pg_sys::TYPTYPE_DOMAIN => is_native_type(pg_sys::getBaseType(type_id)),
            pg_sys::TYPTYPE_BASE | pg_sys::TYPTYPE_ENUM => {
                let wanted = pg_sys::TYPECACHE_CMP_PROC | pg_sys::TYPECACHE_HASH_EXTENDED_PROC;
                let cache = &*pg_sys::lookup_type_cache(type_id, wanted as i32);
                [cache.cmp_proc, cache.hash_extended_proc]
                    .into_iter()
                    .all(|id| id == pg_sys::InvalidOid || is_native(id))
            }
            _ => false,
        }
    }
}

/// Whether all the functions that an index of this operator family searches with are native.
pub fn is_native_family(family: Oid) -> bool {
    let none = pg_sys::Datum::null();
    // SAFETY: the list's tuples are read before it is released.
    let functions: Vec<Oid> = unsafe {
        let list =
            pg_sys::SearchSysCacheList(pg_sys::SysCacheIdentifier::AMPROCNUM as i32, 1, family.into(), none, none);
        let function = |&member: &*mut pg_sys::CatCTup| {
            (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_amproc>(&raw mut (*member).tuple)).amproc
        };
        let functions = (*list).members.as_slice((*list).n_members as usize).iter().map(function).collect();
        pg_sys::ReleaseCatCacheList(list);
        functions
    };
    functions.into_iter().all(is_native)
}

/// The function that estimates an operator's selectivity as a filter.
pub fn estimator_of(operator: Oid) -> Oid {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::get_oprrest(operator) }
}

/// Whether the operator gives NULL for a NULL operand.
pub fn is_strict(operator: Oid) -> bool {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::op_strict(operator) }
}
