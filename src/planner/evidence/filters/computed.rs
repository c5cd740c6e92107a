//! Tests of a stored expression, which PostgreSQL mostly has no statistics for.

use super::{ColumnTest, Target};
use crate::pg::optimizer::expression::{Expression, Form};

impl<'p> Target<'_, 'p> {
    /// The column that is tested, or the expression if ANALYZE has seen it.
    pub(super) fn analyzed_operand(&self, test: &ColumnTest<'p>) -> Option<Expression<'p>> {
        let root = self.sources.root;
        if test.number > 0 {
            return Some(root.column(self.rel, test.number));
        }
        let operands = match test.conditions[0].form() {
            Form::Operation(operation) | Form::ArrayOperation { operation, .. } => operation.operands,
            Form::NullTest { operand, .. } => [operand; 2],
            _ => return None,
        };
        let operand =
            operands.into_iter().find(|&own| self.binding.number_of(self.rel.index(), own) == Some(test.number));
        operand.filter(|&own| root.statistics(own).writer.is_some())
    }

    /// The share of rows for the constants that an expression without statistics must equal, if each
    /// is an average background key. PostgreSQL would take half a percent for each.
    pub(super) fn share_of_rare_keys(&self, test: &ColumnTest<'p>) -> Option<f64> {
        (test.number < 0 && test.equals > 0 && self.analyzed_operand(test).is_none()).then_some(())?;
        let key = self.binding.keys.iter().position(|key| key.as_deref() == Some(&[test.number]))?;
        let table = self.state.table();
        let [rows, keys] = [table.keys[key].background_rows, table.keys[key].background_keys]
            .map(|span| table.arrays.get(span).iter().map(|&own| f64::from(own)).sum::<f64>());
        Some((test.equals as f64 * (rows / keys.max(1.0)).max(1.0) / table.rows.max(1.0)).min(1.0))
    }
}
