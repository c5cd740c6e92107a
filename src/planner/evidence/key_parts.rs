//! The keys of a table, in the terms of the query.

use super::tables::Table;
use crate::pg::data::text;
use crate::pg::optimizer::expression::Expression;
use crate::pg::optimizer::query::Root;

impl<'p> Table<'p> {
    /// The key that is just this column.
    pub fn key_on(&self, number: i16) -> Option<usize> {
        self.binding.keys.iter().position(|key| key.as_deref() == Some(&[number]))
    }

    /// The number of the column, or of the stored expression, that this is.
    pub fn number_of(&self, expression: Expression<'p>) -> Option<i16> {
        self.binding.number_of(self.rel.index(), expression)
    }

    /// The column of the synopsis that has the expression's values.
    pub fn column_for(&self, expression: Expression<'p>) -> Option<usize> {
        self.binding.column(self.number_of(expression)?)
    }

    pub fn is_unique(&self, key: usize) -> bool {
        self.state.table().keys[key].is_unique
    }

    /// What a key of one part is made from.
    pub fn key_part(&self, root: Root<'p>, key: usize) -> Option<Expression<'p>> {
        let &[number] = self.binding.keys[key].as_deref()? else { return None };
        if number > 0 {
            return Some(root.column(self.rel, number));
        }
        // The state has no tree of an expression, but a query that joins on it has.
        let in_classes = root.equalities().into_iter().flat_map(|equality| equality.members);
        let in_clauses = self.rel.other_join_clauses().into_iter().filter_map(|clause| clause.equated()).flatten();
        let mut operands = in_classes.chain(in_clauses).map(Expression::key_operand);
        operands.find(|&own| self.binding.number_of(self.rel.index(), own) == Some(number))
    }

    /// The key as SQL would write it.
    pub fn key_name(&self, root: Root<'p>, key: usize) -> String {
        let (prefix, table) = (text::quote(&root.alias(self.rel)) + ".", self.state.address.object.into());
        match &self.state.origin().key_terms(key).iter().map(|term| term.sql(table, &prefix)).collect::<Vec<_>>()[..] {
            [only] => only.clone(),
            several => format!("({})", several.join(", ")),
        }
    }
}
