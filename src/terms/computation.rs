//! A key expression, checked and ready to be run on rows.
//!
//! It runs as the table's owner, but others can choose it too: the database's owner, or whoever
//! wrote a query of a workload. So it may call only functions that the owner has reason to trust.

use super::formula::{self, refuse};
use super::term::{Formula, Term};
use crate::pg::data::cells::{ColumnType, Typed};
use crate::pg::executor::computation::{Planned, Recipe};
use crate::pg::nodes::expr::{Expr, Form};
use crate::pg::optimizer::functions;
use crate::pg::process::memory::Scratch;
use crate::pg::schema::{catalog, relation, role, types};
use crate::pg::version;
use crate::pg::xact::subtransaction::{self, Failed};
use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::Oid;
use std::cell::Cell;
use std::ops::ControlFlow;

/// Bounds what folding constants and inlining functions make of an expression.
const MOST_SIGNATURE_BYTES: usize = 16 << 10;

/// A wider value counts as NULL.
const MOST_VALUE_BYTES: usize = 64 << 10;

/// Plain data, which outlasts a transaction.
pub struct Computation {
    /// The one way to write it. That is a column if it only passes one on.
    pub term: Term,
    pub type_id: Oid,
    pub collation: Oid,
    /// What the planner knows it by.
    pub signature: String,
    pub owner: Oid,
    recipe: Recipe,
}

/// The type and the collation of a term's values. `None` if it has none that could be stored.
pub fn form_of(table: Oid, term: &Term) -> Option<(Oid, Oid)> {
    match term {
        Term::Column(number) => relation::attribute(table, *number)
            .filter(|(form, _)| relation::is_stored(form))
            .map(|(form, _)| (form.atttypid, form.attcollation)),
        Term::Expression(formula) => {
            Computation::new(table, formula).ok().map(|found| (found.type_id, found.collation))
        }
    }
}

/// The type of a column or an expression, seen through domains.
pub fn base_type(table: Oid, term: &Term) -> Option<Oid> {
    term.column().map_or_else(|| Some(types::base(form_of(table, term)?.0)), |number| types::of_column(table, number))
}

impl Computation {
    /// Finds the formula's functions and types as they are now.
    pub fn new(table: Oid, formula: &Formula) -> Result<Self, Failed> {
        formula::attempt(|memory| {
            let owner = catalog::owner(table).unwrap_or_else(|| refuse(ERRCODE_UNDEFINED_TABLE, "its table is gone"));
            read_only(|| formula::with_plain_settings(owner, || Self::prepare(table, owner, formula, memory)))
        })
    }

    fn prepare(table: Oid, owner: Oid, formula: &Formula, memory: &Scratch) -> Self {
        let tree = formula::analyze(table, &formula.text, &formula.inputs, memory);
        let term = formula::term_of(tree);
        require_trusted(table, tree);
        let planned = Planned::new(tree);
        if !planned.is_immutable() {
            refuse(ERRCODE_INVALID_OBJECT_DEFINITION, "it has a function or a cast that is not immutable");
        } else if planned.is_constant() {
            refuse(ERRCODE_INVALID_COLUMN_REFERENCE, "it reads no column");
        }
        let Some(collation) = planned.collation() else {
            refuse(ERRCODE_INDETERMINATE_COLLATION, "its columns have different collations")
        };
        let Some(recipe) = planned.recipe() else { refuse(ERRCODE_FEATURE_NOT_SUPPORTED, "it has a cast to a domain") };
        let Some(signature) = planned.signature().filter(|signature| signature.len() <= MOST_SIGNATURE_BYTES) else {
            refuse(ERRCODE_PROGRAM_LIMIT_EXCEEDED, "it is too large")
        };
        let term = planned.column().map_or(term, Term::Column);
        Self { term, type_id: planned.type_id(), collation, signature, owner, recipe }
    }

    /// Its value for each of so many rows, whose columns `input` gives. It is NULL where it is huge
    /// or raises an error. One subtransaction serves all rows up to the next error.
    pub fn run<'m, 'i>(
        &self,
        rows: usize,
        input: impl Fn(usize, i16) -> Option<Typed<'i>>,
        memory: &'m Scratch,
    ) -> Vec<Option<Typed<'m>>> {
        self.run_within(usize::MAX, rows, input, memory)
    }

    /// As [`Self::run`], but stops after the row with which the values exceed `most_bytes`.
    pub fn run_within<'m, 'i>(
        &self,
        most_bytes: usize,
        rows: usize,
        input: impl Fn(usize, i16) -> Option<Typed<'i>>,
        memory: &'m Scratch,
    ) -> Vec<Option<Typed<'m>>> {
        let (mut values, mut bytes) = (Vec::with_capacity(rows), 0);
        while values.len() < rows && bytes <= most_bytes {
            let has_started = Cell::new(false);
            let noted_input = |row: usize, number: i16| {
                has_started.set(true);
                input(row, number)
            };
            let work = || {
                let result_type = ColumnType::new(self.type_id, self.collation);
                self.recipe.run(values.len()..rows, noted_input, |result| {
                    pgrx::check_for_interrupts!();
                    let sized = result.map(|value| (value, result_type.expanded_bytes(value)));
                    values.push(sized.filter(|&(_, size)| size <= MOST_VALUE_BYTES).map(|(value, size)| {
                        bytes += size;
                        result_type.copy(value, memory)
                    }));
                    if bytes > most_bytes { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
                });
            };
            if formula::attempt(|_| read_only(|| role::run_as(self.owner, work))).is_err() {
                values.resize(if has_started.get() { rows.min(values.len() + 1) } else { rows }, None);
            }
        }
        values
    }
}

/// A function that only claims to be immutable must not write with the owner's rights.
fn read_only<T>(work: impl FnOnce() -> T) -> T {
    subtransaction::forbid_writes();
    work()
}

fn require_trusted(table: Oid, tree: Expr<'_>) {
    // Whoever has the owner's privileges could run the function as the owner anyway.
    let is_trusted = |function: Oid| {
        functions::is_native(function)
            || catalog::function_owner(function).is_some_and(|author| version::owns_table(author, table))
    };
    for node in tree.nodes().into_iter().filter(|node| !matches!(node.form(), Form::Column(_))) {
        if let Some(type_id) = node.type_id().filter(|&type_id| !functions::is_native_type(type_id)) {
            refuse(ERRCODE_FEATURE_NOT_SUPPORTED, format!("it makes a value of type {}", types::name(type_id)));
        }
        if let Some(function) = node.functions().into_iter().find(|&function| !is_trusted(function)) {
            let name = catalog::function_name(function);
            refuse(
                ERRCODE_INSUFFICIENT_PRIVILEGE,
                format!("function {name} belongs to a role without the privileges of the table's owner"),
            );
        }
    }
}
