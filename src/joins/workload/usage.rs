//! Reads the equalities and filter columns of an analyzed query, in terms of tables' own columns.

use crate::pg::entry::error::Report;
use crate::pg::nodes::expr::{Column, Expr, Form};
use crate::pg::nodes::query::{self, Cte, Query};
use crate::pg::process::server;
use crate::pg::schema::types;
use crate::terms::formula;
use crate::terms::literals::Literals;
use crate::terms::term::{Formula, MentionedTerm, Term};
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;
use std::rc::Rc;
use tkhist_core::expressions;

/// A CTE is read once for each reference, so nesting can multiply the work.
const MAX_SUBQUERIES: usize = 10_000;
/// Likewise for the branches of nested set operations behind one column.
const MAX_SOURCES: usize = 64;
/// And for the expressions of subqueries behind one expression.
const MOST_NODES: usize = 200;

/// A [`MentionedTerm`] while the query is read. Few expressions are joined, so they are not printed yet.
#[derive(Clone)]
struct Source<'m> {
    mention: usize,
    table: Oid,
    value: Value<'m>,
}

#[derive(Clone)]
enum Value<'m> {
    Column(i16),
    /// An expression, what each use of a column in it stands for, and the nodes of all that.
    Computed(Expr<'m>, Rc<[Value<'m>]>, usize),
}

#[derive(Default)]
pub struct Usage {
    pub equalities: Vec<[MentionedTerm; 2]>,
    pub filtered: Vec<(Oid, i16)>,
}

/// For each output of a query, the columns that it passes on: one for each branch of a UNION.
type Outputs<'m> = Vec<Vec<Source<'m>>>;

enum Entry<'m> {
    Table { mention: usize, table: Oid },
    Derived(Outputs<'m>),
}

struct Scope<'m> {
    entries: Vec<Entry<'m>>,
    ctes: Vec<Cte<'m>>,
}

struct Reader<'l, 'm> {
    literals: &'l Literals,
    /// The enclosing queries, outermost first.
    scopes: Vec<Scope<'m>>,
    mentions: usize,
    subqueries: usize,
    usage: Usage,
}

/// The query was analyzed without these `literals`.
pub fn of(query: Query<'_>, literals: &Literals) -> Usage {
    let mut reader = Reader { literals, scopes: Vec::new(), mentions: 0, subqueries: 0, usage: Usage::default() };
    reader.query(Some(query));
    reader.usage
}

fn check_limits() {
    pgrx::check_for_interrupts!();
    server::check_stack_depth();
}

