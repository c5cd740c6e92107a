//! The settings that change estimates.

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};

pub static ENABLED: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static REPLAN: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static DJPCD: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static FILTER_TIME_LIMIT_MS: GucSetting<i32> = GucSetting::<i32>::new(10);
pub static USER_FUNCTIONS: GucSetting<bool> = GucSetting::<bool>::new(false);
pub static PROBE_PAGES: GucSetting<i32> = GucSetting::<i32>::new(2000);
pub static STALE_LIMIT: GucSetting<f64> = GucSetting::<f64>::new(0.8);

pub(super) fn define() {
    GucRegistry::define_bool_guc(
        c"tkhist.enabled",
        c"Lets tkhist replace the planner's row estimates.",
        c"",
        &ENABLED,
        GucContext::Userset,
        GucFlags::EXPLAIN,
    );
    GucRegistry::define_bool_guc(
        c"tkhist.replan",
        c"Plans a prepared statement again for values that its cached plan may not suit.",
        c"",
        &REPLAN,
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
        c"Time that one statement may spend testing functions on stored values.",
        c"Filters that are not tested by then keep PostgreSQL's selectivity.",
        &FILTER_TIME_LIMIT_MS,
        0,
        60_000,
        GucContext::Userset,
        GucFlags::UNIT_MS,
    );
    GucRegistry::define_bool_guc(
        c"tkhist.user_functions",
        c"Lets planning test stored values with functions that are not built in or written in C.",
        c"They may be given values that the query itself would never give them.",
        &USER_FUNCTIONS,
        GucContext::Userset,
        GucFlags::EXPLAIN,
    );
    GucRegistry::define_int_guc(
        c"tkhist.probe_pages",
        c"Pages of tables and indexes that planning one statement may read.",
        c"0 turns probes off.",
        &PROBE_PAGES,
        0,
        1_000_000,
        GucContext::Userset,
        GucFlags::EXPLAIN,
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
}
