//! Key expressions between text and trees. Only PostgreSQL's parser reads the text, and only its
//! deparser writes it.

use super::list::{self, cast};
use super::literals::Literals;
use super::node;
use crate::pg::data::text;
use crate::pg::entry::error::Report;
use crate::pg::process::memory::Scratch;
use crate::pg::schema::term::{Formula, Term};
use crate::pg::schema::{catalog, relation, role};
use crate::pg::xact::subtransaction::{self, Failed};
use pgrx::PgSqlErrorCode::{self, *};
use pgrx::pg_sys::{self, Node, NodeTag, Oid};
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

pub(in crate::pg) fn refuse(code: PgSqlErrorCode, reason: impl AsRef<str>) -> ! {
    Report::new(code, reason).raise()
}

/// Runs work on trees, which are freed afterwards.
pub(in crate::pg) fn attempt<T>(work: impl FnOnce() -> T) -> Result<T, Failed> {
    let memory = Scratch::new();
    subtransaction::attempt_with_code(|| memory.run(work))
}

/// Runs `work` as the role, with the settings that a formula's text is meant for.
pub(in crate::pg) fn with_plain_settings<T>(role: Oid, work: impl FnOnce() -> T) -> T {
    role::run_as(role, || {
        SETTINGS.iter().for_each(|(name, value)| role::set_inside_run_as(name, value));
        work()
    })
}

/// What a user wrote, with names as the session finds them. No function in it is run.
pub fn parse(table: Oid, written: &str) -> Result<Term, Failed> {
    // SAFETY: the tree was just analyzed.
    attempt(|| unsafe { term_of(analyze(table, written, &[])) })
}

/// The formula with NULL for each constant.
pub fn outline(table: Oid, formula: &Formula) -> Option<Term> {
    // SAFETY: the tree was just analyzed, and a constant may be NULL.
    let blanked = || unsafe {
        let tree = analyze(table, &formula.text, &formula.inputs);
        node::all_of::<pg_sys::Const>(tree).into_iter().for_each(|constant| (*constant).constisnull = true);
        term_of(tree)
    };
    let owner = catalog::owner(table)?;
    attempt(|| with_plain_settings(owner, blanked)).ok()
}

/// `None` if the expression can be no key.
///
/// # Safety
/// `tree` is an analyzed expression on one table, without parameters. It may be changed.
pub unsafe fn of_tree(tree: *mut Node) -> Option<Term> {
    // SAFETY: the caller's promise.
    attempt(|| unsafe { term_of(tree) }).ok()
}

