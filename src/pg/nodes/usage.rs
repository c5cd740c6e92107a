//! Reads the equalities and filter columns of an analyzed query, in terms of tables' own columns.

use crate::pg::entry::error::Report;
use crate::pg::nodes::list::{self, cast};
use crate::pg::nodes::parser;
use crate::pg::version;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, Node, Oid, RTEKind};

/// A CTE is read once for each reference, so nesting can multiply the work.
const MAX_SUBQUERIES: usize = 10_000;
/// Likewise for the branches of nested set operations behind one column.
const MAX_SOURCES: usize = 64;

/// A column of one mention of a table.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Source {
    pub mention: usize,
    pub table: Oid,
    pub column: i16,
}

#[derive(Default)]
pub struct Usage {
    pub equalities: Vec<[Source; 2]>,
    pub filtered: Vec<Source>,
}

/// For each output of a query, the columns that it passes on: one for each branch of a UNION.
type Outputs = Vec<Vec<Source>>;

enum Entry {
    Table { mention: usize, table: Oid },
    Derived(Outputs),
}

struct Scope {
    entries: Vec<Entry>,
    ctes: *mut pg_sys::List,
}

/// Every pointer that its methods take is null or part of the tree given to [`usage`].
#[derive(Default)]
struct Reader {
    /// The enclosing queries, outermost first.
    scopes: Vec<Scope>,
    mentions: usize,
    subqueries: usize,
    usage: Usage,
}

/// `query` comes from [`parser::analyze`].
pub fn usage(query: &pg_sys::Query) -> Usage {
    let mut reader = Reader::default();
    reader.query(query);
    reader.usage
}

fn node<'a, T: list::Tagged>(pointer: *const impl Sized) -> Option<&'a T> {
    // SAFETY: the pointer is null or part of the tree, which outlives the reader.
    unsafe { cast(pointer) }
}

fn items<'a, T: 'a>(list: *const pg_sys::List) -> impl ExactSizeIterator<Item = &'a T> + Clone {
    // SAFETY: as for `node`; each caller names the type that PostgreSQL keeps in that list.
    unsafe { list::refs(list) }
}

fn nodes(list: *const pg_sys::List) -> Vec<*mut Node> {
    // SAFETY: as for `node`.
    unsafe { list::pointers(list) }.collect()
}

fn leaves(expression: *mut Node) -> Vec<*mut Node> {
    // SAFETY: as for `node`.
    unsafe { parser::leaves(expression) }
}

fn check_limits() {
    pgrx::check_for_interrupts!();
    // SAFETY: only compares the stack pointer.
    unsafe { pg_sys::check_stack_depth() };
}

impl Reader {
    fn query(&mut self, query: *const impl Sized) -> Outputs {
        let Some(query) = node::<pg_sys::Query>(query) else { return Vec::new() };
        check_limits();
        self.subqueries += 1;
        if self.subqueries > MAX_SUBQUERIES {
            let message = format!("the query has more than {MAX_SUBQUERIES} subqueries");
            Report::new(PgSqlErrorCode::ERRCODE_STATEMENT_TOO_COMPLEX, message).raise();
        }
        self.enter(query);
        for cte in items::<pg_sys::CommonTableExpr>(query.cteList).filter(|cte| cte.cterefcount == 0) {
            self.query(cte.ctequery);
        }
        self.join_tree(query.jointree.cast());
        self.condition(version::merge_condition(query), &[]);
        for leaf in [query.targetList.cast(), query.havingQual].into_iter().flat_map(leaves) {
            self.sublink(leaf);
        }
        let outputs = self.outputs(query);
        self.scopes.pop();
        outputs
    }

    /// Opens the query's scope. Tables come first: the rewriter appends them after entries that use them.
    fn enter(&mut self, query: &pg_sys::Query) {
        let range_table = items::<pg_sys::RangeTblEntry>(query.rtable);
        let entries = range_table.clone().map(|entry| {
            self.mentions += 1;
            match entry.rtekind {
                RTEKind::RTE_RELATION => Entry::Table { mention: self.mentions, table: entry.relid },
                _ => Entry::Derived(Vec::new()),
            }
        });
        let scope = Scope { entries: entries.collect(), ctes: query.cteList };
        let level = self.scopes.len();
        self.scopes.push(scope);
        for (index, entry) in range_table.enumerate() {
            let outputs = match entry.rtekind {
                RTEKind::RTE_RELATION => continue,
                RTEKind::RTE_SUBQUERY => self.query(entry.subquery),
                RTEKind::RTE_CTE if !entry.self_reference => self.cte(entry),
                _ => nodes(version::column_expressions(entry)).into_iter().map(|e| self.sources(e, &[])).collect(),
            };
            self.scopes[level].entries[index] = Entry::Derived(outputs);
        }
    }

    fn cte(&mut self, entry: &pg_sys::RangeTblEntry) -> Outputs {
        let Some(level) = self.scopes.len().checked_sub(1 + entry.ctelevelsup as usize) else { return Vec::new() };
        // SAFETY: both names are C strings of the tree.
        let name = |name| unsafe { std::ffi::CStr::from_ptr(name) };
        let cte = items::<pg_sys::CommonTableExpr>(self.scopes[level].ctes)
            .find(|cte| name(cte.ctename) == name(entry.ctename));
        // The CTE sees the scopes around its definition, not those around this reference.
        let inner = self.scopes.split_off(level + 1);
        let outputs = cte.map(|cte| self.query(cte.ctequery)).unwrap_or_default();
        self.scopes.extend(inner);
        outputs
    }

