//! Runs SQL from Rust.

use crate::pg::data::text;
use crate::pg::data::value::Value;
use crate::pg::nodes::list;
use pgrx::pg_sys::{self, Datum, Oid};
use std::ffi::CStr;

pub type Row = Vec<Value>;

/// Runs one statement as the current role. The parser infers the parameters' types, so cast
/// those it cannot (`$1::oid`).
///
/// The statement sees the latest committed rows at any isolation level: the extension's tables
/// behave like catalogs.
pub fn query(sql: &str, parameters: &[Value]) -> Vec<Row> {
    let sql = text::to_c(sql);
    // SAFETY: parameters are converted to the types that the plan was prepared with, and results
    // are copied before `SPI_finish`. After an error, the abort closes the connection.
    unsafe {
        pg_sys::SPI_connect();
        let mut types = parameter_types(&sql);
        assert_eq!(types.len(), parameters.len(), "wrong number of parameters");
        let plan = pg_sys::SPI_prepare(sql.as_ptr(), types.len() as i32, types.as_mut_ptr());
        let datums: Vec<_> = parameters.iter().zip(&types).map(|(value, &type_id)| value.to_datum(type_id)).collect();
        let nulls: Vec<_> = datums.iter().map(|datum| if datum.is_some() { b' ' } else { b'n' }).collect();
        let mut datums: Vec<_> = datums.iter().map(|datum| datum.unwrap_or(Datum::null())).collect();
        let snapshot = pg_sys::GetLatestSnapshot();
        let no_crosscheck = std::ptr::null_mut();
        let status = pg_sys::SPI_execute_snapshot(
            plan,
            datums.as_mut_ptr(),
            nulls.as_ptr().cast(),
            snapshot,
            no_crosscheck,
            false,
            true,
            0,
        );
        assert!(status >= 0, "SPI failed with status {status}");
        let rows = pg_sys::SPI_tuptable.as_ref().map_or_else(Vec::new, |table| read_rows(table));
        pg_sys::SPI_finish();
        rows
    }
}

/// The types that the parser infers for a statement's `$n` parameters.
fn parameter_types(sql: &CStr) -> Vec<Oid> {
    let (mut types, mut count) = (std::ptr::null_mut(), 0);
    // SAFETY: the parser returns raw statements, and analysis fills `count` types.
    unsafe {
        for statement in list::pointers::<pg_sys::RawStmt>(pg_sys::pg_parse_query(sql.as_ptr())) {
            pg_sys::parse_analyze_varparams(statement, sql.as_ptr(), &mut types, &mut count, std::ptr::null_mut());
        }
        (0..count as usize).map(|i| *types.add(i)).collect()
    }
}

/// # Safety
/// `table` is the result of the statement just run.
unsafe fn read_rows(table: &pg_sys::SPITupleTable) -> Vec<Row> {
    // SAFETY: the table holds `numvals` tuples of its descriptor.
    let field = |row: usize, column: i32| unsafe {
        let mut is_null = false;
        let datum = pg_sys::SPI_getbinval(*table.vals.add(row), table.tupdesc, column, &mut is_null);
        if is_null { Value::Null } else { Value::read(datum, pg_sys::SPI_gettypeid(table.tupdesc, column)) }
    };
    // SAFETY: a result always has a descriptor.
    let columns = unsafe { (*table.tupdesc).natts };
    (0..table.numvals as usize).map(|row| (1..=columns).map(|column| field(row, column)).collect()).collect()
}
