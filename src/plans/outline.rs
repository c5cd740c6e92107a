//! Reads a plan into as much as its worst case depends on.

use crate::pg::optimizer::expression::Expression;
use crate::pg::optimizer::subquery::Input;
use crate::pg::plan::search::{self, Key};
use crate::pg::plan::tree::{self, Kind, Plan};
use crate::pg::process::server;
use pgrx::pg_sys::{JoinType, NodeTag, Oid};
use tkhist_core::estimate::stake::{self, DESCENT, ENTRY, FETCH, OPERATION};
use tkhist_core::key;
use tkhist_estimate::plans::{Amount, Node, UNBOUNDED};

/// The work of sorting, hashing or grouping one row.
const GATHER_ROW: f64 = 2.0;
/// The rest of a plan counts as unknown. This bounds the depth of an outline, and the reading of CTEs that use each other.
const MOST_PARTS: usize = 2000;

/// It has no pointer into the plan, and knows each value by its position in a list of expressions.
pub struct Outline {
    pub top: Node,
    pub bounds: Vec<Bound>,
    /// The work of planning the statement.
    pub planning: f64,
    /// A hash of its scans, joins and sorts.
    pub shape: u64,
}

/// A number that is known only once the values, or the tables' present sizes, are.
pub enum Bound {
    Table(Oid),
    Search(Search),
    /// The elements of an array, times some work for each.
    Elements(usize, f64),
    Limit {
        count: usize,
        offset: Option<usize>,
    },
}

pub struct Search {
    pub table: Oid,
    pub index: Oid,
    pub keys: Vec<(Key, Operand)>,
    pub is_unique: bool,
    /// Whether no other condition limits its rows, and so none of a policy.
    pub is_whole: bool,
}

#[derive(Clone, Copy)]
pub enum Operand {
    Value(usize),
    Null,
    /// It comes from another row, or from a sub-select.
    Unknown,
}

pub struct Reading<'p> {
    plan: Plan<'p>,
    pub outline: Outline,
    pub values: Vec<Expression<'p>>,
    /// All expressions that decide which rows it reads.
    pub conditions: Vec<Expression<'p>>,
    pub tables: Vec<Oid>,
    pub has_custom_node: bool,
    /// The tables that it scans, with the partitions of each counted as one.
    relations: usize,
    parts: usize,
    /// Whether a condition was met that holds for all rows or for none.
    has_gate: bool,
    /// The parameters that stand for a sub-select of one expression, as in `(SELECT current_setting(...))`.
    aliases: Vec<(i32, Expression<'p>)>,
}

impl<'p> Reading<'p> {
    pub fn of(plan: Plan<'p>) -> Self {
        let outline = Outline { top: Node::UNKNOWN, bounds: Vec::new(), planning: 0.0, shape: 0 };
        let (values, conditions, tables, has_custom_node, relations, parts, has_gate, aliases) = Default::default();
        let mut reading =
            Self { plan, outline, values, conditions, tables, has_custom_node, relations, parts, has_gate, aliases };
        let top = reading.node(plan.top(), false);
        reading.outline.top = if plan.is_compiled() { top.after(Node::UNKNOWN) } else { top };
        let scans_per_relation = reading.tables.len().max(1) as f64 / reading.relations.max(1) as f64;
        reading.outline.planning = stake::of_planning(reading.relations) * scans_per_relation;
        reading
    }

    /// `is_filtered` says that the node makes a bitmap for a scan that has other conditions too.
    fn node(&mut self, node: tree::Node<'p>, is_filtered: bool) -> Node {
        server::check_stack_depth();
        if !self.has_room() {
            return Node::UNKNOWN;
        }
        let mut before = Vec::new();
        for init_plan in node.init_plans() {
            self.aliases.extend(init_plan.parameter.zip(init_plan.top.as_value()));
            before.push(self.node(init_plan.top, false));
        }
        let mut read = self.rows_of(node, is_filtered || node.filter().is_some());
        if let Some(filter) = node.filter() {
            read = self.evaluating(read, filter, true);
        }
        if let Some(outputs) = node.outputs().filter(|_| self.plan.has_subplans()) {
            read = self.evaluating(read, outputs, false);
        }
        if before.is_empty() { read } else { read.after(Node::Append(before)) }
    }

