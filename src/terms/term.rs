//! One part of a join key: a column of a table, or an expression on its columns.

use crate::pg::data::text;
use crate::pg::schema::catalog;
use pgrx::pg_sys::Oid;
use serde::{Deserialize, Serialize};
use tkhist_core::expressions;

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Term {
    Column(i16),
    Expression(Formula),
}

/// An expression that names no column, and so survives their renaming. This is part of the stored format.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Formula {
    /// As PostgreSQL prints it with an empty `search_path`, and with `$1` for the first of the inputs.
    pub text: String,
    pub inputs: Vec<i16>,
}

/// A term of one mention of a table in a query.
#[derive(Clone)]
pub struct MentionedTerm {
    pub mention: usize,
    pub table: Oid,
    pub term: Term,
    /// Whether it has NULL in place of a parameter, or of a string that must not be kept.
    pub is_outline: bool,
}

impl Term {
    pub fn column(&self) -> Option<i16> {
        if let Self::Column(number) = self { Some(*number) } else { None }
    }

    pub fn formula(&self) -> Option<&Formula> {
        if let Self::Expression(formula) = self { Some(formula) } else { None }
    }

    /// The columns that it reads.
    pub fn inputs(&self) -> &[i16] {
        match self {
            Self::Column(number) => std::slice::from_ref(number),
            Self::Expression(formula) => &formula.inputs,
        }
    }

    /// The same on another table's columns of the same names, unless that lacks one.
    pub fn moved(&self, from: Oid, to: Oid) -> Option<Self> {
        let number = |&number: &i16| catalog::column_number(to, &catalog::column_name(from, number)?);
        Some(match self {
            Self::Column(column) => Self::Column(number(column)?),
            Self::Expression(Formula { text, inputs }) => Self::Expression(Formula {
                text: text.clone(),
                inputs: inputs.iter().map(number).collect::<Option<_>>()?,
            }),
        })
    }

    /// As SQL writes it, with `prefix` before each column.
    pub fn sql(&self, table: Oid, prefix: &str) -> String {
        let column = |&number: &i16| Some(prefix.to_owned() + &text::quote(&catalog::column_name(table, number)?));
        match self {
            Self::Column(number) => column(number),
            Self::Expression(formula) => expressions::substitute(&formula.text, |i| column(formula.inputs.get(i)?)),
        }
        .unwrap_or_default()
    }

    /// As tkhist's functions take it: a column's name is not quoted.
    pub fn name(&self, table: Oid) -> String {
        match self {
            Self::Column(number) => catalog::column_name(table, *number).unwrap_or_default(),
            Self::Expression(_) => self.sql(table, ""),
        }
    }
}
