//! Leaves a statement to PostgreSQL if it seems to have a cheap plan.
//!
//! This is only a guess. `plans` then checks the plan that PostgreSQL chose, and has it made again if need be.

use super::trace::{self, Detail};
use crate::cache::bounds;
use crate::pg::optimizer::expression::{Expression, Form};
use crate::pg::optimizer::index::Index;
use crate::pg::optimizer::query::{QueryMark, Rel, Root};
use crate::pg::plan::notes::Note;
use std::cell::Cell;
use tkhist_core::estimate::stake::{self, Demand};

thread_local! {
    /// The statement whose plan will be checked, until the first of its levels has been judged.
    static CHECKED: Cell<Option<QueryMark>> = const { Cell::new(None) };
}

pub fn allow_for(statement: Option<QueryMark>) {
    CHECKED.set(statement);
}

/// The first level that tkhist would take part in decides for the whole statement.
pub fn stands_aside(root: Root) -> bool {
    let is_checked = CHECKED.take().is_some_and(|mark| mark.is_of(root.outward().last().unwrap_or(root)));
    let stands_aside = is_checked && !trace::is_wanted(root, Detail::DominantKeys) && looks_cheap(root);
    if stands_aside {
        root.add_note(Note::StoodAside);
        trace::stand_aside(root);
    }
    stands_aside
}

fn looks_cheap(root: Root) -> bool {
    let filtered = root.base_rels().filter(|rel| rel.is_restricted()).count();
    let mut demands: Vec<Demand> = root.base_rels().map(|rel| demand(root, rel, filtered)).collect();
    let planning = stake::of_planning(demands.len());
    if !demands.iter().any(|demand| demand.by_filter.is_some_and(|rows| rows * stake::FETCH <= planning)) {
        return false;
    }
    // Most such statements follow unique keys, and for those no count is looked up.
    for needs_counts in [false, true] {
        for (demand, rel) in demands.iter_mut().zip(root.base_rels()) {
            demand.by_join = indexes(root, rel).filter_map(|index| by_join(root, rel, index, needs_counts)).collect();
        }
        if stake::at_stake(&demands) <= planning {
            return true;
        }
    }
    false
}

/// `filtered` is the number of the level's relations that have a filter.
fn demand<'p>(root: Root<'p>, rel: Rel<'p>, filtered: usize) -> Demand {
    let leaf = first_leaf(root, rel);
    let is_searched = |index: Index| {
        index
            .column_numbers()
            .take(1)
            .any(|first| leaf.restrictions().any(|filter| compares(filter.expression(), first)))
    };
    let answers_filter = |index: Index| {
        leaf.restrictions().all(|filter| index.column_numbers().any(|column| compares(filter.expression(), column)))
    };
    // A LIMIT bounds the rows that go on if no other relation has a filter, and those read if none is filtered out.
    let limit = root.limited_rows().filter(|_| filtered == usize::from(rel.is_restricted()));
    let is_ended_soon = limit.is_some() && indexes(root, rel).any(answers_filter);
    let rows = limit.map_or(rel.rows(), |limit| limit.min(rel.rows()));
    let is_found = indexes(root, rel).any(|index| is_searched(index) || limit.is_some() && filtered == 0);
    Demand {
        bit: 1 << (rel.index() % 64),
        is_optional: false,
        tuples: rel.tuples().max(leaf.tuples()).max(rel.rows()),
        rows: if is_found { rows } else { rel.rows() },
        filter: 0.0,
        by_filter: is_found.then_some(if is_ended_soon { rows } else { rel.rows() }),
        by_join: Vec::new(),
    }
}

/// Partitions are alike, so one speaks for all.
fn first_leaf<'p>(root: Root<'p>, rel: Rel<'p>) -> Rel<'p> {
    if root.entry(rel).has_children { root.leaves(rel).first().copied().unwrap_or(rel) } else { rel }
}

fn indexes<'p>(root: Root<'p>, rel: Rel<'p>) -> impl Iterator<Item = Index<'p>> {
    first_leaf(root, rel).indexes().filter(|index| index.is_btree())
}

/// An expression's index has the column 0, and is taken to suit any comparison of something other than a column.
fn compares(filter: Expression, column: i16) -> bool {
    let is_it = |operand: Expression| operand.column().map_or(0, |found| found.number) == column;
    match filter.form() {
        Form::Operation(call) | Form::ArrayOperation { operation: call, .. } => {
            is_it(call.operands[0]) || column != 0 && is_it(call.operands[1])
        }
        _ => false,
    }
}

/// The relations that can drive the index, and the most rows that it finds for one of theirs.
fn by_join<'p>(root: Root<'p>, rel: Rel<'p>, index: Index<'p>, needs_counts: bool) -> Option<(u64, f64)> {
    let (mut drivers, mut last_joined, mut bound) = (0, None, 0);
    for column in index.column_numbers().take_while(|column| (1..=rel.last_column()).contains(column)) {
        let joined = rel.joined_by(column).fold(0, |bits, other| bits | 1 << (other % 64));
        if joined == 0 && !rel.restrictions().any(|filter| compares(filter.expression(), column)) {
            break;
        }
        (drivers, last_joined, bound) =
            (drivers | joined, if joined == 0 { last_joined } else { Some(column) }, bound + 1);
    }
    let (column, table) = (last_joined?, root.table(first_leaf(root, rel))?);
    if index.is_unique() && bound == index.columns() {
        return Some((drivers, 1.0));
    } else if !needs_counts {
        return None;
    }
    Some((drivers, bounds::counts(table, column)?.counts.largest() + bounds::size(table)?.unseen))
}