    fn outputs(&self, query: &pg_sys::Query) -> Outputs {
        let targets =
            if query.commandType == pg_sys::CmdType::CMD_SELECT { query.targetList } else { query.returningList };
        let targets = items::<pg_sys::TargetEntry>(targets);
        if query.setOperations.is_null() {
            return targets.map(|target| self.sources(target.expr.cast(), &[])).collect();
        }
        let branches = self.scopes.last().into_iter().flat_map(|scope| &scope.entries);
        let branches =
            branches.filter_map(|entry| if let Entry::Derived(outputs) = entry { Some(outputs) } else { None });
        let column =
            |i| branches.clone().filter_map(|outputs| outputs.get(i)).flatten().copied().take(MAX_SOURCES).collect();
        (0..targets.len()).map(column).collect::<Vec<Vec<Source>>>()
    }

    fn join_tree(&mut self, tree: *mut Node) {
        check_limits();
        if let Some(from) = node::<pg_sys::FromExpr>(tree) {
            nodes(from.fromlist).into_iter().for_each(|item| self.join_tree(item));
            self.condition(from.quals, &[]);
        } else if let Some(join) = node::<pg_sys::JoinExpr>(tree) {
            self.join_tree(join.larg);
            self.join_tree(join.rarg);
            self.condition(join.quals, &[]);
        }
    }

    /// `subquery` holds the outputs that the left side of an IN is compared with.
    fn condition(&mut self, condition: *mut Node, subquery: &[Vec<Source>]) {
        check_limits();
        if let Some(and) = node::<pg_sys::BoolExpr>(condition).filter(|e| e.boolop == pg_sys::BoolExprType::AND_EXPR) {
            return nodes(and.args).into_iter().for_each(|part| self.condition(part, subquery));
        }
        if let Some([left, right]) = equality(condition) {
            let (left, right) = (self.sources(left, subquery), self.sources(right, subquery));
            let pairs = left.iter().flat_map(|&left| right.iter().map(move |&right| [left, right]));
            let joins: Vec<_> = pairs.filter(|[left, right]| left.mention != right.mention).collect();
            if !joins.is_empty() {
                return self.usage.equalities.extend(joins);
            }
        }
        for leaf in leaves(condition) {
            self.sublink(leaf);
            let sources = self.sources(leaf, &[]);
            self.usage.filtered.extend(sources);
        }
    }

    fn sublink(&mut self, leaf: *mut Node) {
        if let Some(sublink) = node::<pg_sys::SubLink>(leaf) {
            let outputs = self.query(sublink.subselect);
            self.condition(sublink.testexpr, &outputs);
        }
    }

    /// The columns whose value the expression is.
    fn sources(&self, expression: *mut Node, subquery: &[Vec<Source>]) -> Vec<Source> {
        let output = |outputs: &[Vec<Source>], number: i32| outputs.get(usize::try_from(number - 1).ok()?).cloned();
        let expression = without_casts(expression);
        if let Some(parameter) =
            node::<pg_sys::Param>(expression).filter(|p| p.paramkind == pg_sys::ParamKind::PARAM_SUBLINK)
        {
            return output(subquery, parameter.paramid).unwrap_or_default();
        }
        let column = node::<pg_sys::Var>(expression).filter(|var| var.varattno > 0).and_then(|var| {
            let scope = self.scopes.iter().rev().nth(var.varlevelsup as usize)?;
            match scope.entries.get(usize::try_from(var.varno - 1).ok()?)? {
                &Entry::Table { mention, table } => Some(vec![Source { mention, table, column: var.varattno }]),
                Entry::Derived(outputs) => output(outputs, var.varattno.into()),
            }
        });
        column.unwrap_or_default()
    }
}

/// The two sides of an equality that a hash or merge join could use.
fn equality(condition: *mut Node) -> Option<[*mut Node; 2]> {
    let operation = node::<pg_sys::OpExpr>(condition)?;
    let sides: [_; 2] = nodes(operation.args).try_into().ok()?;
    // SAFETY: catalog lookups for an operator and an expression of the tree.
    let is_equality = unsafe {
        let input = pg_sys::exprType(sides[0]);
        pg_sys::op_mergejoinable(operation.opno, input) || pg_sys::op_hashjoinable(operation.opno, input)
    };
    is_equality.then_some(sides)
}

fn without_casts(mut expression: *mut Node) -> *mut Node {
    loop {
        let call = node::<pg_sys::FuncExpr>(expression)
            .filter(|call| call.funcformat == pg_sys::CoercionForm::COERCE_IMPLICIT_CAST);
        let inner = call
            .and_then(|call| nodes(call.args).first().copied())
            .or_else(|| node::<pg_sys::RelabelType>(expression).map(|cast| cast.arg.cast()))
            .or_else(|| node::<pg_sys::CoerceToDomain>(expression).map(|cast| cast.arg.cast()));
        match inner {
            Some(inner) => expression = inner,
            None => return expression,
        }
    }
}
