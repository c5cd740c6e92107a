//! Finds a query's expressions among those that a table's state has as columns.

use crate::cache::binding::Binding;
use crate::pg::optimizer::expression::Expression;

impl Binding {
    /// The number of the column that the expression is, or of the stored expression that it equals.
    /// `relation` is this table's range table index.
    pub fn number_of(&self, relation: usize, expression: Expression) -> Option<i16> {
        if let Some(column) = expression.column() {
            return (column.relation == relation).then_some(column.number);
        }
        if self.computed.is_empty() {
            return None;
        }
        let inputs = expression.inputs().filter(|inputs| !inputs.is_empty())?;
        let inputs =
            inputs.iter().map(|input| self.number_in_root(input.number).filter(|_| input.relation == relation));
        let inputs: Vec<i16> = inputs.collect::<Option<_>>()?;
        let mut alike =
            self.computed.iter().filter(|computed| inputs.iter().all(|input| computed.formula.inputs.contains(input)));
        // Printing the tree is the dear part.
        alike.clone().next()?;
        let signature = expression.signature(|number| self.number_in_root(number))?;
        alike.find(|computed| computed.signature == signature).map(|computed| computed.number)
    }
}
