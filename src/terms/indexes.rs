//! The terms that a table's indexes and extended statistics are on.

use super::formula;
use super::term::Term;
use crate::pg::process::memory::Scratch;
use crate::pg::schema::indexes::{self, Definition};
use pgrx::pg_sys::Oid;

pub struct Index {
    /// Its key columns. `None` for an expression that can be no key.
    pub terms: Vec<Option<Term>>,
    /// Whether it makes them unique in the whole table.
    pub is_unique: bool,
}

impl Index {
    /// Takes no lock. Without `reads_expressions`, none of them counts as a key.
    pub fn read(index: Oid, reads_expressions: bool) -> Option<Self> {
        let Definition { columns, is_unique } = indexes::definition(index)?;
        let memory = (reads_expressions && columns.contains(&0)).then(Scratch::new);
        let mut trees = memory.iter().flat_map(|memory| indexes::index_expressions(index, memory));
        let term = |number: i16| if number == 0 { formula::of_tree(trees.next()?) } else { Some(Term::Column(number)) };
        Some(Self { terms: columns.into_iter().map(term).collect(), is_unique })
    }

    /// Whether no two rows agree in all these terms.
    pub fn makes_unique(&self, terms: &[Term]) -> bool {
        self.is_unique && self.terms.iter().all(|term| term.as_ref().is_some_and(|term| terms.contains(term)))
    }
}

/// The expressions of a CREATE STATISTICS that can be keys.
pub fn of_statistics(statistics: Oid) -> Vec<Term> {
    indexes::statistics_expressions(statistics, &Scratch::new()).into_iter().filter_map(formula::of_tree).collect()
}
