//! Keeps string literals from the analyzer, and puts them back where that is safe.
//!
//! The analyzer would pass them to input functions, which can run a domain's checks: code chosen by
//! the text's author, who need not be the caller.

use crate::pg::nodes::expr::{self, Expr};
use crate::pg::nodes::raw::{Form, Raw};
use crate::pg::optimizer::functions;
use hashbrown::{HashMap, HashSet};
use std::ffi::CString;

/// Their right operand names a field.
const FIELD_OPERATORS: [&str; 4] = ["->", "->>", "#>", "#>>"];
/// Their strings name a field, a unit or a time zone.
const NAMING_FUNCTIONS: [&str; 6] =
    ["json_extract_path_text", "jsonb_extract_path_text", "date_trun", "date_part", "extract", "timezone"];

/// The strings of a text, by their positions in it.
#[derive(Default)]
pub struct Literals {
    strings: HashMap<i32, CString>,
    /// Those that name something, and so are no data.
    names: HashSet<i32>,
    hides_data: bool,
}

impl Literals {
    /// Turns the string literals into NULL.
    pub fn take(tree: Raw<'_>) -> Self {
        let mut all = Self::default();
        // A node comes before its operands, so these are still strings.
        for node in tree.nodes() {
            match node.form() {
                Form::String { text, location } => {
                    all.strings.insert(location, text);
                    node.blank();
                }
                form => all.names.extend(naming_operands(form).into_iter().filter_map(string_location)),
            }
        }
        all
    }

    /// Puts back only names and single characters. Anyone may read what a workload has shown.
    pub fn without_data(self) -> Self {
        Self { hides_data: true, ..self }
    }

    pub fn count(&self) -> usize {
        self.strings.len()
    }

    /// Gives their values to the constants of a tree that was analyzed without them, and returns how
    /// many literals that took. `None` if one must stay NULL.
    pub fn put_back(&self, tree: Expr<'_>) -> Option<usize> {
        let mut used = HashSet::new();
        for node in tree.constants() {
            let expr::Form::Constant { is_null: true, location: location @ 0.. } = node.form() else { continue };
            let Some(string) = self.strings.get(&location) else { continue };
            let is_data = string.count_bytes() > 1 && !self.names.contains(&location);
            if !functions::is_native_type(node.type_id()?) || self.hides_data && is_data {
                return None;
            }
            node.set_constant(Some(string));
            used.insert(location);
        }
        Some(used.len())
    }
}

fn naming_operands(form: Form<'_>) -> Vec<Raw<'_>> {
    match form {
        Form::Operator { name, right } if FIELD_OPERATORS.contains(&&*name) => Vec::from_iter(right),
        Form::Call { name, arguments } if NAMING_FUNCTIONS.contains(&&*name) => arguments,
        Form::Subscript(subscript) => Vec::from_iter(subscript),
        _ => Vec::new(),
    }
}

/// Where the string is, which may be cast.
fn string_location(operand: Raw<'_>) -> Option<i32> {
    let bare = if let Form::Cast(inner) = operand.form() { inner } else { operand };
    if let Form::String { location, .. } = bare.form() { Some(location) } else { None }
}
