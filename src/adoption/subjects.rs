//! The statements to compare: a caller's list, or what pg_stat_statements has recorded.

use crate::pg::data::text;
use crate::pg::data::value::Value;
use crate::pg::entry::error::Report;
use crate::pg::executor::spi;
use crate::pg::nodes::query_id::QueryId;
use crate::pg::schema::role;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;

pub struct Subject {
    pub sql: String,
    /// Who plans and runs it; `None` if the caller may not act as that role. A recorded statement
    /// can call any of its author's functions, so it never gets the caller's privileges.
    pub role: Option<Oid>,
    /// `Some` if it comes from pg_stat_statements.
    pub recorded_id: Option<QueryId>,
}

pub fn listed(queries: &[Value]) -> Vec<Subject> {
    let subject = |(index, query): (usize, &Value)| {
        let Some(sql) = query.text() else {
            Report::new(PgSqlErrorCode::ERRCODE_NULL_VALUE_NOT_ALLOWED, "argument \"queries\" must not contain nulls")
                .detail(format!("Element {} is null.", index + 1))
                .hint("Pass the text of one statement in each element.")
                .raise()
        };
        Subject { sql: sql.to_owned(), role: Some(role::current()), recorded_id: None }
    };
    queries.iter().enumerate().map(subject).collect()
}

/// This database's statements whose text the caller may see, those that took longest in all first.
pub fn recorded() -> Vec<Subject> {
    let query = |sql: &str| role::run_as(role::current(), || spi::query(sql, &[]));
    let home = query(
        "SELECT n.nspname FROM pg_extension e JOIN pg_namespace n ON n.oid = e.extnamespace
         WHERE e.extname = 'pg_stat_statements'",
    );
    let Some(home) = home.first().and_then(|row| row[0].text()) else {
        let message = "extension \"pg_stat_statements\" is not installed in this database";
        Report::new(PgSqlErrorCode::ERRCODE_UNDEFINED_OBJECT, message)
            .detail("There are no recorded statements to compare.")
            .hint(
                "Add it to shared_preload_libraries and run CREATE EXTENSION pg_stat_statements, or pass the queries.",
            )
            .raise()
    };
    let rows = query(&format!(
        "SELECT min(query COLLATE \"C\"), queryid, userid,
                pg_has_role(userid, CASE WHEN current_setting('server_version_num')::int < 160000
                                         THEN 'MEMBER' ELSE 'SET' END)
         FROM {}.pg_stat_statements
         WHERE dbid = (SELECT oid FROM pg_database WHERE datname = current_database())
           AND userid IN (SELECT oid FROM pg_roles) AND queryid IS NOT NULL AND query IS NOT NULL
         GROUP BY queryid, userid ORDER BY sum(total_exec_time + total_plan_time) DESC, queryid, userid",
        text::quote(home)
    ));
    let subject = |row: &spi::Row| Subject {
        sql: row[0].text().unwrap_or_default().to_owned(),
        role: row[2].oid().filter(|_| row[3].bool()),
        recorded_id: row[1].int(),
    };
    rows.iter().map(subject).collect()
}
