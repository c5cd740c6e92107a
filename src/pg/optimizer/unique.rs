//! The inner side of a semi join, made unique so that it can drive an inner join.

use super::expression::Expression;
use super::paths::clamp;
use super::query::{Rel, Root};
use crate::pg::nodes::list;
use pgrx::pg_sys;

/// If the relation is such an inner side, makes its unique path, with the rows that `count` finds
/// for what it is made unique by. The planner keeps that path for all joins.
pub fn resize(root: Root, rel: Rel, count: impl FnOnce(&[Expression]) -> Option<f64>) -> Option<()> {
    (rel.info().cheapest_unique_path.is_null() && !rel.is_empty()).then_some(())?;
    // SAFETY: lists of special joins and of expressions, and the call that the planner makes itself.
    unsafe {
        let join = list::pointers::<pg_sys::SpecialJoinInfo>(root.info().join_info_list).find(|&join| {
            (*join).jointype == pg_sys::JoinType::JOIN_SEMI && pg_sys::bms_equal((*join).syn_righthand, rel.relids())
        })?;
        let path = pg_sys::create_unique_path(root.pointer(), rel.pointer(), rel.info().cheapest_total_path, join);
        let path = path.as_mut().filter(|path| path.umethod != pg_sys::UniquePathMethod::UNIQUE_PATH_NOOP)?;
        let by: Vec<_> = list::pointers::<pg_sys::Node>(path.uniq_exprs).map(|own| Expression::new(own)).collect();
        path.path.rows = clamp(count(&by)?.min(rel.rows()));
    }
    Some(())
}