impl<'m> Reader<'_, 'm> {
    fn query(&mut self, query: Option<Query<'m>>) -> Outputs<'m> {
        let Some(query) = query else { return Vec::new() };
        check_limits();
        self.subqueries += 1;
        if self.subqueries > MAX_SUBQUERIES {
            let message = format!("the query has more than {MAX_SUBQUERIES} subqueries");
            Report::new(PgSqlErrorCode::ERRCODE_STATEMENT_TOO_COMPLEX, message).raise();
        }
        self.enter(query);
        for cte in query.ctes().into_iter().filter(|cte| !cte.is_used) {
            self.query(cte.query);
        }
        query.conditions().into_iter().for_each(|condition| self.condition(condition, &[]));
        for leaf in [query.targets(), query.having()].into_iter().flatten().flat_map(Expr::leaves) {
            self.sub_select(leaf);
        }
        let outputs = self.outputs(query);
        self.scopes.pop();
        outputs
    }

    /// Opens the query's scope. Tables come first: the rewriter appends them after entries that use them.
    fn enter(&mut self, query: Query<'m>) {
        let range_table = query.entries();
        let entries = range_table.iter().map(|entry| {
            self.mentions += 1;
            match *entry {
                query::Entry::Table(table) => Entry::Table { mention: self.mentions, table },
                _ => Entry::Derived(Vec::new()),
            }
        });
        let scope = Scope { entries: entries.collect(), ctes: query.ctes() };
        let level = self.scopes.len();
        self.scopes.push(scope);
        for (index, entry) in range_table.into_iter().enumerate() {
            let outputs = match entry {
                query::Entry::Table(_) => continue,
                query::Entry::Subquery(subquery) => self.query(subquery),
                query::Entry::Cte { name, levels_up } => self.cte(&name, levels_up),
                query::Entry::Expressions(columns) => self.sources_of_each(columns),
            };
            self.scopes[level].entries[index] = Entry::Derived(outputs);
        }
    }

    fn cte(&mut self, name: &str, levels_up: usize) -> Outputs<'m> {
        let Some(level) = self.scopes.len().checked_sub(1 + levels_up) else { return Vec::new() };
        let query = self.scopes[level].ctes.iter().find(|cte| cte.name == name).and_then(|cte| cte.query);
        // The CTE sees the scopes around its definition, not those around this reference.
        let inner = self.scopes.split_off(level + 1);
        let outputs = self.query(query);
        self.scopes.extend(inner);
        outputs
    }

    fn outputs(&self, query: Query<'m>) -> Outputs<'m> {
        let targets = query.outputs();
        if !query.is_set_operation() {
            return self.sources_of_each(targets);
        }
        let branches = self.scopes.last().into_iter().flat_map(|scope| &scope.entries);
        let branches =
            branches.filter_map(|entry| if let Entry::Derived(outputs) = entry { Some(outputs) } else { None });
        let column =
            |i| branches.clone().filter_map(|outputs| outputs.get(i)).flatten().take(MAX_SOURCES).cloned().collect();
        (0..targets.len()).map(column).collect::<Vec<Vec<Source<'m>>>>()
    }

    /// `subquery` holds the outputs that the left side of an IN is compared with.
    fn condition(&mut self, condition: Expr<'m>, subquery: &[Vec<Source<'m>>]) {
        check_limits();
        if let Form::And(parts) = condition.form() {
            return parts.into_iter().for_each(|part| self.condition(part, subquery));
        }
        if let Some([left, right]) = condition.equality() {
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
        for leaf in condition.leaves() {
            self.sub_select(leaf);
            for source in self.sources(leaf, &[]) {
                if let Value::Column(number) = source.value {
                    self.usage.filtered.push((source.table, number));
                }
            }
        }
    }

    fn side(&self, &Source { mention, table, ref value }: &Source<'m>) -> Option<MentionedTerm> {
        let (mut inputs, mut is_outline) = (Vec::new(), false);
        let term = match value {
            Value::Column(number) => Term::Column(*number),
            _ => Term::Expression(Formula { text: self.print(value, &mut inputs, &mut is_outline)?, inputs }),
        };
        Some(MentionedTerm { mention, table, term, is_outline })
    }

    /// As a formula's text, for the `inputs` that it adds.
    fn print(&self, value: &Value<'m>, inputs: &mut Vec<i16>, is_outline: &mut bool) -> Option<String> {
        let (expression, arguments) = match value {
            Value::Computed(expression, arguments, _) => (expression.copy(), arguments),
            Value::Column(number) => {
                inputs.push(*number);
                return Some(format!("${}", inputs.len()));
            }
        };
        *is_outline |= self.literals.put_back(expression).is_none();
        let (mut columns, mut nulls) = (0.., Vec::new());
        let text = formula::print(expression, |node| match (node.form(), node.type_id()) {
            (Form::Parameter, Some(type_id)) => {
                nulls.push(type_id);
                arguments.len() + nulls.len() - 1
            }
            _ => columns.next().unwrap_or_default(),
        });
        *is_outline |= !nulls.is_empty();
        let argument = |i: usize| match arguments.get(i) {
            Some(argument) => Some(format!("({})", self.print(argument, inputs, is_outline)?)),
            None => Some(format!("NULL::{}", types::name(*nulls.get(i - arguments.len())?))),
        };
        expressions::substitute(&text, argument).filter(|text| text.len() <= 2 * formula::MOST_BYTES)
    }

    fn sub_select(&mut self, leaf: Expr<'m>) {
        if let Form::SubSelect { query, test } = leaf.form() {
            let outputs = self.query(query);
            test.into_iter().for_each(|test| self.condition(test, &outputs));
        }
    }

    fn sources_of_each(&self, columns: Vec<Option<Expr<'m>>>) -> Outputs<'m> {
        columns.into_iter().map(|column| column.map(|column| self.sources(column, &[])).unwrap_or_default()).collect()
    }

    /// The columns, or expressions on one table, whose value the expression is.
    fn sources(&self, mut expression: Expr<'m>, subquery: &[Vec<Source<'m>>]) -> Vec<Source<'m>> {
        while let Form::SilentCast(operand) | Form::DomainCast(operand) = expression.form() {
            expression = operand;
        }
        let output = |outputs: &[Vec<Source<'m>>], number: i32| outputs.get(usize::try_from(number - 1).ok()?).cloned();
        let of_column = |Column { relation, levels_up, number }| {
            let scope = self.scopes.iter().rev().nth(levels_up as usize)?;
            match scope.entries.get(usize::try_from(relation - 1).ok()?)? {
                &Entry::Table { mention, table } => Some(vec![Source { mention, table, value: Value::Column(number) }]),
                Entry::Derived(outputs) => output(outputs, number.into()),
            }
        };
        match expression.form() {
            Form::SubSelectOutput(number) => output(subquery, number).unwrap_or_default(),
            Form::Column(column) if column.number > 0 => of_column(column).unwrap_or_default(),
            _ => self.computed(expression),
        }
    }

    /// One for each table that has all the columns which the expression reads.
    fn computed(&self, expression: Expr<'m>) -> Vec<Source<'m>> {
        let nodes = expression.nodes();
        if nodes.len() > MOST_NODES || formula::obstacle(expression).is_some() {
            return Vec::new();
        }
        let columns = nodes.iter().filter(|node| matches!(node.form(), Form::Column(_)));
        let columns: Outputs<'m> = columns.map(|&column| self.sources(column, &[])).collect();
        let on_table = |&Source { mention, table, .. }: &Source<'m>| {
            let argument =
                |all: &Vec<Source<'m>>| Some(all.iter().find(|source| source.mention == mention)?.value.clone());
            let arguments: Rc<[Value<'m>]> = columns.iter().map(argument).collect::<Option<_>>()?;
            let inner = |value: &Value<'m>| if let Value::Computed(.., size) = value { *size } else { 0 };
            let size = nodes.len() + arguments.iter().map(inner).sum::<usize>();
            (size <= MOST_NODES).then_some(Source {
                mention,
                table,
                value: Value::Computed(expression, arguments, size),
            })
        };
        columns.first().into_iter().flatten().filter_map(on_table).collect()
    }
}
