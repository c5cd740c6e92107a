//! Tables, columns and expressions as users name them, checked for existence and ownership.

use super::{Key, MAX_KEY_COLUMNS};
use crate::pg::data::value::Value;
use crate::pg::entry::error::Report;
use crate::pg::schema::catalog::{self, Schema};
use crate::pg::schema::inheritance;
use crate::pg::schema::role;
use crate::pg::xact::subtransaction::{self, Failed};
use crate::store::tables::query;
use crate::terms::computation::Computation;
use crate::terms::formula;
use crate::terms::term::Term;
use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::{self, Oid};

/// Raises an error unless the caller may make choices about this table.
pub fn check_table(table: Oid) {
    let name = catalog::table_name(table);
    let Some(class) = catalog::class(table) else {
        Report::new(ERRCODE_UNDEFINED_TABLE, format!("table with OID {name} does not exist"))
            .hint("Pass the name of a table.")
            .raise()
    };
    let is_table = b"rpmf".contains(&(class.relkind as u8)) && table.to_u32() >= pg_sys::FirstNormalObjectId;
    if !is_table || class.relpersistence as u8 == pg_sys::RELPERSISTENCE_TEMP {
        Report::new(ERRCODE_WRONG_OBJECT_TYPE, format!("tkhist keeps no state for {name}"))
            .detail("It covers tables and materialized views, but no temporary tables or system catalogs.")
            .hint("For a view, name the table that it reads.")
            .raise();
    }
    let root = inheritance::root(table);
    if !role::may_maintain(role::current(), root) {
        Report::new(ERRCODE_INSUFFICIENT_PRIVILEGE, format!("must be owner of table {}", catalog::table_name(root)))
            .detail("The choice would change the estimates of every user.")
            .hint("Run this as the owner of the table or of the database.")
            .raise();
    }
}

/// Finds a column by its exact name, or else by the name as SQL would read it.
pub fn column(table: Oid, name: &str) -> i16 {
    find_column(table, name).unwrap_or_else(|| no_such_column(table, name))
}

fn find_column(table: Oid, name: &str) -> Option<i16> {
    let as_sql = || match &identifiers(name)?[..] {
        [name] => catalog::column_number(table, name),
        _ => None,
    };
    catalog::column_number(table, name).or_else(as_sql)
}

/// A column, or else an expression. `None` for what seems meant as the name of a column.
pub fn written_term(table: Oid, written: &str) -> Option<Term> {
    let is_name = !written.starts_with(|c: char| c.is_ascii_digit())
        && written.chars().all(|c| !c.is_ascii_punctuation() || matches!(c, '_' | '"'));
    find_column(table, written).map(Term::Column).or_else(|| match formula::parse(table, written) {
        Ok(term) => Some(term),
        Err(_) if is_name => None,
        Err(failed) => no_key(table, written, &failed),
    })
}

fn no_key(table: Oid, written: &str, failed: &Failed) -> ! {
    let (first, rest) = failed.message.split_at_checked(1).unwrap_or(("", &failed.message));
    Report::new(failed.code, format!("\"{written}\" cannot be a key of table {}", catalog::table_name(table)))
        .detail(format!("{}{rest}.", first.to_ascii_uppercase()))
        .hint("Pass a column's name, or one immutable expression on the table's columns, as for CREATE INDEX.")
        .raise()
}

fn no_such_column(table: Oid, name: &str) -> ! {
    Report::new(
        ERRCODE_UNDEFINED_COLUMN,
        format!("column \"{name}\" of table {} does not exist", catalog::table_name(table)),
    )
    .hint("In psql, \\d lists a table's columns.")
    .raise()
}

/// The root's key for a table and one column name or expression, or an array of them.
pub fn key(table: Oid, names: &Value) -> Key {
    check_table(table);
    let names = match names {
        // An array literal without a cast reaches the overload for single columns.
        Value::Text(name) if name.starts_with('{') && catalog::column_number(table, name).is_none() => {
            query("SELECT $1::text[]", std::slice::from_ref(names))[0][0].list().to_vec()
        }
        Value::List(names) => names.clone(),
        name => vec![name.clone()],
    };
    if !(1..=MAX_KEY_COLUMNS).contains(&names.len()) || names.iter().any(Value::is_null) {
        Report::invalid_argument(format!("a join key must name 1 to {MAX_KEY_COLUMNS} columns, without nulls"))
            .hint("Pass a column's name, or an array such as ARRAY['a', 'b'].")
            .raise();
    }
    let (root, mut terms) = (inheritance::root(table), Vec::new());
    for name in names.iter().filter_map(Value::text) {
        let written = written_term(table, name).unwrap_or_else(|| no_such_column(table, name));
        let term = match written.moved(table, root).unwrap_or_else(|| no_such_column(root, name)) {
            Term::Expression(formula) => {
                Computation::new(root, &formula).unwrap_or_else(|why| no_key(root, name, &why)).term
            }
            column => column,
        };
        if terms.contains(&term) {
            let kind = if term.column().is_some() { "column" } else { "expression" };
            Report::new(ERRCODE_DUPLICATE_COLUMN, format!("{kind} \"{name}\" appears twice in a join key"))
                .hint(format!("Declare a join for each use of the {kind}."))
                .raise();
        }
        terms.push(term);
    }
    Key { table: root, terms }
}

/// The column written as `table.column` or `schema.table.column`.
pub fn qualified_column(schema: &Schema, written: &str) -> Key {
    let parts = identifiers(written).unwrap_or_default();
    let (schema, table, name) = match &parts[..] {
        [table, name] => (&schema.name, table, name),
        [schema, table, name] => (schema, table, name),
        _ => Report::new(ERRCODE_INVALID_NAME, format!("\"{written}\" does not name a table's column"))
            .hint("Write it as table.column, with double quotes where SQL needs them.")
            .raise(),
    };
    let rows = query(
        "SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE nspname = $1 AND relname = $2",
        &[schema.as_str().into(), table.as_str().into()],
    );
    let Some(table) = rows.first().and_then(|row| row[0].oid()) else {
        Report::new(ERRCODE_UNDEFINED_TABLE, format!("table \"{table}\" does not exist in schema \"{schema}\""))
            .hint("Write columns as table.column, with double quotes where SQL needs them.")
            .raise()
    };
    check_table(table);
    Key::of_columns(table, &[catalog::column_number(table, name).unwrap_or_else(|| no_such_column(table, name))])
}

fn identifiers(written: &str) -> Option<Vec<String>> {
    let rows = subtransaction::attempt(|| query("SELECT parse_ident($1)", &[written.into()])).ok()?;
    Some(rows.first()?[0].list().iter().filter_map(|part| part.text().map(str::to_owned)).collect())
}
