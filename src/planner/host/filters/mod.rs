//! Tests a condition on the values in a table's synopsis.
//!
//! A comparison with constants is a binary search in a column's dictionary (`comparison`). Any
//! other condition is run by PostgreSQL's evaluator on the stored values (`evaluation`).

mod comparison;
mod evaluation;

pub use evaluation::passes_nulls;

use super::{Server, Sources, functions};
use crate::cache::TableState;
use crate::cache::binding::Binding;
use crate::pg::data::cells::ColumnType;
use crate::pg::optimizer::expression::{Constant, Expression};
use crate::pg::optimizer::query::Rel;
use crate::pg::schema::role;
use tkhist_core::synopsis::Cell;
use tkhist_estimate::Reason;
use tkhist_estimate::host::Test;

/// The table that conditions are tested on.
pub struct Target<'t, 'p> {
    pub server: &'t Server<'p>,
    pub sources: &'t Sources<'p>,
    pub rel: Rel<'p>,
    pub state: &'p TableState,
    pub binding: &'t Binding,
}

impl<'p> Target<'_, 'p> {
    pub fn test(&self, condition: Expression<'p>) -> Result<Test, Reason> {
        if let Some(outcome) = self.comparison(condition, condition) {
            return outcome;
        }
        functions::require_runnable(condition)?;
        if !condition.can_fold() {
            return self.evaluation(condition, condition);
        }
        let folded = self.sources.limits.clock.run(condition, |_| Ok(self.sources.root.fold(condition)))?;
        self.comparison(folded, condition).unwrap_or_else(|| self.evaluation(folded, condition))
    }

    /// PostgreSQL's rule for its own statistics, but always for the current role: the privileges
    /// of a view's owner do not pass to the functions of those who query the view.
    fn require_visible(&self, is_leakproof: bool, columns: &[StoredColumn<'p>]) -> Result<(), Reason> {
        let in_root = columns.iter().filter_map(|column| self.binding.number_in_root(column.number));
        let is_visible = is_leakproof
            || !self.sources.root.entry(self.rel).has_security_quals
                && role::may_read_all_rows(self.state.address.object.into(), self.state.origin().inputs_of(in_root));
        if is_visible { Ok(()) } else { Err(Reason::NotPermitted) }
    }

    /// The synopsis's column for an attribute of this relation.
    fn stored_column(&self, number: i16) -> Result<StoredColumn<'p>, Reason> {
        let index = self.binding.column(number).ok_or(Reason::ColumnNotStored)?;
        let in_root = self.binding.number_in_root(number);
        let attribute = self
            .state
            .origin()
            .attributes
            .iter()
            .find(|attribute| Some(attribute.number) == in_root)
            .ok_or(Reason::ColumnNotStored)?;
        Ok(StoredColumn {
            state: self.state,
            number,
            index,
            column_type: ColumnType::new(attribute.type_id.into(), attribute.collation.into()),
        })
    }
}

#[derive(Clone, Copy)]
struct StoredColumn<'p> {
    state: &'p TableState,
    number: i16,
    index: usize,
    column_type: ColumnType,
}

impl<'p> StoredColumn<'p> {
    fn codes(&self) -> usize {
        self.state.table().columns[self.index].codes()
    }

    /// `None` for the code of NULL.
    fn cell(&self, code: usize) -> Option<Cell<'p>> {
        let table = self.state.table();
        table.columns[self.index].value(table.arrays, code)
    }

    fn value(&self, code: usize) -> Constant<'p> {
        Constant::of_cell(self.cell(code), &self.column_type)
    }
}
