//! The SQL functions that list, add and remove joins and exclude columns.

use super::choices::{self, Choice, Kind};
use super::{Key, Origin, Request, arguments, discovery, exclusions, tables};
use crate::pg::data::cells::KeyType;
use crate::pg::data::value::Value;
use crate::pg::entry::call::{Call, sql_function};
use crate::pg::entry::error::Report;
use crate::pg::schema::catalog::{self, Schema};
use crate::pg::schema::{role, types};
use crate::store::restored;
use crate::terms::computation;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{Datum, Oid};

sql_function! {
    fn tkhist_joins(call) {
        call.returns_rows(list_joins(&call))
    }
}

sql_function! {
    fn tkhist_add_join(call) {
        add_join(join_arguments(&call));
        Datum::null()
    }
}

sql_function! {
    fn tkhist_remove_join(call) {
        choose_join(Kind::Removed, join_arguments(&call));
        Datum::null()
    }
}

sql_function! {
    fn tkhist_exclude_column(call) {
        let (table, name) = column_arguments(&call);
        exclude_column(table, name);
        Datum::null()
    }
}

sql_function! {
    fn tkhist_include_column(call) {
        let (table, name) = column_arguments(&call);
        include_column(table, name);
        Datum::null()
    }
}

fn list_joins(call: &Call) -> Vec<Vec<Value>> {
    let schema = Schema::require(call.required_text(0, "schema"));
    let queries = Some(call.argument(1)).filter(|queries| !queries.is_null());
    let workload =
        queries.map(|queries| queries.list().iter().map(|sql| sql.text().unwrap_or_default().to_owned()).collect());
    let request = Request { workload, use_pg_stat_statements: call.argument(2).bool(), ..Request::default() };
    let may_maintain = |table: Oid| role::may_maintain(role::current(), table);
    let tables: Vec<_> = tables::roots(&schema).into_iter().filter(|&table| may_maintain(table)).collect();
    if !tables.is_empty() {
        restored::keep_copies();
    }
    let joins = discovery::preview(&schema, &tables, &request).joins;
    let visible = joins.iter().filter(|join| may_maintain(join.from.table) && may_maintain(join.to.table));
    let rows = visible.map(|join| {
        let origin = match join.origin {
            Origin::ForeignKey => "foreign key",
            Origin::Declared => "declared",
            Origin::Workload => "workload",
            Origin::Inferred => "inferred",
        };
        let names = |key: &Key| key.names().into_iter().collect();
        vec![join.from.table.into(), names(&join.from), join.to.table.into(), names(&join.to), origin.into()]
    });
    rows.collect()
}

fn join_arguments(call: &Call) -> [Key; 2] {
    let key = |index, side: &str| {
        let table = call.required(index, &format!("{side}_table")).oid().unwrap_or_default();
        arguments::key(table, call.required(index + 1, &format!("{side}_columns")))
    };
    let (left, right) = (key(0, "left"), key(2, "right"));
    if left.terms.len() != right.terms.len() {
        Report::invalid_argument("the two sides of a join must have the same number of columns")
            .detail(format!("The sides are {left} and {right}."))
            .hint("List the columns in pairs: the first on the left equals the first on the right, and so on.")
            .raise();
    }
    [left, right]
}

fn add_join([left, right]: [Key; 2]) {
    let type_of = |key: &Key, i: usize| computation::base_type(key.table, &key.terms[i]);
    for (l, r) in (0..left.terms.len()).filter_map(|i| type_of(&left, i).zip(type_of(&right, i))) {
        if !types::comparable(l, r) {
            Report::new(PgSqlErrorCode::ERRCODE_DATATYPE_MISMATCH, format!("cannot join {left} to {right}"))
                .detail(format!("There is no equality operator for types {} and {}.", types::name(l), types::name(r)))
                .hint("Join columns that = compares without an explicit cast.")
                .raise();
        }
    }
    if left.has_expression() || right.has_expression() {
        check_hashes(&left, &right);
    }
    let roots = tables::Roots::default();
    if let Some(key) = [&left, &right].into_iter().find(|key| !roots.contains(key.table)) {
        let message = format!("tkhist keeps no state for {}", catalog::table_name(key.table));
        Report::new(PgSqlErrorCode::ERRCODE_WRONG_OBJECT_TYPE, message)
            .detail("It leaves out tables of extensions, foreign tables that are not partitions, and unpopulated materialized views.")
            .hint("Declare joins between ordinary or partitioned tables, or refresh the materialized view first.")
            .raise();
    }
    choose_join(Kind::Declared, [left, right]);
}

/// A join on columns alone is taken all the same, and left out by the build.
fn check_hashes(left: &Key, right: &Key) {
    let forms = |key: &Key| key.terms.iter().map(|term| computation::form_of(key.table, term)).collect::<Vec<_>>();
    for (l, r) in forms(left).into_iter().zip(forms(right)).filter_map(|(l, r)| l.zip(r)) {
        let [ours, theirs] =
            [l, r].map(|(type_id, collation)| KeyType::new(type_id, collation).map(|key_type| key_type.family));
        let (code, detail) = match (ours, theirs) {
            (Some(ours), Some(theirs)) if ours == theirs => continue,
            (Some(_), Some(_)) => (
                PgSqlErrorCode::ERRCODE_DATATYPE_MISMATCH,
                format!("Types {} and {} do not hash alike.", types::name(l.0), types::name(r.0)),
            ),
            _ => (
                PgSqlErrorCode::ERRCODE_UNDEFINED_FUNCTION,
                format!("Type {} cannot be hashed.", types::name(if ours.is_none() { l.0 } else { r.0 })),
            ),
        };
        Report::new(code, format!("cannot join {left} to {right}"))
            .detail(detail)
            .hint("Cast both sides to one type that a hash join could use, as the queries do.")
            .raise();
    }
}

/// The latest choice about a join replaces the earlier ones.
fn choose_join(kind: Kind, [left, right]: [Key; 2]) {
    restored::keep();
    let identity = discovery::identity(&left, &right);
    let is_same_join = |choice: &Choice| {
        matches!(choice.kind, Kind::Declared | Kind::Removed)
            && matches!(&choice.keys[..], [left, right] if discovery::identity(left, right) == identity)
    };
    choices::replace(is_same_join, &[Choice { kind, keys: vec![left, right] }]);
}

fn column_arguments(call: &Call) -> (Oid, &str) {
    let table = call.required(0, "table_name").oid().unwrap_or_default();
    arguments::check_table(table);
    restored::keep();
    (table, call.required_text(1, "column_name"))
}

fn exclude_column(table: Oid, name: &str) {
    exclusions::add(&[Key::of_columns(table, &[arguments::column(table, name)])]);
    pgrx::notice!("the exclusion takes effect at the next tkhist_build()");
}

fn include_column(table: Oid, name: &str) {
    let was_excluded = exclusions::lift(table, name);
    if was_excluded {
        pgrx::notice!("the column is included from the next tkhist_build()");
    } else {
        pgrx::notice!("the column was not excluded");
    }
}
