//! Arguments and results of SQL-callable functions, typed by their declarations in `sql/`.

use crate::pg::data::value::Value;
use crate::pg::entry::error::Report;
use crate::pg::process::out_of_memory;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, Datum, Oid};

/// Defines the C symbol `<name>_wrapper` for a function from a [`Call`] to its result.
macro_rules! sql_function {
    (fn $name:ident($call:ident) $body:block) => {
        $crate::pg::entry::symbol::wrapper!($name, |info| {
            let run = |$call: $crate::pg::entry::call::Call| $body;
            // SAFETY: the function manager passes valid call information, and the guard turns
            // a panic into an ERROR. This frame has nothing to drop.
            unsafe { $crate::pg::entry::guard::guard(|| run($crate::pg::entry::call::Call::new(info))) }
        });
    };
}
pub(crate) use sql_function;

pub struct Call {
    info: pg_sys::FunctionCallInfo,
    arguments: Vec<Value>,
    result_type: Oid,
}

impl Call {
    /// # Safety
    /// `info` describes the call in progress.
    pub unsafe fn new(info: pg_sys::FunctionCallInfo) -> Self {
        if !out_of_memory::ensure_reserve() {
            std::panic::resume_unwind(Box::new(out_of_memory::Shortage));
        }
        let (mut types, mut count) = (std::ptr::null_mut(), 0);
        // SAFETY: the catalog gives the type of each of the call's `count` arguments.
        unsafe {
            let result_type = pg_sys::get_func_signature((*(*info).flinfo).fn_oid, &mut types, &mut count);
            // Reading the argument of an output function would call that function again.
            let count = if result_type == pg_sys::CSTRINGOID { 0 } else { count };
            let arguments = (*info).args.as_slice(count as usize).iter().enumerate();
            let arguments = arguments
                .map(
                    |(i, argument)| {
                        if argument.isnull { Value::Null } else { Value::read(argument.value, *types.add(i)) }
                    },
                )
                .collect();
            Self { info, arguments, result_type }
        }
    }

    /// NULL past the last argument, so that a newer library serves an older script.
    pub fn argument(&self, index: usize) -> &Value {
        self.arguments.get(index).unwrap_or(&Value::Null)
    }

    pub fn required(&self, index: usize, name: &str) -> &Value {
        let value = self.argument(index);
        if value.is_null() {
            Report::new(
                PgSqlErrorCode::ERRCODE_NULL_VALUE_NOT_ALLOWED,
                format!("argument \"{name}\" must not be null"),
            )
            .hint(format!("Pass a value for \"{name}\"."))
            .raise();
        }
        value
    }

    pub fn required_text(&self, index: usize, name: &str) -> &str {
        self.required(index, name).text().unwrap_or_default()
    }

    pub fn returns(&self, value: impl Into<Value>) -> Datum {
        let datum = value.into().to_datum(self.result_type);
        // SAFETY: `info` is valid during the call.
        unsafe { (*self.info).isnull = datum.is_none() };
        datum.unwrap_or(Datum::null())
    }

    /// Returns text from an output function, whose argument cannot be read as a [`Value`].
    pub fn c_string(text: &std::ffi::CStr) -> Datum {
        // SAFETY: copies a C string into the current memory context.
        Datum::from(unsafe { pg_sys::pstrdup(text.as_ptr()) })
    }

    /// Returns the rows of a function declared `RETURNS TABLE`.
    pub fn returns_rows(&self, rows: impl IntoIterator<Item = Vec<Value>>) -> Datum {
        // SAFETY: `InitMaterializedSRF` sets up the store and its descriptor or raises an error,
        // and each datum is made for its column's declared type.
        unsafe {
            pg_sys::InitMaterializedSRF(self.info, 0);
            let result = &*(*self.info).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            for row in rows {
                let datums: Vec<_> = (0..(*result.setDesc).natts)
                    .map(|i| row[i as usize].to_datum(pg_sys::SPI_gettypeid(result.setDesc, i + 1)))
                    .collect();
                let mut nulls: Vec<_> = datums.iter().map(Option::is_none).collect();
                let mut datums: Vec<_> = datums.iter().map(|datum| datum.unwrap_or(Datum::null())).collect();
                pg_sys::tuplestore_putvalues(result.setResult, result.setDesc, datums.as_mut_ptr(), nulls.as_mut_ptr());
            }
        }
        Datum::null()
    }
}
