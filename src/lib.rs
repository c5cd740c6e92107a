//! The PostgreSQL side of tkhist. The algorithms are in the `tkhist-core` crate.
//!
//! Data flows one way: `joins` -> `build` -> `store` -> `cache` -> `planner`.

mod joins;
mod pg;
mod store;

pgrx::pg_module_magic!();

// Gives `cargo pgrx install` and `cargo pgrx package` the same script as `make install`.
pgrx::extension_sql_file!("../sql/tkhist--0.1.0.sql", name = "install");
