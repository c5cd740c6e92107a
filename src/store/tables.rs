//! Access to the tables in the schema `tkhist_internal`.

use crate::pg::data::value::Value;
use crate::pg::entry::error::Report;
use crate::pg::executor::spi::{self, Row};
use crate::pg::schema::{catalog, role};
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, Oid};
use std::ffi::CStr;

/// One of the extension's tables or indexes, if the extension exists in this database.
pub fn find(name: &CStr) -> Option<Oid> {
    // SAFETY: catalog lookups.
    let id = unsafe {
        pg_sys::get_relname_relid(name.as_ptr(), pg_sys::get_namespace_oid(c"tkhist_internal".as_ptr(), true))
    };
    (id != pg_sys::InvalidOid).then_some(id)
}

/// Whether the table belongs to the extension. Where the extension does not exist, any user could
/// create a look-alike and feed the planner forged values.
pub fn is_genuine(table: Oid) -> bool {
    // SAFETY: catalog lookups.
    unsafe {
        let extension = pg_sys::getExtensionOfObject(pg_sys::RelationRelationId, table);
        extension != pg_sys::InvalidOid && extension == pg_sys::get_extension_oid(c"tkhist".as_ptr(), true)
    }
}

pub fn state_table() -> Oid {
    find(c"state").filter(|&table| is_genuine(table)).unwrap_or_else(|| {
        Report::new(PgSqlErrorCode::ERRCODE_UNDEFINED_TABLE, "the tables of extension \"tkhist\" are missing")
            .detail("Schema \"tkhist_internal\" or a table in it was renamed.")
            .hint("Rename it back, or drop and create the extension.")
            .raise()
    })
}

/// Runs a statement as the owner of the extension's tables. It must not touch users' tables, and
/// the caller must have checked what its own role may see or change.
pub fn query(sql: &str, parameters: &[Value]) -> Vec<Row> {
    let owner = catalog::owner(state_table()).expect("the state table has an owner");
    role::run_as(owner, || spi::query(sql, parameters))
}
