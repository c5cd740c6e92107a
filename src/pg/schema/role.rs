//! Who may do what, and running code as another role.

use crate::pg::version;
use pgrx::pg_sys::{self, Oid};

pub fn current() -> Oid {
    // SAFETY: reads the backend's own state.
    unsafe { pg_sys::GetUserId() }
}

/// ANALYZE's rule: the owner of the table or of the database.
pub fn may_maintain(role: Oid, table: Oid) -> bool {
    version::owns_table(role, table) || version::owns_database(role)
}

/// Whether the current role could select these columns of every row: no privilege is missing
/// and no row-level security applies.
pub fn may_read_all_rows(table: Oid, columns: impl IntoIterator<Item = i16>) -> bool {
    let (role, select, granted) = (current(), pg_sys::ACL_SELECT as pg_sys::AclMode, pg_sys::AclResult::ACLCHECK_OK);
    // With this flag, a table or column dropped meanwhile is refused instead of raising an error.
    let mut is_missing = false;
    // SAFETY: catalog lookups.
    unsafe {
        pg_sys::check_enable_rls(table, pg_sys::InvalidOid, true) != pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
            && (pg_sys::pg_class_aclcheck_ext(table, role, select, &mut is_missing) == granted
                || columns.into_iter().all(|column| {
                    pg_sys::pg_attribute_aclcheck_ext(table, column, role, select, &mut is_missing) == granted
                }))
    }
}

/// Runs `body` as `role`, in a security-restricted operation with a safe `search_path`.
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
    let result = body();
    // SAFETY: restores what was saved above.
    unsafe {
        pg_sys::AtEOXact_GUC(false, level);
        pg_sys::SetUserIdAndSecContext(earlier_role, earlier_flags);
    }
    result
}

/// Changes a setting until the enclosing [`run_as`] ends.
pub fn set_inside_run_as(name: &std::ffi::CStr, value: &std::ffi::CStr) {
    let (context, source) = (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
    // SAFETY: both strings are copied.
    unsafe {
        pg_sys::set_config_option(
            name.as_ptr(),
            value.as_ptr(),
            context,
            source,
            pg_sys::GucAction::GUC_ACTION_SAVE,
            true,
            0,
            false,
        )
    };
}
