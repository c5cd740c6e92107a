//! A key expression, checked and ready to be run on rows.
//!
//! It runs as the table's owner, but others can choose it too: the database's owner, or whoever
//! wrote a query of a workload. So it may call only functions that the owner has reason to trust.

use super::evaluate::Program;
use crate::pg::data::cells::{ColumnType, Typed};
use crate::pg::data::text;
use crate::pg::nodes::formula::{self, refuse};
use crate::pg::nodes::{list, node};
use crate::pg::optimizer::expression::Expression;
use crate::pg::optimizer::functions;
use crate::pg::process::memory::Scratch;
use crate::pg::schema::term::{Formula, Term};
use crate::pg::schema::{catalog, relation, role, types};
use crate::pg::version;
use crate::pg::xact::subtransaction::{self, Failed};
use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::{self, Node, NodeTag, Oid};
use std::ffi::{CStr, CString};

/// Bounds what folding constants and inlining functions make of an expression.
const MOST_SIGNATURE_BYTES: usize = 16 << 10;

/// Bounds the memory that the values of many rows take.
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
    /// The planned tree, printed.
    plan: CString,
}

/// The type and the collation of a term's values. `None` if it has none that could be stored.
pub fn form_of(table: Oid, term: &Term) -> Option<(Oid, Oid)> {
    match term {
        Term::Column(number) => relation::attribute(table, *number)
            .filter(|(form, _)| relation::is_stored(form))
            .map(|(form, _)| (form.atttypid, form.attcollation)),
        Term::Expression(formula) => Computation::new(table, formula).ok().map(|own| (own.type_id, own.collation)),
    }
}

/// The type of a column or an expression, seen through domains.
pub fn base_type(table: Oid, term: &Term) -> Option<Oid> {
    term.column().map_or_else(|| Some(types::base(form_of(table, term)?.0)), |number| types::of_column(table, number))
}

impl Computation {
    /// Finds the formula's functions and types as they are now.
    pub fn new(table: Oid, formula: &Formula) -> Result<Self, Failed> {
        formula::attempt(|| {
            let owner = catalog::owner(table).unwrap_or_else(|| refuse(ERRCODE_UNDEFINED_TABLE, "its table is gone"));
            read_only(|| formula::with_plain_settings(owner, || Self::prepare(table, owner, formula)))
        })
    }

    fn prepare(table: Oid, owner: Oid, formula: &Formula) -> Self {
        let tree = formula::analyze(table, &formula.text, &formula.inputs);
        // SAFETY: each stage takes a tree that the one before it made.
        unsafe {
            let term = formula::term_of(pg_sys::copyObjectImpl(tree.cast()).cast());
            require_trusted(table, tree);
            let planned = Expression::new(node::key_operand(pg_sys::expression_planner(tree.cast()).cast()));
            let (type_id, collation) = (planned.type_id(), planned.collation());
            if pg_sys::contain_mutable_functions(planned.bare()) {
                refuse(ERRCODE_INVALID_OBJECT_DEFINITION, "it has a function or a cast that is not immutable");
            } else if planned.inputs().is_some_and(|inputs| inputs.is_empty()) {
                refuse(ERRCODE_INVALID_COLUMN_REFERENCE, "it reads no column");
            } else if collation == pg_sys::InvalidOid && pg_sys::type_is_collatable(type_id) {
                refuse(ERRCODE_INDETERMINATE_COLLATION, "its columns have different collations");
            } else if Program::new(planned).is_none() {
                refuse(ERRCODE_FEATURE_NOT_SUPPORTED, "it has a cast to a domain");
            }
            let signature = planned.signature(Some).filter(|own| own.len() <= MOST_SIGNATURE_BYTES);
            Self {
                term: planned.column().map_or(term, |column| Term::Column(column.number)),
                type_id,
                collation,
                signature: signature.unwrap_or_else(|| refuse(ERRCODE_PROGRAM_LIMIT_EXCEEDED, "it is too large")),
                owner,
                plan: CStr::from_ptr(pg_sys::nodeToString(planned.bare().cast())).to_owned(),
            }
        }
    }

    /// Its value for each of so many rows, whose columns `input` gives. It is NULL where it is huge
    /// or raises an error. One subtransaction serves all rows up to the next error.
    pub fn run<'m, 'i>(
        &self,
        rows: usize,
        input: impl Fn(usize, i16) -> Option<Typed<'i>>,
        memory: &'m Scratch,
    ) -> Vec<Option<Typed<'m>>> {
        let mut values = Vec::with_capacity(rows);
        while values.len() < rows {
            let mut has_started = false;
            let work = || {
                // SAFETY: this process printed the tree. The executor looks up all that it refers to.
                let tree = unsafe { Expression::new(pg_sys::stringToNode(self.plan.as_ptr())) };
                let mut program = Program::new(tree).expect("it compiled before");
                let result_type = ColumnType::new(self.type_id, self.collation);
                has_started = true;
                for row in values.len()..rows {
                    pg_sys::check_for_interrupts!();
                    let result = program.on_values(|number| input(row, number)).datum();
                    // SAFETY: a value of the expression's type, which lasts until the next run or is in `memory`.
                    let typed = |datum| unsafe { Typed::new(datum, self.type_id) };
                    let result = result.map(typed).filter(|&own| result_type.expanded_bytes(own) <= MOST_VALUE_BYTES);
                    values.push(result.map(|own| typed(memory.run(|| result_type.copy(own)))));
                }
            };
            if formula::attempt(|| read_only(|| role::run_as(self.owner, work))).is_err() {
                values.resize(if has_started { rows.min(values.len() + 1) } else { rows }, None);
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

/// # Safety
/// `tree` is an analyzed expression.
unsafe fn require_trusted(table: Oid, tree: *mut Node) {
    // SAFETY: the caller's promise. Only lists and the arms of a CASE are not expressions.
    unsafe {
        for own in node::all(tree) {
            if list::cast::<pg_sys::Var>(own).is_some() || matches!((*own).type_, NodeTag::T_List | NodeTag::T_CaseWhen)
            {
                continue;
            }
            let type_id = pg_sys::exprType(own);
            if !functions::is_native_type(type_id) {
                refuse(ERRCODE_FEATURE_NOT_SUPPORTED, format!("it makes a value of type {}", types::name(type_id)));
            }
            // Whoever has the owner's privileges could run the function as the owner anyway.
            let is_trusted = |&function: &Oid| {
                functions::is_native(function)
                    || catalog::function_owner(function).is_some_and(|author| version::owns_table(author, table))
            };
            if let Some(function) = node::called_by(own).into_iter().find(|function| !is_trusted(function)) {
                let name = text::from_c(pg_sys::format_procedure(function)).unwrap_or_default();
                refuse(
                    ERRCODE_INSUFFICIENT_PRIVILEGE,
                    format!("function {name} belongs to a role without the privileges of the table's owner"),
                );
            }
        }
    }
}
