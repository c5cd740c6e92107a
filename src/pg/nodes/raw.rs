//! PostgreSQL's parser and analyzer, and the trees between them.

use super::expr::Expr;
use super::query::Query;
use super::{list, node};
use crate::pg::data::text;
use crate::pg::process::memory::Scratch;
use pgrx::pg_sys::{self, Node, NodeTag};
use std::ffi::{CStr, CString};
use std::ptr::null_mut;

/// A node of a parse tree. It lives in `memory`, and so does whatever is made from it.
#[derive(Clone, Copy)]
pub struct Raw<'m> {
    node: *mut Node,
    memory: &'m Scratch,
}

pub enum Form<'m> {
    /// With its position in the text, which its constant will have too.
    String {
        text: CString,
        location: i32,
    },
    /// Its qualifiers and then its name, or `*`.
    Column(Vec<String>),
    Parameter(i32),
    SubSelect,
    Cast(Raw<'m>),
    /// Names are given without their schema.
    Operator {
        name: String,
        right: Option<Raw<'m>>,
    },
    Call {
        name: String,
        arguments: Vec<Raw<'m>>,
    },
    /// The subscript, or the upper end of a slice.
    Subscript(Option<Raw<'m>>),
    Other,
}

/// A SELECT, INSERT, UPDATE, DELETE or MERGE.
pub struct Statement<'m> {
    raw: *mut pg_sys::RawStmt,
    source: &'m CStr,
    memory: &'m Scratch,
}

/// `None` if the text has more than an expression, such as a name for it or a FROM clause.
pub fn expression<'m>(sql: &CStr, memory: &'m Scratch) -> Option<Raw<'m>> {
    // SAFETY: in this mode the parser returns one SELECT, which has copies of the text's strings.
    memory.run(|| unsafe {
        let parsed = pg_sys::raw_parser(sql.as_ptr(), pg_sys::RawParseMode::RAW_PARSE_PLPGSQL_EXPR);
        let select = list::cast::<pg_sys::SelectStmt>(list::refs::<pg_sys::RawStmt>(parsed).next()?.stmt)?;
        let pg_sys::SelectStmt { distinctClause, fromClause, groupClause, windowClause, sortClause, .. } = *select;
        let lists = [distinctClause, fromClause, groupClause, windowClause, sortClause, select.lockingClause];
        let clauses = [select.whereClause, select.havingClause, select.limitOffset, select.limitCount];
        let target = list::refs::<pg_sys::ResTarget>(select.targetList).next()?;
        let is_alone = list::cells(select.targetList).len() == 1 && target.name.is_null();
        (is_alone && lists.iter().all(|list| list.is_null()) && clauses.iter().all(|clause| clause.is_null()))
            .then_some(Raw { node: target.val, memory })
    })
}

/// Leaves out utility statements.
pub fn statements<'m>(source: &'m CStr, memory: &'m Scratch) -> Vec<Statement<'m>> {
    use NodeTag::{T_DeleteStmt, T_InsertStmt, T_MergeStmt, T_SelectStmt, T_UpdateStmt};
    // SAFETY: the parser returns a list of raw statements.
    memory.run(|| unsafe {
        let has_plan = |&raw: &*mut pg_sys::RawStmt| {
            matches!((*(*raw).stmt).type_, T_SelectStmt | T_InsertStmt | T_UpdateStmt | T_DeleteStmt | T_MergeStmt)
        };
        let all = list::pointers(pg_sys::pg_parse_query(source.as_ptr()));
        all.filter(has_plan).map(|raw| Statement { raw, source, memory }).collect()
    })
}

impl<'m> Statement<'m> {
    pub fn tree(&self) -> Raw<'m> {
        // SAFETY: a valid node.
        Raw { node: unsafe { (*self.raw).stmt }, memory: self.memory }
    }

    /// The queries that rules turn it into. Their tables stay locked. Parameters get the types that suit them.
    pub fn analyze(self) -> Vec<Query<'m>> {
        let (mut types, mut count) = (null_mut(), 0);
        // SAFETY: each stage takes the tree that the one before it made.
        self.memory.run(|| unsafe {
            let has_plan = |query: &*mut pg_sys::Query| (**query).commandType != pg_sys::CmdType::CMD_UTILITY;
            let query =
                pg_sys::parse_analyze_varparams(self.raw, self.source.as_ptr(), &mut types, &mut count, null_mut());
            let rewritten = if has_plan(&query) { pg_sys::QueryRewrite(query) } else { null_mut() };
            list::pointers(rewritten).filter(has_plan).filter_map(|query| Query::new(query, self.memory)).collect()
        })
    }
}

