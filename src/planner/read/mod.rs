//! Reads a query level into plain data: its relations, and what makes their columns equal.

mod computed;
pub mod demands;
mod indexes;
mod results;
mod statistics;
pub mod steps;

pub use indexes::ScanOrder;

use crate::cache::binding::Binding;
use crate::pg::optimizer::clause::Clause;
use crate::pg::optimizer::expression::{ColumnRef, Expression};
use crate::pg::optimizer::query::{Equality, Rel, Root};
use std::sync::Arc;
use tkhist_core::estimate::{MAX_RELATIONS, RelationSet};

/// A bit for each base relation. The low half is the estimator's [`RelationSet`], and the high
/// half has the relations without state.
pub type Set = u128;

pub fn covered(set: Set) -> RelationSet {
    set as RelationSet
}

pub struct Query<'p> {
    pub root: Root<'p>,
    /// By range table index; 0 for what is no base relation.
    bits: Vec<Set>,
    pub has_too_many_tables: bool,
    pub equalities: Vec<Equality<'p>>,
    /// The key columns among the equalities' members, each with the position of its equality.
    classes: Vec<(ColumnRef, usize)>,
    /// The tables whose keys have expressions, by range table index.
    computing: Vec<(usize, Arc<Binding>)>,
}

impl<'p> Query<'p> {
    /// `tables` are the relations that the estimator knows, by its numbers.
    pub fn new<'t>(root: Root<'p>, tables: impl Iterator<Item = (Rel<'p>, &'t Arc<Binding>)> + Clone) -> Self {
        let computing = tables.clone().filter(|(_, binding)| !binding.computed.is_empty());
        let computing = computing.map(|(rel, binding)| (rel.index(), binding.clone())).collect();
        let (mut bits, mut has_too_many_tables) = (vec![0; root.range_table_size()], false);
        tables
            .map(|(rel, _)| rel)
            .enumerate()
            .filter(|&(_, rel)| root.parent_of(rel).is_none())
            .for_each(|(n, rel)| bits[rel.index()] = 1 << n);
        let mut spare_bits = MAX_RELATIONS as u32..Set::BITS;
        for rel in root.base_rels() {
            if bits[rel.index()] == 0 {
                let bit = spare_bits.next();
                has_too_many_tables |= bit.is_none();
                bits[rel.index()] = bit.map_or(0, |bit| 1 << bit);
            }
        }
        let has_joins = root.base_rels().nth(1).is_some();
        let equalities = if has_joins { root.equalities() } else { Vec::new() };
        let mut query = Self { root, bits, has_too_many_tables, equalities, classes: Vec::new(), computing };
        let members = query
            .equalities
            .iter()
            .enumerate()
            .flat_map(|(class, equality)| equality.members.iter().map(move |&member| (member, class)));
        query.classes = members.filter_map(|(member, class)| Some((query.key_column(member)?, class))).collect();
        query
    }

    /// The column that the expression stands for in a key. A stored expression has a negative number.
    pub fn key_column(&self, expression: Expression<'_>) -> Option<ColumnRef> {
        let computed = |&(relation, ref binding): &(usize, Arc<Binding>)| {
            Some(ColumnRef { relation, number: binding.number_of(relation, expression.key_operand())? })
        };
        expression.key_column().or_else(|| self.computing.iter().find_map(computed))
    }

    pub fn equated_columns(&self, clause: Clause<'p>) -> Option<[ColumnRef; 2]> {
        let [left, right] = clause.equated()?;
        Some([self.key_column(left)?, self.key_column(right)?])
    }

    pub fn everything(&self) -> Set {
        self.bits.iter().fold(0, |all, bit| all | bit)
    }

    pub fn set_of(&self, rel: Rel<'_>) -> Set {
        self.set_of_indexes(rel.base_indexes())
    }

    pub fn set_of_indexes(&self, indexes: impl Iterator<Item = usize>) -> Set {
        indexes.fold(0, |set, index| set | self.bits.get(index).unwrap_or(&0))
    }

    /// The base relations that the expression reads.
    pub fn read_by(&self, expression: Expression<'p>) -> Set {
        self.set_of_indexes(expression.relations(self.root))
    }

    /// The estimator's number for a base relation.
    pub fn number_of(&self, index: usize) -> Option<usize> {
        self.bits.get(index).map(|&bit| covered(bit)).filter(|&bit| bit != 0).map(|bit| bit.trailing_zeros() as usize)
    }

    /// The position of the column's equivalence class among the equalities.
    pub fn class_of(&self, column: ColumnRef) -> Option<usize> {
        self.classes.iter().find(|(own, _)| *own == column).map(|&(_, class)| class)
    }

    pub fn are_equal(&self, a: ColumnRef, b: ColumnRef) -> bool {
        a == b || self.class_of(a).is_some_and(|class| self.classes.contains(&(b, class)))
    }

    /// Whether the column equals a constant.
    pub fn is_fixed(&self, column: ColumnRef) -> bool {
        self.class_of(column).is_some_and(|class| self.equalities[class].has_constant)
    }
}
