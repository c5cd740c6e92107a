//! Names and owners of database objects.

use crate::pg::data::text;
use crate::pg::entry::error::Report;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, Oid};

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

/// False for a column that was dropped.
pub fn has_column(table: Oid, number: i16) -> bool {
    // SAFETY: a catalog lookup.
    number > 0 && unsafe { pg_sys::get_atttype(table, number) } != pg_sys::InvalidOid
}

/// Finds a relation by its exact names. Takes no lock and checks no privilege.
pub fn find_table(schema: &str, name: &str) -> Option<Oid> {
    // SAFETY: catalog lookups.
    let id = unsafe {
        pg_sys::get_relname_relid(
            text::to_c(name).as_ptr(),
            pg_sys::get_namespace_oid(text::to_c(schema).as_ptr(), true),
        )
    };
    (id != pg_sys::InvalidOid).then_some(id)
}

/// Tells this cluster and its standbys from any that a dump is restored into.
pub fn cluster_id() -> i64 {
    // SAFETY: reads a constant of the control file.
    unsafe { pg_sys::GetSystemIdentifier() as i64 }
}