/// # Safety
/// As for [`of_tree`].
pub(in crate::pg) unsafe fn term_of(tree: *mut Node) -> Term {
    // SAFETY: the caller's promise.
    unsafe {
        if let Some((code, what)) = obstacle(tree) {
            refuse(code, format!("it has {what}"));
        } else if let Some(column) = node::key_column(tree) {
            return Term::Column(column.varattno);
        }
        let mut inputs = Vec::new();
        let text = print(node::key_operand(tree), |var| {
            inputs.iter().position(|&own| own == var.varattno).unwrap_or_else(|| {
                inputs.push(var.varattno);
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
}

/// What keeps an expression from being computed from the columns of one row and a query's parameters.
///
/// # Safety
/// `tree` is an analyzed expression.
pub unsafe fn obstacle(tree: *mut Node) -> Option<(PgSqlErrorCode, &'static str)> {
    let mut found = None;
    // SAFETY: the caller's promise.
    unsafe {
        let is_given =
            |own: &Node| cast::<pg_sys::Param>(own).is_some_and(|own| own.paramkind == pg_sys::ParamKind::PARAM_EXTERN);
        node::any(tree, &mut |own| {
            found = match own.type_ {
                NodeTag::T_Aggref | NodeTag::T_GroupingFunc => Some((ERRCODE_GROUPING_ERROR, "an aggregate function")),
                NodeTag::T_WindowFunc => Some((ERRCODE_WINDOWING_ERROR, "a window function")),
                NodeTag::T_SubLink => Some((ERRCODE_FEATURE_NOT_SUPPORTED, "a sub-select")),
                NodeTag::T_Param if !is_given(own) => Some((ERRCODE_FEATURE_NOT_SUPPORTED, "a sub-select")),
                // Its constraints may be anyone's code, and need not be immutable.
                NodeTag::T_CoerceToDomain => Some((ERRCODE_FEATURE_NOT_SUPPORTED, "a cast to a domain")),
                _ if cast::<pg_sys::Var>(own).is_some_and(|var| var.varattno <= 0) => {
                    Some((ERRCODE_INVALID_COLUMN_REFERENCE, "a system column or a whole row"))
                }
                _ => None,
            };
            found.is_some()
        });
        found.or_else(|| {
            pg_sys::expression_returns_set(tree).then_some((ERRCODE_FEATURE_NOT_SUPPORTED, "a set-returning function"))
        })
    }
}

/// The expression as SQL, with `$1` for each column whose `position` is 0, and so on.
///
/// # Safety
/// `tree` is an analyzed expression without an [`obstacle`], and is not used again.
pub unsafe fn print(tree: *mut Node, mut position: impl FnMut(&pg_sys::Var) -> usize) -> String {
    const _: () = assert!(size_of::<pg_sys::Param>() <= size_of::<pg_sys::Var>());
    // SAFETY: a parameter fits in the place of a column, and prints without a context.
    unsafe {
        for own in node::all_of::<pg_sys::Var>(tree) {
            let var = *own;
            own.cast::<pg_sys::Param>().write(pg_sys::Param {
                xpr: pg_sys::Expr { type_: NodeTag::T_Param },
                paramkind: pg_sys::ParamKind::PARAM_EXTERN,
                paramid: position(&var) as i32 + 1,
                paramtype: var.vartype,
                paramtypmod: var.vartypmod,
                paramcollid: var.varcollid,
                location: -1,
            });
        }
        let deparse = || pg_sys::deparse_expression(tree, std::ptr::null_mut(), false, false);
        text::from_c(with_plain_settings(role::current(), deparse)).unwrap_or_default()
    }
}

/// The tree of an expression on the table, in which `$1` is the first of the `inputs`. Takes no
/// lock, and runs no code of users.
pub(in crate::pg) fn analyze(table: Oid, sql: &str, inputs: &[i16]) -> *mut Node {
    unsafe extern "C-unwind" fn column(state: *mut pg_sys::ParseState, own: *mut pg_sys::ParamRef) -> *mut Node {
        // SAFETY: every reference was numbered by its position in the hook's array.
        unsafe { *(*state).p_ref_hook_state.cast::<*mut Node>().add((*own).number as usize) }
    }
    const _: () = assert!(size_of::<pg_sys::ParamRef>() <= size_of::<pg_sys::ColumnRef>());
    let (raw, mut columns) = (raw_expression(sql), Vec::new());
    // SAFETY: each stage takes the tree that the one before it made. A parameter fits in the place
    // of a name, and the copy gives each use of a column a node of its own.
    unsafe {
        let literals = Literals::take(raw);
        for own in node::raw_nodes(raw) {
            let number = match (*own).type_ {
                NodeTag::T_SubLink => refuse(ERRCODE_FEATURE_NOT_SUPPORTED, "it has a sub-select"),
                NodeTag::T_ColumnRef => named_column(table, &*own.cast()),
                NodeTag::T_ParamRef => *inputs
                    .get(((*own.cast::<pg_sys::ParamRef>()).number as usize).wrapping_sub(1))
                    .unwrap_or_else(|| refuse(ERRCODE_UNDEFINED_PARAMETER, "it has a parameter")),
                _ => continue,
            };
            let Some((form, _)) = relation::attribute(table, number).filter(|(form, _)| relation::is_stored(form))
            else {
                refuse(ERRCODE_INVALID_COLUMN_REFERENCE, "it reads a column that is not stored")
            };
            let reference = pg_sys::ParamRef { type_: NodeTag::T_ParamRef, number: columns.len() as i32, location: -1 };
            own.cast::<pg_sys::ParamRef>().write(reference);
            columns.push(pg_sys::makeVar(1, number, form.atttypid, form.atttypmod, form.attcollation, 0));
        }
        let state = pg_sys::make_parsestate(std::ptr::null_mut());
        (*state).p_paramref_hook = Some(column);
        (*state).p_ref_hook_state = columns.as_mut_ptr().cast();
        let tree = pg_sys::transformExpr(state, raw, pg_sys::ParseExprKind::EXPR_KIND_SELECT_TARGET);
        let tree = pg_sys::copyObjectImpl(tree.cast()).cast();
        pg_sys::assign_expr_collations(state, tree);
        if obstacle(tree).is_none() && literals.put_back(tree) != Some(literals.count()) {
            refuse(
                ERRCODE_FEATURE_NOT_SUPPORTED,
                "it has a string constant of a type or in a place that is not supported",
            );
        }
        tree
    }
}

fn raw_expression(sql: &str) -> *mut Node {
    let sql = text::to_c(sql);
    // SAFETY: in this mode the parser returns one SELECT, which has copies of the text's strings.
    unsafe {
        let parsed = pg_sys::raw_parser(sql.as_ptr(), pg_sys::RawParseMode::RAW_PARSE_PLPGSQL_EXPR);
        let select = list::refs::<pg_sys::RawStmt>(parsed).next().and_then(|raw| cast::<pg_sys::SelectStmt>(raw.stmt));
        let only_target = |own: &pg_sys::SelectStmt| {
            let lists = [
                own.distinctClause,
                own.fromClause,
                own.groupClause,
                own.windowClause,
                own.sortClause,
                own.lockingClause,
            ];
            let clauses = [own.whereClause, own.havingClause, own.limitOffset, own.limitCount];
            let target = list::refs::<pg_sys::ResTarget>(own.targetList).next()?;
            let is_alone = list::cells(own.targetList).len() == 1 && target.name.is_null();
            (is_alone && lists.iter().all(|list| list.is_null()) && clauses.iter().all(|clause| clause.is_null()))
                .then_some(target.val)
        };
        select.and_then(only_target).unwrap_or_else(|| refuse(ERRCODE_SYNTAX_ERROR, "it is not a single expression"))
    }
}

fn named_column(table: Oid, reference: &pg_sys::ColumnRef) -> i16 {
    // SAFETY: each field is a string or a star.
    let names: Vec<String> = unsafe {
        let name = |field: *mut Node| cast::<pg_sys::String>(field).and_then(|name| text::from_c(name.sval));
        list::pointers(reference.fields).map(|field| name(field).unwrap_or_else(|| "*".to_owned())).collect()
    };
    let own = |(name, path): (&String, &[String])| {
        catalog::names(table)?.ends_with(path).then(|| catalog::column_number(table, name))?
    };
    let missing = || refuse(ERRCODE_UNDEFINED_COLUMN, format!("column \"{}\" does not exist", names.join(".")));
    names.split_last().and_then(own).unwrap_or_else(missing)
}
