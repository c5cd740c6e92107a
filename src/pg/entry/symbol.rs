//! The C symbols by which the function manager finds a function.

/// Defines `<name>_wrapper`, whose body gets the call information, and the record of its calling convention.
macro_rules! wrapper {
    ($name:ident, |$info:ident| $body:block) => {
        #[allow(unsafe_code, reason = "an entry point from C")]
        const _: () = {
            #[unsafe(export_name = concat!("pg_finfo_", stringify!($name), "_wrapper"))]
            extern "C" fn convention() -> &'static pgrx::pg_sys::Pg_finfo_record {
                &pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
            }

            #[unsafe(export_name = concat!(stringify!($name), "_wrapper"))]
            unsafe extern "C-unwind" fn wrapper($info: pgrx::pg_sys::FunctionCallInfo) -> pgrx::pg_sys::Datum $body
        };
    };
}
pub(crate) use wrapper;
