//! The `tkhist.*` settings.

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, pg_sys};

pub static ENABLED: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static DJPCD: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static FILTER_TIME_LIMIT_MS: GucSetting<i32> = GucSetting::<i32>::new(10);
pub static STALE_LIMIT: GucSetting<f64> = GucSetting::<f64>::new(0.8);
pub static SHARED_MEMORY_KB: GucSetting<i32> = GucSetting::<i32>::new(64 * 1024);
pub static AUTO_REBUILD: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static NAPTIME_S: GucSetting<i32> = GucSetting::<i32>::new(60);
pub static REBUILD_THRESHOLD: GucSetting<i32> = GucSetting::<i32>::new(500);
pub static REBUILD_SCALE_FACTOR: GucSetting<f64> = GucSetting::<f64>::new(0.2);

pub fn define(is_preloading: bool) {
    GucRegistry::define_bool_guc(
        c"tkhist.enabled",
        c"Lets tkhist replace the planner's row estimates.",
        c"",
        &ENABLED,
        GucContext::Userset,
        GucFlags::EXPLAIN,
    );
    GucRegistry::define_bool_guc(
        c"tkhist.djpcd",
        c"Relates filters to the keys that dominate a join.",
        c"Turning this off makes estimates worse; it exists to measure by how much.",
        &DJPCD,
        GucContext::Userset,
        GucFlags::EXPLAIN,
    );
    GucRegistry::define_int_guc(
        c"tkhist.filter_time_limit",
        c"Time that one query level may spend testing functions on stored values.",
        c"Filters that are not tested by then keep PostgreSQL's selectivity.",
        &FILTER_TIME_LIMIT_MS,
        0,
        60_000,
        GucContext::Userset,
        GucFlags::UNIT_MS,
    );
    GucRegistry::define_float_guc(
        c"tkhist.stale_limit",
        c"Share of a table's rows that may change before its state is set aside.",
        c"",
        &STALE_LIMIT,
        0.0,
        1.0,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_bool_guc(
        c"tkhist.auto_rebuild",
        c"Lets the background worker rebuild stale state.",
        c"",
        &AUTO_REBUILD,
        GucContext::Sighup,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"tkhist.naptime",
        c"Time between the background worker's visits to a database.",
        c"",
        &NAPTIME_S,
        1,
        86_400,
        GucContext::Sighup,
        GucFlags::UNIT_S,
    );
    GucRegistry::define_int_guc(
        c"tkhist.rebuild_threshold",
        c"Least number of changed rows in a table before an automatic rebuild.",
        c"",
        &REBUILD_THRESHOLD,
        0,
        i32::MAX,
        GucContext::Sighup,
        GucFlags::default(),
    );
    GucRegistry::define_float_guc(
        c"tkhist.rebuild_scale_factor",
        c"Share of a table's rows to add to tkhist.rebuild_threshold.",
        c"",
        &REBUILD_SCALE_FACTOR,
        0.0,
        100.0,
        GucContext::Sighup,
        GucFlags::default(),
    );
    // Defining this setting after the server has started would end the session.
    if is_preloading {
        GucRegistry::define_int_guc(
            c"tkhist.shared_memory",
            c"Shared memory for the state of all databases.",
            c"",
            &SHARED_MEMORY_KB,
            64,
            i32::MAX,
            GucContext::Postmaster,
            GucFlags::UNIT_KB,
        );
        // SAFETY: the prefix is copied.
        unsafe { pg_sys::MarkGUCPrefixReserved(c"tkhist".as_ptr()) };
    }
}