    /// For one more part.
    fn has_room(&mut self) -> bool {
        self.parts += 1;
        self.parts <= MOST_PARTS
    }

    /// Before the node's filter.
    fn rows_of(&mut self, node: tree::Node<'p>, is_filtered: bool) -> Node {
        let inputs = |reading: &mut Self, is_filtered| {
            let (before, mut most) = (reading.relations, reading.relations);
            let read = |input| {
                let input = reading.node(input, is_filtered);
                most = most.max(std::mem::replace(&mut reading.relations, before));
                input
            };
            let mut all: Vec<Node> = node.inputs().map(read).collect();
            reading.relations = most;
            if all.len() == 1 { all.remove(0) } else { Node::Append(all) }
        };
        match node.kind() {
            Kind::SeqScan(table) => {
                self.scans(table, table);
                Node::Scan { rows: self.bound(Bound::Table(table)), per_row: 1.0 }
            }
            Kind::IndexScan { index, keys, is_bitmap } => self.index_scan(index, keys, is_bitmap, is_filtered),
            Kind::BitmapHeapScan => inputs(self, is_filtered).pass(Amount::Fixed(FETCH), false),
            Kind::Values(rows, expressions) => {
                self.conditions.extend(expressions.into_iter().chain(node.condition()));
                Node::Scan { rows: Amount::Fixed(rows as f64), per_row: 1.0 }
            }
            Kind::Function(call) => {
                self.conditions.push(call);
                let Input::Unnest(array) = call.as_input() else { return Node::UNKNOWN };
                Node::Scan { rows: self.elements(array, 1.0), per_row: 1.0 }.pass(Amount::Fixed(0.0), true)
            }
            Kind::Append => inputs(self, matches!(node.tag(), NodeTag::T_BitmapAnd | NodeTag::T_BitmapOr)),
            Kind::Join { kind, is_loop, is_inner_unique } => self.join(node, kind, is_loop, is_inner_unique),
            Kind::Limit { count, offset } => {
                let input = inputs(self, false);
                self.conditions.extend(count.into_iter().chain(offset));
                match [count, offset].map(|one| one.map(|one| self.value(one))) {
                    [Some(Some(count)), offset @ (None | Some(Some(_)))] => {
                        input.limit(self.bound(Bound::Limit { count, offset: offset.flatten() }))
                    }
                    _ => input,
                }
            }
            Kind::Streaming => {
                self.conditions.extend(node.condition());
                self.has_gate |= node.condition().is_some();
                inputs(self, false)
            }
            Kind::Blocking => {
                self.stir(node.tag() as u64);
                let gathered = inputs(self, false).pass(Amount::Fixed(GATHER_ROW), true);
                if node.returns_one_row() { gathered.limit(Amount::Fixed(1.0)) } else { gathered }
            }
            kind @ (Kind::Custom | Kind::Other) => {
                self.has_custom_node |= matches!(kind, Kind::Custom);
                self.stir(node.tag() as u64);
                Node::UNKNOWN.after(inputs(self, false))
            }
        }
    }

    fn index_scan(&mut self, index: Oid, conditions: Vec<Expression<'p>>, is_bitmap: bool, is_filtered: bool) -> Node {
        let Some(search::Search { table, keys, is_unique }) = search::Search::new(index, &conditions) else {
            return Node::UNKNOWN;
        };
        self.scans(table, index);
        // Entries that fail the other conditions are read, and not returned.
        let skips_entries = keys.len() < conditions.len();
        self.conditions.extend(conditions);
        let mut operand = |with: Expression<'p>| self.value(with).map_or(Operand::Unknown, Operand::Value);
        let keys = keys.into_iter().map(|(key, with)| (key, with.map_or(Operand::Null, &mut operand))).collect();
        let search =
            Search { table, index, keys, is_unique, is_whole: !is_filtered && !skips_entries && !self.has_gate };
        let scan =
            Node::Scan { rows: self.bound(Bound::Search(search)), per_row: if is_bitmap { ENTRY } else { FETCH } };
        let scan = if is_bitmap || skips_entries { scan.pass(Amount::Fixed(0.0), true) } else { scan };
        scan.after(Node::Scan { rows: Amount::Fixed(1.0), per_row: DESCENT })
    }

