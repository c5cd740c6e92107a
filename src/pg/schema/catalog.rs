//! Names and owners of database objects.

use crate::pg::data::text;
use crate::pg::entry::error::Report;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, Oid};
use std::ffi::CStr;

#[derive(Clone)]
pub struct Schema {
    pub id: Oid,
    pub name: String,
}

impl Schema {
    /// Finds a schema by its exact name, or else by the name as SQL would read it.
    pub fn find(name: &str) -> Option<Self> {
        let unquoted = match name.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
            Some(inner) => inner.replace("\"\"", "\""),
            None => name.to_ascii_lowercase(),
        };
        [name.to_owned(), unquoted].into_iter().find_map(|name| {
            // SAFETY: a catalog lookup.
            let id = unsafe { pg_sys::get_namespace_oid(text::to_c(&name).as_ptr(), true) };
            (id != pg_sys::InvalidOid).then_some(Self { id, name })
        })
    }

    pub fn require(name: &str) -> Self {
        Self::find(name).unwrap_or_else(|| {
            Report::new(PgSqlErrorCode::ERRCODE_INVALID_SCHEMA_NAME, format!("schema \"{name}\" does not exist"))
                .hint("Pass the name of a schema in this database, such as 'public'. In psql, \\dn lists them.")
                .raise()
        })
    }
}

/// The table's name for a message: quoted if need be, without its schema.
pub fn table_name(table: Oid) -> String {
    // SAFETY: a catalog lookup that returns a C string or null.
    unsafe { text::from_c(pg_sys::get_rel_name(table)) }
        .map_or_else(|| table.to_u32().to_string(), |name| text::quote(&name))
}

/// The table's name for generated SQL: quoted and with its schema.
pub fn qualified_name(table: Oid) -> String {
    // SAFETY: catalog lookups that return a C string or null.
    let schema = unsafe { text::from_c(pg_sys::get_namespace_name(pg_sys::get_rel_namespace(table))) };
    format!("{}.{}", text::quote(&schema.unwrap_or_default()), table_name(table))
}

/// The column's name, unquoted.
pub fn column_name(table: Oid, column: i16) -> Option<String> {
    // SAFETY: a catalog lookup that returns a C string or null.
    unsafe { text::from_c(pg_sys::get_attname(table, column, true)) }
}

pub fn column_number(table: Oid, name: &str) -> Option<i16> {
    // SAFETY: a catalog lookup.
    Some(unsafe { pg_sys::get_attnum(table, text::to_c(name).as_ptr()) }).filter(|&number| number > 0)
}

/// A copy of the fixed part of the table's row in `pg_class`.
pub fn class(table: Oid) -> Option<pg_sys::FormData_pg_class> {
    // SAFETY: the tuple is copied before it is released.
    unsafe {
        let tuple = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::RELOID as i32, table.into());
        (!tuple.is_null()).then(|| {
            let form = *pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_class>(tuple);
            pg_sys::ReleaseSysCache(tuple);
            form
        })
    }
}

pub fn owner(table: Oid) -> Option<Oid> {
    class(table).map(|class| class.relowner)
}

pub fn function_owner(function: Oid) -> Option<Oid> {
    // SAFETY: the tuple is read before it is released.
    unsafe {
        let tuple = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::PROCOID as i32, function.into()).as_mut()?;
        let owner = (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(tuple)).proowner;
        pg_sys::ReleaseSysCache(tuple);
        Some(owner)
    }
}

/// With the types of its arguments.
pub fn function_name(function: Oid) -> String {
    // SAFETY: a catalog lookup that returns a C string.
    unsafe { text::from_c(pg_sys::format_procedure(function)) }.unwrap_or_default()
}

/// False for a column that was dropped.
pub fn has_column(table: Oid, number: i16) -> bool {
    // SAFETY: a catalog lookup.
    number > 0 && unsafe { pg_sys::get_atttype(table, number) } != pg_sys::InvalidOid
}

/// Finds a relation by its exact names. Takes no lock and checks no privilege.
pub fn find_table(schema: &str, name: &str) -> Option<Oid> {
    find_relation(&text::to_c(schema), &text::to_c(name))
}

/// Tells this cluster and its standbys from any that a dump is restored into.
pub fn cluster_id() -> i64 {
    // SAFETY: reads a constant of the control file.
    unsafe { pg_sys::GetSystemIdentifier() as i64 }
}

/// The exact names of the table's schema and of the table.
pub fn names(table: Oid) -> Option<[String; 2]> {
    // SAFETY: catalog lookups that return a C string or null.
    unsafe {
        let schema = text::from_c(pg_sys::get_namespace_name(pg_sys::get_rel_namespace(table)))?;
        Some([schema, text::from_c(pg_sys::get_rel_name(table))?])
    }
}

/// As [`find_table`], for names that are known in advance.
pub fn find_relation(schema: &CStr, name: &CStr) -> Option<Oid> {
    // SAFETY: catalog lookups.
    let id = unsafe { pg_sys::get_relname_relid(name.as_ptr(), pg_sys::get_namespace_oid(schema.as_ptr(), true)) };
    (id != pg_sys::InvalidOid).then_some(id)
}

pub fn is_in_extension(table: Oid, extension: &CStr) -> bool {
    // SAFETY: catalog lookups.
    unsafe {
        let holder = pg_sys::getExtensionOfObject(pg_sys::RelationRelationId, table);
        holder != pg_sys::InvalidOid && holder == pg_sys::get_extension_oid(extension.as_ptr(), true)
    }
}

/// Makes later lookups see all that has committed by now.
pub fn catch_up() {
    // SAFETY: both only discard cached catalog data.
    unsafe {
        pg_sys::AcceptInvalidationMessages();
        pg_sys::InvalidateCatalogSnapshot();
    }
}

/// Makes every session, on standbys too, drop its cached plans and lookups for the table.
pub fn invalidate(table: Oid) {
    // SAFETY: the tuple is released after use. A table dropped meanwhile needs no message.
    unsafe {
        let tuple = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::RELOID as i32, table.into());
        if !tuple.is_null() {
            pg_sys::CacheInvalidateRelcacheByTuple(tuple);
            pg_sys::ReleaseSysCache(tuple);
        }
    }
}
