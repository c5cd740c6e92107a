//! The functions that change and show the disabled queries.

use super::disabled;
use crate::pg::data::value::Value;
use crate::pg::entry::call::{Call, sql_function};
use crate::pg::entry::error::Report;
use crate::pg::executor::spi;
use crate::pg::nodes::query_id::{self, QueryId};
use crate::pg::schema::plan_cache;
use crate::store::small_table::SmallTable;
use crate::store::tables;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;

const COLUMNS: usize = 4;

sql_function! {
    fn tkhist_disable_query(call) {
        let id = query_id_argument(&call);
        let list = SmallTable::to_write(genuine_table(), c"tkhist_disable_query()");
        let by_and_at = spi::query("SELECT CURRENT_USER, CURRENT_TIMESTAMP", &[]).remove(0);
        list.delete(&id.into());
        list.insert(&[vec![id.into(), call.argument(1).clone()], by_and_at].concat());
        plan_cache::reset_everywhere();
        if query_id::is_forbidden() {
            Report::warning("compute_query_id is off")
                .detail("Statements have no query id unless another extension computes one, so none may match.")
                .hint("Set compute_query_id to auto or on.")
                .warn();
        }
        call.returns(Value::Null)
    }
}

sql_function! {
    fn tkhist_enable_query(call) {
        let id = query_id_argument(&call);
        let was_disabled = SmallTable::to_write(genuine_table(), c"tkhist_enable_query()").delete(&id.into());
        if was_disabled {
            plan_cache::reset_everywhere();
        }
        call.returns(was_disabled)
    }
}

sql_function! {
    fn tkhist_disabled_query_rows(call) {
        // The list is not yet part of the extension while this function first fills it.
        let list = disabled::table().filter(|&table| tables::is_genuine(table)).and_then(SmallTable::to_read);
        call.returns_rows(list.map(|list| list.rows(COLUMNS)).unwrap_or_default())
    }
}

fn query_id_argument(call: &Call) -> QueryId {
    call.required(0, "query_id").int().filter(|&id| id != 0).unwrap_or_else(|| {
        Report::invalid_argument("0 is not a query id")
            .detail("PostgreSQL gives 0 to statements that have none.")
            .hint("Take the id from tkhist_compare, pg_stat_statements or EXPLAIN (VERBOSE).")
            .raise()
    })
}

fn genuine_table() -> Oid {
    disabled::table().filter(|&table| tables::is_genuine(table)).unwrap_or_else(|| {
        Report::new(PgSqlErrorCode::ERRCODE_UNDEFINED_TABLE, "tkhist's list of disabled queries is missing")
            .detail("Schema \"tkhist_internal\" or \"disabled_queries\" in it was renamed.")
            .hint("Rename it back, or drop and create the extension.")
            .raise()
    })
}