    fn join(&mut self, node: tree::Node<'p>, kind: JoinType::Type, is_loop: bool, is_inner_unique: bool) -> Node {
        let mut inputs = node.inputs();
        let (Some(first), Some(second)) = (inputs.next(), inputs.next()) else { return Node::UNKNOWN };
        self.stir(node.tag() as u64);
        let (outer, mut inner) = (self.node(first, false), self.node(second, false));
        let condition = node.condition();
        if let Some(condition) = condition.filter(|_| is_loop) {
            inner = self.evaluating(inner, condition, true);
        }
        // A look-up of the row that another refers to finds it, unless PostgreSQL knows of NULLs.
        let finds_match = is_inner_unique && condition.is_none() && !has_filter(second) && node.rows() >= first.rows();
        let keeps_rows = is_loop && (kind == JoinType::JOIN_LEFT || kind == JoinType::JOIN_INNER && finds_match);
        let adds_no_rows = match kind {
            JoinType::JOIN_INNER | JoinType::JOIN_LEFT => is_inner_unique && (is_loop || condition.is_none()),
            JoinType::JOIN_SEMI | JoinType::JOIN_ANTI => is_loop || condition.is_none(),
            _ => false,
        };
        // The inner rows of any other kind are returned even if there is no outer row.
        let one = || Node::Scan { rows: Amount::Fixed(1.0), per_row: 0.0 };
        let outer = if is_loop || adds_no_rows { outer } else { Node::Append(vec![one(), outer]) };
        let join = Node::Join { outer: Box::new(outer), inner: Box::new(inner), is_loop, keeps_rows, adds_no_rows };
        match condition.filter(|_| !is_loop) {
            Some(condition) => self.evaluating(join, condition, true),
            None => join,
        }
    }

    /// Adds the work of some expressions for each row of `input`.
    fn evaluating(&mut self, mut input: Node, expressions: Expression<'p>, is_condition: bool) -> Node {
        self.conditions.extend(is_condition.then_some(expressions));
        let mut calls = 0.0;
        for part in expressions.parts() {
            calls += part.calls();
            let (array, subplan) = (part.searched_array(), self.plan.subplan(part));
            if (array.is_some() || subplan.is_some()) && !self.has_room() {
                return Node::UNKNOWN;
            } else if let Some((array, is_hashed)) = array {
                self.stir(is_hashed.into());
                input = input
                    .pass(if is_hashed { Amount::Fixed(OPERATION) } else { self.elements(array, OPERATION) }, false);
            } else if let Some(subplan) = subplan {
                let inner = self.node(subplan.top, false).pass(Amount::Fixed(OPERATION), true);
                let (outer, inner, is_loop) = (Box::new(input), Box::new(inner), !subplan.is_hashed);
                input = Node::Join { outer, inner, is_loop, keeps_rows: true, adds_no_rows: true };
            }
        }
        input.pass(Amount::Fixed(calls * OPERATION), is_condition)
    }

    fn elements(&mut self, array: Expression<'p>, each: f64) -> Amount {
        match (array.known_length(), self.value(array)) {
            (Some(elements), _) => Amount::Fixed(elements as f64 * each),
            (_, Some(array)) => self.bound(Bound::Elements(array, each)),
            _ => Amount::Fixed(UNBOUNDED),
        }
    }

    /// `None` unless the expression can be run before the plan.
    fn value(&mut self, expression: Expression<'p>) -> Option<usize> {
        let alias =
            expression.executor_parameter().and_then(|one| self.aliases.iter().find(|(known, _)| *known == one));
        let value = Some(alias.map_or(expression, |&(_, value)| value)).filter(|value| value.is_value())?;
        self.values.push(value);
        Some(self.values.len() - 1)
    }

    fn bound(&mut self, bound: Bound) -> Amount {
        self.outline.bounds.push(bound);
        Amount::Bound(self.outline.bounds.len() - 1)
    }

    /// `by` is the index, or the table itself.
    fn scans(&mut self, table: Oid, by: Oid) {
        self.tables.push(table);
        self.relations += 1;
        self.stir(by.to_u32().into());
    }

    fn stir(&mut self, part: u64) {
        self.outline.shape = key::combine(self.outline.shape, part);
    }
}

fn has_filter(node: tree::Node) -> bool {
    server::check_stack_depth();
    node.filter().is_some() || node.tag() == NodeTag::T_CteScan || node.inputs().any(has_filter)
}
