//! Key expressions between text and trees. Only PostgreSQL's parser reads the text, and only its
//! deparser writes it.

use super::literals::Literals;
use super::term::{Formula, Term};
use crate::pg::data::text;
use crate::pg::entry::error::Report;
use crate::pg::nodes::expr::{Column, Expr, Form};
use crate::pg::nodes::raw;
use crate::pg::process::memory::Scratch;
use crate::pg::schema::{catalog, relation, role};
use crate::pg::xact::subtransaction::{self, Failed};
use pgrx::PgSqlErrorCode::{self, *};
use pgrx::pg_sys::Oid;
use std::ffi::CStr;

pub const MOST_BYTES: usize = 2000;
/// With these, constants print the same in every session, and read back as they were.
const SETTINGS: [(&CStr, &CStr); 9] = [
    (c"standard_conforming_strings", c"on"),
    (c"quote_all_identifiers", c"off"),
    (c"transform_null_equals", c"off"),
    (c"array_nulls", c"on"),
    (c"datestyle", c"ISO"),
    (c"intervalstyle", c"postgres"),
    (c"timezone", c"UTC"),
    (c"extra_float_digits", c"1"),
    (c"bytea_output", c"hex"),
];

pub(super) fn refuse(code: PgSqlErrorCode, reason: impl AsRef<str>) -> ! {
    Report::new(code, reason).raise()
}

/// Runs work on trees, which are freed afterwards.
pub(super) fn attempt<T>(work: impl FnOnce(&Scratch) -> T) -> Result<T, Failed> {
    let memory = Scratch::new();
    subtransaction::attempt_with_code(|| memory.run(|| work(&memory)))
}

/// Runs `work` as the role, with the settings that a formula's text is meant for.
pub(super) fn with_plain_settings<T>(role: Oid, work: impl FnOnce() -> T) -> T {
    role::run_as(role, || {
        SETTINGS.iter().for_each(|(name, value)| role::set_inside_run_as(name, value));
        work()
    })
}

/// What a user wrote, with names as the session finds them. No function in it is run.
pub fn parse(table: Oid, written: &str) -> Result<Term, Failed> {
    attempt(|memory| term_of(analyze(table, written, &[], memory)))
}

/// The formula with NULL for each constant.
pub fn outline(table: Oid, formula: &Formula) -> Option<Term> {
    let blanked = |memory: &Scratch| {
        let tree = analyze(table, &formula.text, &formula.inputs, memory);
        tree.constants().into_iter().for_each(|constant| constant.set_constant(None));
        term_of(tree)
    };
    let owner = catalog::owner(table)?;
    attempt(|memory| with_plain_settings(owner, || blanked(memory))).ok()
}

/// For an expression on one table. `None` if it can be no key.
pub(super) fn of_tree(tree: Expr<'_>) -> Option<Term> {
    attempt(|_| term_of(tree)).ok()
}

/// For an expression on one table, without parameters.
pub(super) fn term_of(tree: Expr<'_>) -> Term {
    if let Some((code, what)) = obstacle(tree) {
        refuse(code, format!("it has {what}"));
    }
    let operand = tree.key_operand();
    if let Form::Column(column) = operand.form() {
        return Term::Column(column.number);
    }
    let mut inputs = Vec::new();
    let text = print(operand, |node| {
        let Form::Column(Column { number, .. }) = node.form() else {
            refuse(ERRCODE_UNDEFINED_PARAMETER, "it has a parameter")
        };
        inputs.iter().position(|&input| input == number).unwrap_or_else(|| {
            inputs.push(number);
            inputs.len() - 1
        })
    });
    if inputs.is_empty() {
        refuse(ERRCODE_INVALID_COLUMN_REFERENCE, "it reads no column");
    } else if text.len() > MOST_BYTES {
        refuse(ERRCODE_PROGRAM_LIMIT_EXCEEDED, format!("it is longer than {MOST_BYTES} bytes"));
    }
    Term::Expression(Formula { text, inputs })
}

/// What keeps an expression from being computed from the columns of one row and a query's parameters.
pub fn obstacle(tree: Expr<'_>) -> Option<(PgSqlErrorCode, &'static str)> {
    let of_node = |node: Expr<'_>| match node.form() {
        Form::Aggregate => Some((ERRCODE_GROUPING_ERROR, "an aggregate function")),
        Form::WindowFunction => Some((ERRCODE_WINDOWING_ERROR, "a window function")),
        Form::SubSelect { .. } | Form::SubSelectOutput(_) | Form::SubSelectValue => {
            Some((ERRCODE_FEATURE_NOT_SUPPORTED, "a sub-select"))
        }
        // Its constraints may be anyone's code, and need not be immutable.
        Form::DomainCast(_) => Some((ERRCODE_FEATURE_NOT_SUPPORTED, "a cast to a domain")),
        Form::Column(Column { number: ..=0, .. }) => {
            Some((ERRCODE_INVALID_COLUMN_REFERENCE, "a system column or a whole row"))
        }
        _ => None,
    };
    let set = || tree.returns_set().then_some((ERRCODE_FEATURE_NOT_SUPPORTED, "a set-returning function"));
    tree.nodes().into_iter().find_map(of_node).or_else(set)
}

/// As [`Expr::print`], the same in every session. The tree has no [`obstacle`].
pub fn print<'m>(tree: Expr<'m>, position: impl FnMut(Expr<'m>) -> usize) -> String {
    with_plain_settings(role::current(), || tree.print(position))
}

/// The tree of an expression on the table, in which `$1` is the first of the `inputs`. Takes no
/// lock, and runs no code of users.
pub(super) fn analyze<'m>(table: Oid, sql: &str, inputs: &[i16], memory: &'m Scratch) -> Expr<'m> {
    let Some(parsed) = raw::expression(&text::to_c(sql), memory) else {
        refuse(ERRCODE_SYNTAX_ERROR, "it is not a single expression")
    };
    let (literals, mut columns) = (Literals::take(parsed), Vec::new());
    for node in parsed.nodes() {
        let number = match node.form() {
            raw::Form::SubSelect => refuse(ERRCODE_FEATURE_NOT_SUPPORTED, "it has a sub-select"),
            raw::Form::Column(names) => named_column(table, &names),
            raw::Form::Parameter(number) => *inputs
                .get((number as usize).wrapping_sub(1))
                .unwrap_or_else(|| refuse(ERRCODE_UNDEFINED_PARAMETER, "it has a parameter")),
            _ => continue,
        };
        let Some((form, _)) = relation::attribute(table, number).filter(|(form, _)| relation::is_stored(form)) else {
            refuse(ERRCODE_INVALID_COLUMN_REFERENCE, "it reads a column that is not stored")
        };
        node.refer_to(columns.len());
        columns.push(form);
    }
    let tree = parsed.analyze(&columns);
    if obstacle(tree).is_none() && literals.put_back(tree) != Some(literals.count()) {
        refuse(ERRCODE_FEATURE_NOT_SUPPORTED, "it has a string constant of a type or in a place that is not supported");
    }
    tree
}

fn named_column(table: Oid, names: &[String]) -> i16 {
    let in_table = |(name, path): (&String, &[String])| {
        catalog::names(table)?.ends_with(path).then(|| catalog::column_number(table, name))?
    };
    let missing = || refuse(ERRCODE_UNDEFINED_COLUMN, format!("column \"{}\" does not exist", names.join(".")));
    names.split_last().and_then(in_table).unwrap_or_else(missing)
}
