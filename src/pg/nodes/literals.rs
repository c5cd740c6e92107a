//! Keeps string literals from the analyzer, and puts them back where that is safe.
//!
//! The analyzer would pass them to input functions, which can run a domain's checks: code chosen by
//! the text's author, who need not be the caller.

use super::list::{self, cast};
use super::node;
use crate::pg::optimizer::functions;
use hashbrown::{HashMap, HashSet};
use pgrx::pg_sys::{self, Node};
use std::ffi::{CStr, CString};

/// Their right operand names a field.
const FIELD_OPERATORS: [&CStr; 4] = [c"->", c"->>", c"#>", c"#>>"];
/// Their strings name a field, a unit or a time zone.
const NAMING_FUNCTIONS: [&CStr; 6] =
    [c"json_extract_path_text", c"jsonb_extract_path_text", c"date_trunc", c"date_part", c"extract", c"timezone"];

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
    ///
    /// # Safety
    /// `tree` is a raw parse tree.
    pub unsafe fn take(tree: *mut Node) -> Self {
        let mut all = Self::default();
        // SAFETY: nodes of the tree, whose tags tell their types.
        unsafe {
            for own in node::raw_nodes(tree) {
                all.names.extend(naming_operands(own).into_iter().filter_map(|operand| {
                    let bare = cast::<pg_sys::TypeCast>(operand).map_or(operand, |cast| cast.arg);
                    Some(cast::<pg_sys::A_Const>(bare)?.location)
                }));
                let is_string = |own: &pg_sys::A_Const| !own.isnull && own.val.node.type_ == pg_sys::NodeTag::T_String;
                if cast(own).is_some_and(is_string) {
                    let constant = &mut *own.cast::<pg_sys::A_Const>();
                    all.strings.insert(constant.location, CStr::from_ptr(constant.val.sval.sval).to_owned());
                    constant.isnull = true;
                }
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

    /// Gives the constants their values, and returns how many literals that took. `None` if one
    /// must stay NULL.
    ///
    /// # Safety
    /// `tree` was analyzed from the raw tree that these were taken from.
    pub unsafe fn put_back(&self, tree: *mut Node) -> Option<usize> {
        let mut used = HashSet::new();
        // SAFETY: each constant gets a value that its own type's input function has made.
        unsafe {
            for own in node::all_of::<pg_sys::Const>(tree) {
                let constant = &mut *own;
                let string = self.strings.get(&constant.location);
                let Some(string) = string.filter(|_| constant.constisnull && constant.location >= 0) else { continue };
                let is_data = string.count_bytes() > 1 && !self.names.contains(&constant.location);
                (functions::is_native_type(constant.consttype) && !(self.hides_data && is_data)).then_some(())?;
                let (mut input, mut parameter) = (pg_sys::InvalidOid, pg_sys::InvalidOid);
                pg_sys::getTypeInputInfo(constant.consttype, &mut input, &mut parameter);
                constant.constvalue =
                    pg_sys::OidInputFunctionCall(input, string.as_ptr().cast_mut(), parameter, constant.consttypmod);
                constant.constisnull = false;
                used.insert(constant.location);
            }
        }
        Some(used.len())
    }
}

/// # Safety
/// `own` is a node of a raw parse tree.
unsafe fn naming_operands(own: *mut Node) -> Vec<*mut Node> {
    // SAFETY: the caller's promise. A name is a list of strings.
    unsafe {
        let is_among = |name: *mut pg_sys::List, names: &[&CStr]| {
            list::refs::<pg_sys::String>(name).last().is_some_and(|last| names.contains(&CStr::from_ptr(last.sval)))
        };
        if let Some(operation) = cast::<pg_sys::A_Expr>(own).filter(|own| is_among(own.name, &FIELD_OPERATORS)) {
            vec![operation.rexpr]
        } else if let Some(call) = cast::<pg_sys::FuncCall>(own).filter(|own| is_among(own.funcname, &NAMING_FUNCTIONS))
        {
            list::pointers(call.args).collect()
        } else {
            cast::<pg_sys::A_Indices>(own).map(|subscript| subscript.uidx).into_iter().collect()
        }
    }
}
