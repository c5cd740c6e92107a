//! The settings of shared memory and the background worker.

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};

pub static SHARED_MEMORY_KB: GucSetting<i32> = GucSetting::<i32>::new(64 * 1024);
pub static AUTO_REBUILD: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static NAPTIME_S: GucSetting<i32> = GucSetting::<i32>::new(60);
pub static REBUILD_THRESHOLD: GucSetting<i32> = GucSetting::<i32>::new(500);
pub static REBUILD_SCALE_FACTOR: GucSetting<f64> = GucSetting::<f64>::new(0.2);
pub static COST_DELAY_MS: GucSetting<f64> = GucSetting::<f64>::new(-1.0);
pub static COST_LIMIT: GucSetting<i32> = GucSetting::<i32>::new(-1);

pub(super) fn define(is_preloading: bool) {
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
    GucRegistry::define_float_guc(
        c"tkhist.cost_delay",
        c"Time that the background worker sleeps each time its reads reach the cost limit.",
        c"-1 means autovacuum's delay.",
        &COST_DELAY_MS,
        -1.0,
        100.0,
        GucContext::Sighup,
        GucFlags::UNIT_MS,
    );
    GucRegistry::define_int_guc(
        c"tkhist.cost_limit",
        c"Cost of the reads, as VACUUM counts it, that the background worker may make before it sleeps.",
        c"-1 means autovacuum's limit.",
        &COST_LIMIT,
        -1,
        10_000,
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
    }
}
