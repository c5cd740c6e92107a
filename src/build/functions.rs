//! `tkhist_build`, `tkhist_build_all` and `tkhist_drop`.

use super::options::BuildOptions;
use super::summary::{Summary, counted};
use crate::cache::shared;
use crate::joins::Request;
use crate::pg::data::value::Value;
use crate::pg::entry::call::sql_function;
use crate::pg::entry::error::Report;
use crate::pg::process::server::require_writable;
use crate::pg::schema::catalog::Schema;

sql_function! {
    fn tkhist_build(call) {
        require_writable(c"tkhist_build()");
        let schema = Schema::require(call.required_text(0, "schema"));
        let options = BuildOptions::new(&(1..=7).map(|i| call.argument(i).clone()).collect::<Vec<_>>());
        let texts = |list: &Value| (!list.is_null()).then(|| list.list().iter().filter_map(Value::text).map(str::to_owned).collect());
        let request = Request {
            workload: texts(call.argument(8)),
            use_pg_stat_statements: call.argument(9).bool(),
            categorical: texts(call.argument(10)),
            exclude: texts(call.argument(11)),
            infer_only: None,
        };
        let mut summary = Summary::default();
        super::run(&schema, &options, &request, &mut summary);
        warn_unless_preloaded();
        call.returns(summary.text(&options))
    }
}

sql_function! {
    fn tkhist_build_all(call) {
        require_writable(c"tkhist_build_all()");
        let options = BuildOptions::new(&(0..7).map(|i| call.argument(i).clone()).collect::<Vec<_>>());
        let summary = super::run_all(&options);
        warn_unless_preloaded();
        call.returns(summary.text(&options))
    }
}

sql_function! {
    fn tkhist_drop(call) {
        require_writable(c"tkhist_drop()");
        let tables = super::drop_state(&Schema::require(call.required_text(0, "schema")));
        call.returns(format!("Dropped the state of {}.", counted(tables, "table")))
    }
}

fn warn_unless_preloaded() {
    if !shared::exists() {
        Report::warning("tkhist is not preloaded")
            .detail("Only this session uses the state, and nothing rebuilds it when the data changes.")
            .hint("Add tkhist to shared_preload_libraries in postgresql.conf and restart the server.")
            .warn();
    }
}
