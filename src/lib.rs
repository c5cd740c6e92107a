//! The PostgreSQL side of tkhist. The algorithms are in the crates `tkhist-core` and `tkhist-estimate`.
//!
//! Data flows one way: `joins` -> `build` -> `store` -> `cache` -> `planner` -> `plans`. Beside that,
//! `maintenance` keeps the state current and `inspect` shows it. `terms` has the parts of
//! join keys, and `pg` wraps PostgreSQL's C.

#![deny(unsafe_code)]
#![feature(alloc_error_hook)]

mod adoption;
mod build;
mod cache;
mod inspect;
mod joins;
mod maintenance;
#[expect(unsafe_code, reason = "the wrappers over PostgreSQL's C")]
mod pg;
mod planner;
mod plans;
mod settings;
mod store;
mod terms;

pgrx::pg_module_magic!();

// Gives `cargo pgrx install` and `cargo pgrx package` the same script as `make install`.
pgrx::extension_sql_file!("../sql/tkhist--0.1.0.sql", name = "install");
pgrx::extension_sql_file!("../sql/tkhist--0.1.0--0.2.0.sql", name = "update_0_2_0", requires = ["install"]);
pgrx::extension_sql_file!("../sql/tkhist--0.2.0--0.3.0.sql", name = "update_0_3_0", requires = ["update_0_2_0"]);

#[pgrx::pg_guard]
pub extern "C-unwind" fn _PG_init() {
    pg::process::out_of_memory::install();
    let is_preloading = pg::process::server::is_preloading();
    settings::define(is_preloading);
    if is_preloading {
        cache::damage::request();
        cache::shared::request();
        cache::counters::request();
        build::progress::request();
        maintenance::start_launcher();
    }
    cache::lookup::listen();
    planner::hooks::install();
    plans::install();
    inspect::install();
    adoption::install();
}
