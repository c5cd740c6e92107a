//! Reads the equalities and filter columns of an analyzed query, in terms of tables' own columns.

use crate::pg::entry::error::Report;
use crate::pg::nodes::list::{self, cast};
use crate::pg::nodes::literals::Literals;
use crate::pg::nodes::parser::{self, Analyzed};
use crate::pg::nodes::{formula, node as tree};
use crate::pg::schema::term::{Formula, Term};
use crate::pg::schema::types;
use crate::pg::version;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, Node, Oid, RTEKind};
use std::rc::Rc;
use tkhist_core::expressions;

/// A CTE is read once for each reference, so nesting can multiply the work.
const MAX_SUBQUERIES: usize = 10_000;
/// Likewise for the branches of nested set operations behind one column.
const MAX_SOURCES: usize = 64;
/// And for the expressions of subqueries behind one expression.
const MOST_NODES: usize = 200;

/// A column or an expression of one mention of a table.
#[derive(Clone)]
pub struct Side {
    pub mention: usize,
    pub table: Oid,
    pub term: Term,
    /// Whether it has NULL in place of a parameter, or of a string that must not be kept.
    pub is_outline: bool,
}

/// The same while the query is read. Few expressions are joined, so they are not printed yet.
#[derive(Clone)]
struct Source {
    mention: usize,
    table: Oid,
    value: Value,
}

#[derive(Clone)]
enum Value {
    Column(i16),
    /// An expression, what each use of a column in it stands for, and the nodes of all that.
    Computed(*mut Node, Rc<[Value]>, usize),
}

#[derive(Default)]
pub struct Usage {
    pub equalities: Vec<[Side; 2]>,
    pub filtered: Vec<(Oid, i16)>,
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
struct Reader<'q> {
    literals: &'q Literals,
    /// The enclosing queries, outermost first.
    scopes: Vec<Scope>,
    mentions: usize,
    subqueries: usize,
    usage: Usage,
}

pub fn usage(&Analyzed { query, literals }: &Analyzed<'_>) -> Usage {
    let mut reader = Reader { literals, scopes: Vec::new(), mentions: 0, subqueries: 0, usage: Usage::default() };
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

impl Reader<'_> {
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
            |i| branches.clone().filter_map(|outputs| outputs.get(i)).flatten().take(MAX_SOURCES).cloned().collect();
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
            let pairs = left.iter().flat_map(|left| right.iter().map(move |right| [left, right]));
            let joins = pairs.filter(|[left, right]| left.mention != right.mention);
            let joins: Vec<_> = joins.filter_map(|[left, right]| Some([self.side(left)?, self.side(right)?])).collect();
            // An expression may yet turn out to be no key.
            let is_on_columns = joins.iter().any(|sides| sides.iter().all(|side| side.term.column().is_some()));
            self.usage.equalities.extend(joins);
            if is_on_columns {
                return;
            }
        }
        for leaf in leaves(condition) {
            self.sublink(leaf);
            for source in self.sources(leaf, &[]) {
                if let Value::Column(number) = source.value {
                    self.usage.filtered.push((source.table, number));
                }
            }
        }
    }

    fn side(&self, &Source { mention, table, ref value }: &Source) -> Option<Side> {
        let (mut inputs, mut is_outline) = (Vec::new(), false);
        let term = match value {
            Value::Column(number) => Term::Column(*number),
            _ => Term::Expression(Formula { text: self.print(value, &mut inputs, &mut is_outline)?, inputs }),
        };
        Some(Side { mention, table, term, is_outline })
    }

    /// As a formula's text, for the `inputs` that it adds.
    fn print(&self, value: &Value, inputs: &mut Vec<i16>, is_outline: &mut bool) -> Option<String> {
        let (expression, arguments) = match value {
            Value::Computed(expression, arguments, _) => (expression, arguments),
            Value::Column(number) => {
                inputs.push(*number);
                return Some(format!("${}", inputs.len()));
            }
        };
        let (mut positions, mut nulls) = (0.., Vec::new());
        // SAFETY: a copy of a part of the tree, which was found to have no obstacle.
        let text = unsafe {
            let copy = pg_sys::copyObjectImpl(expression.cast()).cast();
            for parameter in tree::all_of::<pg_sys::Param>(copy) {
                nulls.push(format!("NULL::{}", types::name((*parameter).paramtype)));
                (*parameter).paramid = (arguments.len() + nulls.len()) as i32;
            }
            *is_outline |= self.literals.put_back(copy).is_none() || !nulls.is_empty();
            formula::print(copy, |_| positions.next().unwrap_or_default())
        };
        let argument = |i: usize| match arguments.get(i) {
            Some(own) => Some(format!("({})", self.print(own, inputs, is_outline)?)),
            None => nulls.get(i - arguments.len()).cloned(),
        };
        expressions::substitute(&text, argument).filter(|text| text.len() <= 2 * formula::MOST_BYTES)
    }

    fn sublink(&mut self, leaf: *mut Node) {
        if let Some(sublink) = node::<pg_sys::SubLink>(leaf) {
            let outputs = self.query(sublink.subselect);
            self.condition(sublink.testexpr, &outputs);
        }
    }

    /// The columns, or expressions on one table, whose value the expression is.
    fn sources(&self, expression: *mut Node, subquery: &[Vec<Source>]) -> Vec<Source> {
        let output = |outputs: &[Vec<Source>], number: i32| outputs.get(usize::try_from(number - 1).ok()?).cloned();
        let expression = without_casts(expression);
        if let Some(parameter) =
            node::<pg_sys::Param>(expression).filter(|p| p.paramkind == pg_sys::ParamKind::PARAM_SUBLINK)
        {
            return output(subquery, parameter.paramid).unwrap_or_default();
        }
        let Some(var) = node::<pg_sys::Var>(expression) else { return self.computed(expression) };
        let column = Some(var).filter(|var| var.varattno > 0).and_then(|var| {
            let scope = self.scopes.iter().rev().nth(var.varlevelsup as usize)?;
            match scope.entries.get(usize::try_from(var.varno - 1).ok()?)? {
                &Entry::Table { mention, table } => {
                    Some(vec![Source { mention, table, value: Value::Column(var.varattno) }])
                }
                Entry::Derived(outputs) => output(outputs, var.varattno.into()),
            }
        });
        column.unwrap_or_default()
    }

    /// One for each table that has all the columns which the expression reads.
    fn computed(&self, expression: *mut Node) -> Vec<Source> {
        // SAFETY: as for `node`.
        let (size, columns) = unsafe {
            let size = if expression.is_null() { usize::MAX } else { tree::all(expression).len() };
            if size > MOST_NODES || formula::obstacle(expression).is_some() {
                return Vec::new();
            }
            (size, tree::all_of::<pg_sys::Var>(expression))
        };
        let columns: Vec<Vec<Source>> = columns.into_iter().map(|own| self.sources(own.cast(), &[])).collect();
        let on_table = |&Source { mention, table, .. }: &Source| {
            let argument = |all: &Vec<Source>| Some(all.iter().find(|own| own.mention == mention)?.value.clone());
            let arguments: Rc<[Value]> = columns.iter().map(argument).collect::<Option<_>>()?;
            let inner = |own: &Value| if let Value::Computed(.., size) = own { *size } else { 0 };
            let size = size + arguments.iter().map(inner).sum::<usize>();
            (size <= MOST_NODES).then_some(Source {
                mention,
                table,
                value: Value::Computed(expression, arguments, size),
            })
        };
        columns.first().into_iter().flatten().filter_map(on_table).collect()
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
