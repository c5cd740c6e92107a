//! Has PostgreSQL analyze the text of a workload, without reading its strings or keeping its locks.

use super::usage::{self, Usage};
use crate::pg::data::text;
use crate::pg::nodes::raw::{self, Statement};
use crate::pg::process::memory::Scratch;
use crate::pg::process::server;
use crate::pg::schema::role;
use crate::pg::xact::subtransaction;
use crate::terms::literals::Literals;

/// The current `search_path` with a schema put first.
pub fn search_path_from(schema: &str) -> String {
    match server::setting_text(c"search_path").as_deref().map(str::trim) {
        None | Some("") => text::quote(schema),
        Some(path) => format!("{}, {path}", text::quote(schema)),
    }
}

/// One for each of the rewritten queries of `sql`, or the error's message if that is not valid.
pub fn usages(sql: &str, search_path: &str) -> Result<Vec<Usage>, String> {
    let (source, memory) = (text::to_c(sql), Scratch::new());
    let of_statement = |statement: Statement<'_>| {
        let literals = Literals::take(statement.tree()).without_data();
        statement.analyze().into_iter().map(|query| usage::of(query, &literals)).collect::<Vec<_>>()
    };
    // Only a rollback gives back the locks that analysis took, which would block DDL.
    subtransaction::attempt_and_undo(|| {
        role::run_as(role::current(), || {
            role::set_inside_run_as(c"search_path", &text::to_c(search_path));
            memory.run(|| raw::statements(&source, &memory).into_iter().flat_map(of_statement).collect())
        })
    })
}