impl<'m> Raw<'m> {
    /// This and every node in it.
    pub fn nodes(self) -> Vec<Self> {
        // SAFETY: a valid node.
        unsafe { node::raw_nodes(self.node) }.into_iter().map(|node| Self { node, ..self }).collect()
    }

    pub fn form(self) -> Form<'m> {
        let part = |node: *mut Node| (!node.is_null()).then_some(Self { node, ..self });
        // SAFETY: the tag tells the type. Each part of a name is a string or a star.
        unsafe {
            let word = |part: *mut Node| list::cast::<pg_sys::String>(part).and_then(|word| text::from_c(word.sval));
            let last_word = |name| list::pointers(name).last().and_then(word).unwrap_or_default();
            match (*self.node).type_ {
                NodeTag::T_A_Const => match &*self.node.cast::<pg_sys::A_Const>() {
                    constant if constant.isnull || constant.val.node.type_ != NodeTag::T_String => Form::Other,
                    string => {
                        Form::String { text: CStr::from_ptr(string.val.sval.sval).into(), location: string.location }
                    }
                },
                NodeTag::T_ColumnRef => {
                    let parts = list::pointers((*self.node.cast::<pg_sys::ColumnRef>()).fields);
                    Form::Column(parts.map(|part| word(part).unwrap_or_else(|| "*".to_owned())).collect())
                }
                NodeTag::T_ParamRef => Form::Parameter((*self.node.cast::<pg_sys::ParamRef>()).number),
                NodeTag::T_SubLink => Form::SubSelect,
                NodeTag::T_TypeCast => {
                    part((*self.node.cast::<pg_sys::TypeCast>()).arg).map_or(Form::Other, Form::Cast)
                }
                NodeTag::T_A_Expr => {
                    let pg_sys::A_Expr { name, rexpr, .. } = *self.node.cast();
                    Form::Operator { name: last_word(name), right: part(rexpr) }
                }
                NodeTag::T_FuncCall => {
                    let pg_sys::FuncCall { funcname, args, .. } = *self.node.cast();
                    Form::Call { name: last_word(funcname), arguments: list::pointers(args).filter_map(part).collect() }
                }
                NodeTag::T_A_Indices => Form::Subscript(part((*self.node.cast::<pg_sys::A_Indices>()).uidx)),
                _ => Form::Other,
            }
        }
    }

    /// Turns a string into NULL.
    pub fn blank(self) {
        assert!(matches!(self.form(), Form::String { .. }), "it is a string");
        // SAFETY: it is a constant.
        unsafe { (*self.node.cast::<pg_sys::A_Const>()).isnull = true };
    }

    /// Makes a column or a parameter stand for the column at this position in [`Self::analyze`].
    pub fn refer_to(self, position: usize) {
        const _: () = assert!(size_of::<pg_sys::ParamRef>() <= size_of::<pg_sys::ColumnRef>());
        assert!(matches!(self.form(), Form::Column(_) | Form::Parameter(_)), "it is a column or a parameter");
        let reference = pg_sys::ParamRef { type_: NodeTag::T_ParamRef, number: position as i32, location: -1 };
        // SAFETY: a parameter fits in the place of either.
        unsafe { self.node.cast::<pg_sys::ParamRef>().write(reference) };
    }

    /// As an expression on these columns of one table. A node that is no expression raises an error.
    pub fn analyze(self, columns: &[pg_sys::FormData_pg_attribute]) -> Expr<'m> {
        unsafe extern "C-unwind" fn column(state: *mut pg_sys::ParseState, to: *mut pg_sys::ParamRef) -> *mut Node {
            // SAFETY: the hook's state is the vector below. Null makes the analyzer raise an error.
            let (columns, position) = unsafe { (&*(*state).p_ref_hook_state.cast::<Vec<*mut Node>>(), (*to).number) };
            columns.get(position as usize).copied().unwrap_or_default()
        }
        // SAFETY: each stage takes the tree that the one before it made. The last copy gives each use of
        // a column a node of its own.
        let tree = self.memory.run(|| unsafe {
            let variable = |form: &pg_sys::FormData_pg_attribute| {
                pg_sys::makeVar(1, form.attnum, form.atttypid, form.atttypmod, form.attcollation, 0).cast()
            };
            let mut columns: Vec<*mut Node> = columns.iter().map(variable).collect();
            let state = pg_sys::make_parsestate(null_mut());
            (*state).p_paramref_hook = Some(column);
            (*state).p_ref_hook_state = (&raw mut columns).cast();
            let tree = pg_sys::transformExpr(state, self.node, pg_sys::ParseExprKind::EXPR_KIND_SELECT_TARGET);
            let tree = pg_sys::copyObjectImpl(tree.cast()).cast::<Node>();
            pg_sys::assign_expr_collations(state, tree);
            Expr::new(tree, self.memory)
        });
        tree.expect("an expression has a tree")
    }
}
