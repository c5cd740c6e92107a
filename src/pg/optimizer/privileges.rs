//! What the current role may see of a relation of the query. The planner runs before the executor
//! checks privileges, and those of a view's owner do not pass to its users.

use super::expression::Expression;
use super::query::{Rel, Root};
use crate::pg::nodes::list;
use crate::pg::schema::role;
use pgrx::pg_sys;

impl<'p> Root<'p> {
    pub fn may_select(self, rel: Rel, column: i16) -> bool {
        let (table, role, select) = (self.entry(rel).table, role::current(), pg_sys::ACL_SELECT as pg_sys::AclMode);
        let (granted, mut is_missing) = (pg_sys::AclResult::ACLCHECK_OK, false);
        // SAFETY: catalog lookups.
        unsafe {
            pg_sys::pg_class_aclcheck_ext(table, role, select, &mut is_missing) == granted
                || pg_sys::pg_attribute_aclcheck_ext(table, column, role, select, &mut is_missing) == granted
        }
    }

    /// The conditions that a row must meet for the current role to select it. `None` if the query
    /// has those of another role or another command.
    pub fn policies(self, rel: Rel) -> Option<Vec<Expression<'p>>> {
        let entry = self.entry_info(rel);
        // SAFETY: a catalog lookup. By now the entry has a list of conditions for each policy.
        unsafe {
            let enabled = pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32;
            if pg_sys::check_enable_rls(entry.relid, pg_sys::InvalidOid, true) != enabled {
                return entry.securityQuals.is_null().then(Vec::new);
            }
            let is_own = [pg_sys::InvalidOid, role::current()].contains(&rel.info().userid);
            let is_read = self.query().resultRelation as usize != rel.index();
            if !is_own || !is_read || entry.securityQuals.is_null() {
                return None;
            }
            let policies = list::pointers::<pg_sys::List>(entry.securityQuals);
            Some(policies.flat_map(|all| list::pointers::<pg_sys::Node>(all)).map(|e| Expression::new(e)).collect())
        }
    }
}
