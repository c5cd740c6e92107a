//! Who may do what, and running code as another role.

use crate::pg::version;
use pgrx::pg_sys::{self, Oid};
use std::ffi::CStr;

pub fn current() -> Oid {
    // SAFETY: reads the backend's own state.
    unsafe { pg_sys::GetUserId() }
}

/// ANALYZE's rule: the owner of the table or of the database.
pub fn may_maintain(role: Oid, table: Oid) -> bool {
    version::owns_table(role, table) || version::owns_database(role)
}

/// The rule of PostgreSQL's progress views, for a command that `role` runs.
pub fn may_watch(role: Oid) -> bool {
    // SAFETY: catalog lookups.
    [role, pg_sys::ROLE_PG_READ_ALL_STATS.into()]
        .into_iter()
        .any(|role| unsafe { pg_sys::has_privs_of_role(current(), role) })
}

/// Whether the current role could select these columns of every row: no privilege is missing
/// and no row-level security applies.
pub fn may_read_all_rows(table: Oid, columns: impl IntoIterator<Item = i16>) -> bool {
    // SAFETY: a catalog lookup.
    let security = unsafe { pg_sys::check_enable_rls(table, pg_sys::InvalidOid, true) };
    security != pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32 && may_select(table, columns)
}

/// Whether the current role has the privilege to select these columns.
pub fn may_select(table: Oid, columns: impl IntoIterator<Item = i16>) -> bool {
    let (role, select, granted) = (current(), pg_sys::ACL_SELECT as pg_sys::AclMode, pg_sys::AclResult::ACLCHECK_OK);
    // With this flag, a table or column dropped meanwhile is refused instead of raising an error.
    let mut is_missing = false;
    // SAFETY: catalog lookups.
    unsafe {
        pg_sys::pg_class_aclcheck_ext(table, role, select, &mut is_missing) == granted
            || columns.into_iter().all(|column| {
                pg_sys::pg_attribute_aclcheck_ext(table, column, role, select, &mut is_missing) == granted
            })
    }
}

/// Runs `body` as `role`, in a security-restricted operation with a safe `search_path`. No parse
/// tree or plan is printed meanwhile: its constants may be values that only `role` can read.
/// After an error, the abort of the (sub)transaction restores the role and the settings.
pub fn run_as<T>(role: Oid, body: impl FnOnce() -> T) -> T {
    let (mut earlier_role, mut earlier_flags) = (pg_sys::InvalidOid, 0);
    let restricted = (pg_sys::SECURITY_LOCAL_USERID_CHANGE | pg_sys::SECURITY_RESTRICTED_OPERATION) as i32;
    // SAFETY: the same sequence as ANALYZE's, undone below in reverse order.
    let level = unsafe {
        pg_sys::GetUserIdAndSecContext(&mut earlier_role, &mut earlier_flags);
        pg_sys::SetUserIdAndSecContext(role, earlier_flags | restricted);
        pg_sys::NewGUCNestLevel()
    };
    set_inside_run_as(c"search_path", c"pg_catalog, pg_temp");
    // SAFETY: reads the backend's own settings.
    if unsafe { pg_sys::Debug_print_parse || pg_sys::Debug_print_rewritten || pg_sys::Debug_print_plan } {
        for setting in [c"debug_print_parse", c"debug_print_rewritten", c"debug_print_plan"] {
            set_inside_run_as(setting, c"off");
        }
    }
    let result = body();
    // SAFETY: restores what was saved above.
    unsafe {
        pg_sys::AtEOXact_GUC(false, level);
        pg_sys::SetUserIdAndSecContext(earlier_role, earlier_flags);
    }
    result
}

/// Changes a setting until the enclosing [`run_as`] ends.
pub fn set_inside_run_as(name: &CStr, value: &CStr) {
    set(name, value, pg_sys::GucContext::PGC_USERSET);
}

/// As [`set_inside_run_as`], for a setting that needs a superuser and whose module may not be loaded.
pub fn override_inside_run_as(name: &CStr, value: &CStr) {
    // SAFETY: looks a name up.
    if !unsafe { pg_sys::GetConfigOption(name.as_ptr(), true, false) }.is_null() {
        set(name, value, pg_sys::GucContext::PGC_SUSET);
    }
}

fn set(name: &CStr, value: &CStr, context: pg_sys::GucContext::Type) {
    let (source, action) = (pg_sys::GucSource::PGC_S_SESSION, pg_sys::GucAction::GUC_ACTION_SAVE);
    // SAFETY: both strings are copied.
    unsafe { pg_sys::set_config_option(name.as_ptr(), value.as_ptr(), context, source, action, true, 0, false) };
}

pub fn is_superuser() -> bool {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::superuser() }
}
